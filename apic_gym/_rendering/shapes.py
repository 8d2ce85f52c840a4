"""The outlines of arrows and springs, in pixels."""

import numpy as np


def arrows(tails: np.ndarray, vectors: np.ndarray, gap: float, width: float) -> np.ndarray:
    """Return the outlines (arrows, 7, 2) of arrows that begin `gap` pixels from their `tails`.

    `vectors` gives the arrows' directions and lengths, and `width` is the width of a shaft. Short
    arrows are drawn thinner.
    """
    length, along, across = _directions(vectors)
    head = np.minimum(4 * width, 0.7 * length)
    neck, zero = length - head, np.zeros_like(length)
    lengthwise = gap + np.stack([zero, neck, neck, length, neck, neck, zero], 1)
    sideways = head[:, None] / 8 * np.array([1, 1, 3.6, 0, -3.6, -1, -1])
    return tails[:, None] + lengthwise[..., None] * along + sideways[..., None] * across


def heading_triangles(centres: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return triangles (n, 3, 2) with their bases on `centres`, which point along `vectors`."""
    sideways = 0.37 * vectors[:, ::-1] * (-1, 1)
    return centres[:, None] + np.stack([sideways, vectors, -sideways], 1)


def coils(ends: np.ndarray, width: float, turns: int = 7) -> np.ndarray:
    """Return wavy lines (springs, points, 2) that depict springs with `ends` (springs, 2, 2)."""
    length, along, across = _directions(ends[:, 1] - ends[:, 0])
    fraction = np.linspace(0, 1, 14 * turns)
    wave = np.sin(2 * np.pi * turns * np.clip((fraction - 0.2) / 0.6, 0, 1))
    sideways = np.minimum(width, length / 25)[:, None] * wave
    return (
        ends[:, :1] + (length[:, None] * fraction)[..., None] * along + sideways[..., None] * across
    )


def _directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lengths (n,) of 2-D vectors, and unit vectors (n, 1, 2) along and across them."""
    length = np.linalg.norm(vectors, axis=1)
    along = (vectors / np.maximum(length, 1e-12)[:, None])[:, None]
    return length, along, along[..., ::-1] * (-1, 1)
