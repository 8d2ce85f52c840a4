"""Lettering. Pillow sets it, since pygame's fonts die when any other env calls `pygame.quit`."""

import functools
from pathlib import Path

import matplotlib
import pygame
from PIL import Image, ImageDraw, ImageFont

from apic_gym._rendering.style import Colour


@functools.lru_cache(32)
def _font(size: float, bold: bool) -> ImageFont.FreeTypeFont:
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", name), size)


@functools.lru_cache(256)
def lettering(
    text: str, size: float, colour: Colour, room: int, bold: bool = False
) -> pygame.Surface:
    """One line of text, set smaller and then cut short if it needs over `room` pixels."""
    text, font = " ".join(text.split())[:200], _font(max(size, 1), bold)
    if font.getlength(text) > room:
        font = _font(max(0.8 * size, 1), bold)
    while len(text) > 1 and font.getlength(text) > room:
        text = text[:-2] + "…"
    image = Image.new("RGBA", (int(font.getlength(text)) + 2, int(1.4 * size) + 1), (*colour, 0))
    ImageDraw.Draw(image).text((0, round(size)), text, colour, font, "ls")
    return pygame.image.frombytes(image.tobytes(), image.size, "RGBA")
