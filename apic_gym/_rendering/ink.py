"""Smooth, translucent shapes."""

import functools

import numpy as np
import pygame

from apic_gym._rendering.style import Colour


class Ink:
    """A clear sheet over a frame. Shapes are drawn enlarged, and shrunk to anti-alias them.

    Coordinates and widths are in the frame's pixels. Within a sheet, lines cover what is below.
    """

    def __init__(self, size: int) -> None:
        self._zoom = 3 if size <= 720 else 2
        self._sheet = pygame.Surface((size * self._zoom,) * 2, pygame.SRCALPHA)
        self._used: list[pygame.Rect] = []

    def lines(self, paths: np.ndarray, colour: Colour, width: float, alpha: float = 1.0) -> None:
        """Draw open paths, (paths, points, 2)."""
        ink, thickness = _premultiplied(colour, alpha), max(round(width * self._zoom), 1)
        for path in (paths * self._zoom).tolist():
            self._used.append(pygame.draw.lines(self._sheet, ink, False, path, thickness))

    def polygons(self, corners: np.ndarray, colour: Colour, alpha: float = 1.0) -> None:
        """Fill polygons, (polygons, corners, 2)."""
        ink = _premultiplied(colour, alpha)
        for polygon in (corners * self._zoom).tolist():
            self._used.append(pygame.draw.polygon(self._sheet, ink, polygon))

    def rings(self, centres: np.ndarray, radius: float, colour: Colour, width: float) -> None:
        """Draw circles around centres (circles, 2)."""
        size, thickness = radius * self._zoom, max(round(width * self._zoom), 1)
        for centre in (centres * self._zoom).tolist():
            self._used.append(pygame.draw.circle(self._sheet, colour, centre, size, thickness))

    def beads(self, centres: np.ndarray, radii: np.ndarray, colour: Colour) -> None:
        """Draw shaded balls at centres (balls, 2)."""
        for (x, y), radius in zip((centres * self._zoom).tolist(), radii.tolist(), strict=True):
            bead = _bead(max(round(radius * self._zoom), 2), colour)
            place = bead.get_rect(center=(round(x), round(y)))
            self._used.append(self._sheet.blit(bead, place, None, pygame.BLEND_PREMULTIPLIED))

    def press(self, frame: pygame.Surface) -> None:
        """Lay the sheet on the frame, and clear it. Only the part that was used costs time."""
        used, zoom = [rect for rect in self._used if rect], self._zoom
        self._used = []
        if not used:
            return
        area = used[0].unionall(used)
        left, top = area.left // zoom, area.top // zoom
        size = -(-area.right // zoom) - left, -(-area.bottom // zoom) - top
        patch = self._sheet.subsurface(left * zoom, top * zoom, size[0] * zoom, size[1] * zoom)
        small = pygame.transform.smoothscale(patch, size)
        frame.blit(small, (left, top), None, pygame.BLEND_PREMULTIPLIED)
        patch.fill(0)


def to_array(surface: pygame.Surface) -> np.ndarray:
    """A fresh RGB array, (H, W, 3)."""
    rgb = np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8)
    return rgb.reshape(surface.height, surface.width, 3).copy()


def _premultiplied(colour: Colour, alpha: float) -> list[int]:
    return [round(alpha * channel) for channel in (*colour, 255)]


@functools.lru_cache(64)
def _bead(radius: int, colour: Colour) -> pygame.Surface:
    """A ball lit from the upper left, with a dark rim and a soft shadow."""
    half = round(1.6 * radius)
    y, x = (np.mgrid[-half:half, -half:half] + 0.5) / radius
    r = np.hypot(x, y)
    shine = 0.75 * np.exp(-((x + 0.35) ** 2 + (y + 0.4) ** 2) / 0.22)[..., None]
    shade = (1 - 0.3 * np.clip(np.hypot(x + 0.3, y + 0.3) - 0.5, 0, 1))[..., None]
    cover = np.clip((1 - r) * radius + 0.5, 0, 1)
    body = (np.array(colour) * shade * (1 - shine) + 255 * shine) * cover[..., None]
    alpha = np.maximum(cover, 0.6 * np.clip((1.6 - r) / 0.6, 0, 1) ** 2)
    pixels = np.dstack([body, 255 * alpha]).astype(np.uint8)
    return pygame.image.frombytes(pixels.tobytes(), (2 * half, 2 * half), "RGBA")
