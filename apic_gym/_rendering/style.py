"""Colours and number formats. The landscape is dark, so that bright moving objects stand out."""

from typing import TypeAlias

Colour: TypeAlias = tuple[int, int, int]

PAGE = (13, 17, 28)  # The background of a frame.
FLAT = (22, 40, 66)  # The plot area of a task without a landscape.
RULE = (52, 62, 84)  # Grid lines and borders.
TEXT = (236, 240, 246)
MUTED = (150, 162, 184)  # Axis labels and other secondary text.
# The landscape's colour map, from low to high.
HEIGHTS = ((12, 20, 52), (24, 46, 98), (26, 80, 126), (34, 118, 136), (84, 160, 148))

PARTICLE = (255, 150, 46)
TRAIL = (255, 184, 96)
SPRING = (214, 226, 242)
ARROW = (255, 255, 255)
TARGET = (255, 102, 153)
PASSIVE = (150, 232, 190)  # Particles that are not driven.
STREAM = (118, 150, 196)  # The flow, and the boundaries of the space.
GHOST = (190, 240, 255)  # A second episode that is shown for comparison.


def short_number(value: float) -> str:
    """Format a number with three significant digits, or as an integer from 100 up to a million."""
    if value == 0 or 99.95 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:#.3g}"
