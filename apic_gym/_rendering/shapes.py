"""The outlines of arrows and springs, in pixels."""

import numpy as np


def arrows(tails: np.ndarray, vectors: np.ndarray, gap: float, width: float) -> np.ndarray:
    """Polygons (arrows, 7, 2) that start `gap` from their tails. Short arrows are thinner."""
    length, along, across = _directions(vectors)
    head = np.minimum(4 * width, 0.7 * length)
    neck, zero = length - head, np.zeros_like(length)
    ahead = gap + np.stack([zero, neck, neck, length, neck, neck, zero], 1)
    aside = head[:, None] / 8 * np.array([1, 1, 3.6, 0, -3.6, -1, -1])
    return tails[:, None] + ahead[..., None] * along + aside[..., None] * across


def noses(centres: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Triangles (noses, 3, 2) that point along `vectors`, from a base through the centres."""
    aside = 0.37 * vectors[:, ::-1] * (-1, 1)
    return centres[:, None] + np.stack([aside, vectors, -aside], 1)


def coils(ends: np.ndarray, width: float, turns: int = 7) -> np.ndarray:
    """Wavy paths (springs, points, 2) between ends (springs, 2, 2)."""
    length, along, across = _directions(ends[:, 1] - ends[:, 0])
    fraction = np.linspace(0, 1, 14 * turns)
    wave = np.sin(2 * np.pi * turns * np.clip((fraction - 0.2) / 0.6, 0, 1))
    aside = np.minimum(width, length / 25)[:, None] * wave
    return ends[:, :1] + (length[:, None] * fraction)[..., None] * along + aside[..., None] * across


def _directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    length = np.linalg.norm(vectors, axis=1)
    along = (vectors / np.maximum(length, 1e-12)[:, None])[:, None]
    return length, along, along[..., ::-1] * (-1, 1)
