"""The paper's figures, as people name them."""

import re

FIGURES = ("2", "3A", "3BC", "4", "5A", "5BC", "S1")
_PANELS = {name: "ABCDEFGH" if name == "4" else name.lstrip("S0123456789") for name in FIGURES}


def figures_named(text: str) -> list[str]:
    """The figures that hold the panels named, as in "3A", "fig. 3b-c" or plain "5"."""
    match = re.fullmatch(r"(?:FIG(?:URE)?[. ]*)?(S?\d)([A-H]?)(?:[-–]?([A-H]))?", text.upper())
    number, *letters = match.groups("") if match else ("",)
    found = [
        name
        for name, panels in _PANELS.items()
        if name.removesuffix(panels) == number
        and (not any(letters) or any(letter and letter in panels for letter in letters))
    ]
    if not found:
        raise ValueError(f"there is no figure {text!r}: choose from {', '.join(FIGURES)}")
    return found
