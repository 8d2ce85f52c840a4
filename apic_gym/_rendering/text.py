"""Lettering. Pillow sets it, since pygame's fonts die when any other env calls `pygame.quit`."""

import functools
from pathlib import Path

import matplotlib
import pygame
from PIL import Image, ImageDraw, ImageFont

from apic_gym._rendering.style import Colour

_ZOOM = 3  # Type is set large and shrunk, since small type snaps unevenly to the pixels.


@functools.lru_cache(32)
def _font(size: float, bold: bool) -> ImageFont.FreeTypeFont:
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", name), size)


@functools.lru_cache(256)
def lettering(
    text: str, size: float, colour: Colour, room: int, bold: bool = False
) -> pygame.Surface:
    """One line of text, set smaller and then cut short if it needs over `room` pixels."""
    text, size, room = " ".join(text.split())[:200], size * _ZOOM, room * _ZOOM
    font = _font(size, bold)
    if font.getlength(text) > room:
        font = _font(0.8 * size, bold)
    while len(text) > 1 and font.getlength(text) > room:
        text = text[:-2] + "…"
    cover = Image.new("L", (int(font.getlength(text)) + _ZOOM, int(1.4 * size)))
    ImageDraw.Draw(cover).text((0, round(size)), text, 255, font, "ls")
    cover = cover.reduce(_ZOOM)
    image = Image.new("RGB", cover.size, colour)
    image.putalpha(cover)
    return pygame.image.frombytes(image.tobytes(), image.size, "RGBA")
