"""Text rendering. It uses Pillow, because any other env's `pygame.quit` breaks pygame's fonts."""

import functools
from pathlib import Path

import matplotlib
import pygame
from PIL import Image, ImageDraw, ImageFont

from apic_gym._rendering.style import Colour

# Text is rendered this many times too large and then scaled down, because small glyphs snap
# unevenly to the pixel grid.
_SUPERSAMPLING = 3


@functools.lru_cache(32)
def _font(size: float, bold: bool) -> ImageFont.FreeTypeFont:
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", name), size)


@functools.lru_cache(256)
def render_text(
    text: str, size: float, colour: Colour, max_width: int, bold: bool = False
) -> pygame.Surface:
    """Render one line of text at font size `size`, as a surface with a transparent background.

    If the text is wider than `max_width` pixels, the font is made smaller. If it is still too wide,
    the text is truncated with an ellipsis.
    """
    text = " ".join(text.split())[:200]
    size, max_width = size * _SUPERSAMPLING, max_width * _SUPERSAMPLING
    font = _font(size, bold)
    if font.getlength(text) > max_width:
        font = _font(0.8 * size, bold)
    while len(text) > 1 and font.getlength(text) > max_width:
        text = text[:-2] + "…"
    mask = Image.new("L", (int(font.getlength(text)) + _SUPERSAMPLING, int(1.4 * size)))
    ImageDraw.Draw(mask).text((0, round(size)), text, 255, font, "ls")
    mask = mask.reduce(_SUPERSAMPLING)
    image = Image.new("RGB", mask.size, colour)
    image.putalpha(mask)
    return pygame.image.frombytes(image.tobytes(), image.size, "RGBA")
