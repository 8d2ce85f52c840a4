"""Anti-aliased, translucent drawing with pygame."""

import functools

import numpy as np
import pygame

from apic_gym._rendering.style import Colour


class Overlay:
    """A transparent layer on which shapes are collected before they are composited onto a frame.

    The layer is larger than the frame and is scaled down, which anti-aliases the shapes.
    Coordinates and widths are given in the frame's pixels. Within the layer, a line replaces what
    is below it instead of blending with it.
    """

    def __init__(self, size: int, shadow: float) -> None:
        """`shadow` is the opacity of the balls' shadows."""
        self._shadow = shadow
        self._zoom = 3 if size <= 720 else 2
        self._layer = pygame.Surface((size * self._zoom,) * 2, pygame.SRCALPHA)
        self._dirty: list[pygame.Rect] = []

    def lines(self, paths: np.ndarray, colour: Colour, width: float, alpha: float = 1.0) -> None:
        """Draw open polylines, given as an array (paths, points, 2)."""
        rgba = _premultiplied(colour, alpha)
        thickness = max(round(width * self._zoom), 1)
        for path in (paths * self._zoom).tolist():
            self._dirty.append(pygame.draw.lines(self._layer, rgba, False, path, thickness))

    def polygons(self, corners: np.ndarray, colour: Colour, alpha: float = 1.0) -> None:
        """Draw filled polygons, given as an array (polygons, corners, 2)."""
        rgba = _premultiplied(colour, alpha)
        for polygon in (corners * self._zoom).tolist():
            self._dirty.append(pygame.draw.polygon(self._layer, rgba, polygon))

    def rings(self, centres: np.ndarray, radius: float, colour: Colour, width: float) -> None:
        """Draw the outlines of circles around `centres` (circles, 2)."""
        size = radius * self._zoom
        thickness = max(round(width * self._zoom), 1)
        for centre in (centres * self._zoom).tolist():
            self._dirty.append(pygame.draw.circle(self._layer, colour, centre, size, thickness))

    def balls(self, centres: np.ndarray, radii: np.ndarray, colour: Colour) -> None:
        """Draw shaded balls at `centres` (balls, 2), with one radius for each."""
        for (x, y), radius in zip((centres * self._zoom).tolist(), radii.tolist(), strict=True):
            sprite = _ball_sprite(max(round(radius * self._zoom), 2), colour, self._shadow)
            rect = sprite.get_rect(center=(round(x), round(y)))
            self._dirty.append(self._layer.blit(sprite, rect, None, pygame.BLEND_PREMULTIPLIED))

    def composite(self, frame: pygame.Surface) -> None:
        """Blend the layer onto `frame`, and clear the layer.

        For speed, only the bounding box of the shapes drawn since the last call is processed.
        """
        rects = [rect for rect in self._dirty if rect]
        zoom = self._zoom
        self._dirty = []
        if not rects:
            return
        area = rects[0].unionall(rects)
        left, top = area.left // zoom, area.top // zoom
        size = -(-area.right // zoom) - left, -(-area.bottom // zoom) - top
        patch = self._layer.subsurface(left * zoom, top * zoom, size[0] * zoom, size[1] * zoom)
        small = pygame.transform.smoothscale(patch, size)
        frame.blit(small, (left, top), None, pygame.BLEND_PREMULTIPLIED)
        patch.fill(0)


def to_array(surface: pygame.Surface) -> np.ndarray:
    """Copy a pygame surface into a new RGB array, (H, W, 3)."""
    rgb = np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8)
    return rgb.reshape(surface.height, surface.width, 3).copy()


def _premultiplied(colour: Colour, alpha: float) -> list[int]:
    """Return a colour as RGBA, with its channels premultiplied by the opacity `alpha`."""
    return [round(alpha * channel) for channel in (*colour, 255)]


@functools.lru_cache(64)
def _ball_sprite(radius: int, colour: Colour, shadow: float) -> pygame.Surface:
    """Return the sprite of a ball lit from the upper left, with a dark rim and a soft shadow."""
    half = round(1.6 * radius)
    y, x = (np.mgrid[-half:half, -half:half] + 0.5) / radius
    r = np.hypot(x, y)
    shine = 0.75 * np.exp(-((x + 0.35) ** 2 + (y + 0.4) ** 2) / 0.22)[..., None]
    shade = (1 - 0.3 * np.clip(np.hypot(x + 0.3, y + 0.3) - 0.5, 0, 1))[..., None]
    cover = np.clip((1 - r) * radius + 0.5, 0, 1)
    body = (np.array(colour) * shade * (1 - shine) + 255 * shine) * cover[..., None]
    alpha = np.maximum(cover, shadow * np.clip((1.6 - r) / 0.6, 0, 1) ** 2)
    pixels = np.dstack([body, 255 * alpha]).astype(np.uint8)
    return pygame.image.frombytes(pixels.tobytes(), (2 * half, 2 * half), "RGBA")
