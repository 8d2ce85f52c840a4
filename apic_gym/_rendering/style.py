"""The colours: a cool, dark landscape, so that whatever moves can be warm and bright."""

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
GHOST = (190, 240, 255)
