"""Colours and numbers. The landscape is cool and dark, so that what moves can be bright."""

from typing import TypeAlias

Colour: TypeAlias = tuple[int, int, int]

PAGE = (13, 17, 28)
FLAT = (22, 40, 66)
RULE = (52, 62, 84)
TEXT = (236, 240, 246)
MUTED = (150, 162, 184)
HEIGHTS = ((12, 20, 52), (24, 46, 98), (26, 80, 126), (34, 118, 136), (84, 160, 148))

PARTICLE = (255, 150, 46)
TRAIL = (255, 184, 96)
SPRING = (214, 226, 242)
ARROW = (255, 255, 255)
TARGET = (255, 102, 153)
PASSIVE = (150, 232, 190)
STREAM = (118, 150, 196)
GHOST = (190, 240, 255)


def brief(value: float) -> str:
    """A number to three digits or the nearest whole, with an exponent only where it must."""
    if value == 0 or 99.95 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:#.3g}"
