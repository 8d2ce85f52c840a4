"""The colours of frames, in a dark and a light theme, and the format of their numbers."""

from typing import NamedTuple, TypeAlias

Colour: TypeAlias = tuple[int, int, int]


class Theme(NamedTuple):
    """The colours of a frame. Those of moving things stand out on every colour of the backdrop.

    Attributes:
        page: the background of a frame.
        flat: the plot area of a task without a landscape.
        rule: grid lines and borders.
        muted: axis labels and other secondary text.
        heights: the landscape's colour map, from low to high.
        contour: the landscape's contour lines, which are drawn translucent.
        curve: a landscape in one dimension.
        surface: a curved surface without a landscape.
        particle, passive: particles that are driven, and those that are not.
        stream: the flow, and the boundaries of the space.
        ghost: a second episode that is shown for comparison.
        shadow: the opacity of a particle's shadow.
    """

    page: Colour
    flat: Colour
    rule: Colour
    text: Colour
    muted: Colour
    heights: tuple[Colour, ...]
    contour: Colour
    curve: Colour
    surface: Colour
    particle: Colour
    trail: Colour
    spring: Colour
    arrow: Colour
    target: Colour
    passive: Colour
    stream: Colour
    ghost: Colour
    shadow: float


DARK = Theme(
    page=(13, 17, 28),
    flat=(22, 40, 66),
    rule=(52, 62, 84),
    text=(236, 240, 246),
    muted=(150, 162, 184),
    heights=((12, 20, 52), (24, 46, 98), (26, 80, 126), (34, 118, 136), (84, 160, 148)),
    contour=(255, 255, 255),
    curve=(84, 160, 148),
    surface=(34, 118, 136),
    particle=(255, 150, 46),
    trail=(255, 184, 96),
    spring=(214, 226, 242),
    arrow=(255, 255, 255),
    target=(255, 102, 153),
    passive=(236, 214, 255),
    stream=(118, 150, 196),
    ghost=(190, 240, 255),
    shadow=0.6,
)
LIGHT = Theme(
    page=(255, 255, 255),
    flat=(244, 246, 249),
    rule=(200, 206, 216),
    text=(20, 24, 32),
    muted=(70, 78, 92),
    heights=((140, 178, 216), (172, 202, 228), (203, 222, 236), (228, 236, 238), (248, 244, 228)),
    contour=(30, 50, 80),
    curve=(51, 71, 91),
    surface=(140, 178, 216),
    particle=(220, 90, 0),
    trail=(196, 84, 10),
    spring=(60, 68, 82),
    arrow=(0, 0, 0),
    target=(200, 20, 100),
    passive=(84, 36, 160),
    stream=(120, 138, 164),
    ghost=(0, 110, 100),
    shadow=0.2,
)
_THEMES = {"dark": DARK, "light": LIGHT}


def theme_named(name: str) -> Theme:
    """Return the theme "dark" or "light"."""
    if not isinstance(name, str) or name not in _THEMES:
        raise ValueError(f"the theme must be 'dark' or 'light', but is {name!r}")
    return _THEMES[name]


def short_number(value: float) -> str:
    """Format a number with three significant digits, or as an integer from 100 up to a million."""
    if value == 0 or 99.95 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:#.3g}"
