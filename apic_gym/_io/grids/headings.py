"""What the headings of a table say about its columns."""

import re
from collections.abc import Sequence

from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.messages import quoted, suggestion

HEIGHTS = ("height", "heights", "potential", "energy", "free", "pmf", "fes", "value")
_SYMBOLS = ("h", "v", "u", "f", "z")
EXTRA = "±"  # The name of a column that is surely no height.
_EXTRAS = re.compile(
    r"\+/?-|±|\b(err(or)?s?|std(ev|err)?|sd|sem|sigma|uncertainty|variance|p|pro|prob(ability)?"
    r"|density|counts?|n|samples|der(ivative)?|grad(ient)?|force|slope)\b|^d\w+/d"
)
_PROSE = {
    "along",
    "against",
    "and",
    "as",
    "at",
    "for",
    "from",
    "in",
    "of",
    "on",
    "the",
    "versus",
    "vs",
}


def names_of(headings: Sequence[str]) -> list[str]:
    """The axis, or else the first word, in each heading."""

    def name(heading: str) -> str:
        text = heading.lower().replace("_", " ").lstrip("#% ")
        if _EXTRAS.search(name_and_unit(text)[0]):
            return EXTRA
        words = re.findall(r"[^\W_]+", text) or [""]
        return next((word for word in words[:2] if word in ("x", "y", "z")), words[0])

    return [name(heading).replace("position", "x") for heading in headings]


def fitting(line: str, cells: list[str], width: int) -> list[str]:
    """A heading for each of `width` columns, if the line can be cut so and is no sentence."""
    line = line[:5000].strip().lstrip("#%").strip()
    words = re.findall(r"[^\s(\[]+(?:\s*(?:\(.*?\)|\[.*?\]))?", line)
    spaced = re.split(r"\t+|\s{2,}", line)
    cut = [cell.lstrip("#% ") for cell in cells]
    for headings in cut, [cell for cell in cut if cell], spaced, words:
        if len(headings) == width and not _PROSE & {each.lower().strip(".") for each in headings}:
            return headings
    return []


def named_columns(names: Sequence[str]) -> list[int]:
    """The columns of x, y, z and the height, if the names tell them."""
    height = next((name for name in (*HEIGHTS, *_SYMBOLS) if name in names), None)
    axes = [name for name in "xyz" if name in names and name != height]
    others = [i for i, name in enumerate(names) if name not in axes]
    others = [i for i in others if names[i] != EXTRA] or others
    if axes[:1] != ["x"] or any(names.count(name) > 1 for name in axes):
        return []
    if height or len(others) == 1:
        return [*map(names.index, axes), names.index(height) if height else others[0]]
    return []


def chosen_columns(wanted: Sequence[str | int], headings: Sequence[str], width: int) -> list[int]:
    """The columns that a user has chosen by name, or by number from 1."""

    def column(choice: str | int) -> int:
        if isinstance(choice, int):
            if not 1 <= choice <= width:
                raise ValueError(f"columns has {choice}, but they count from 1 to {width}")
            return choice - 1
        whole = [heading.strip() for heading in headings]
        bare = [name_and_unit(heading)[0] for heading in whole]
        for spellings in whole, bare:
            for fold in str, str.lower:
                if (
                    len(found := [i for i, s in enumerate(spellings) if fold(s) == fold(choice)])
                    == 1
                ):
                    return found[0]
        hint = suggestion(choice, bare) if headings else "it has no headings, so give numbers"
        raise ValueError(f"no one column is named {quoted(choice)}: {hint}")

    columns = [column(choice) for choice in wanted]
    if len(set(columns)) < len(columns):
        raise ValueError("columns names a column twice: give the coordinates, and then the height")
    return columns
