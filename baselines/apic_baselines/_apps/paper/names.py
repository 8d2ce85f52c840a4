"""Parse the names of the paper's figures."""

import re

FIGURES = ("2", "3A", "3BC", "4", "5A", "5BC", "S1")
_PANELS = {name: "ABCDEFGH" if name == "4" else name.lstrip("S0123456789") for name in FIGURES}


def parse_figure_name(text: str) -> list[str]:
    """Return the entries of `FIGURES` that a name such as "3A", "fig. 3b-c" or "5" refers to.

    These three give ["3A"], ["3BC"] and ["5A", "5BC"]. Raises ValueError if nothing matches.
    """
    match = re.fullmatch(r"(?:FIG(?:URE)?[. ]*)?(S?\d)([A-H]?)(?:[-–]?([A-H]))?", text.upper())
    number, *letters = match.groups("") if match else ("",)
    figures = [
        name
        for name, panels in _PANELS.items()
        if name.removesuffix(panels) == number
        and (not any(letters) or any(letter and letter in panels for letter in letters))
    ]
    if not figures:
        raise ValueError(f"there is no figure {text!r}: choose from {', '.join(FIGURES)}")
    return figures
