"""Splitting a line into column headings, and finding columns by their headings."""

import re
from collections.abc import Sequence

from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.messages import short_repr, suggestion

HEIGHT_KEYWORDS = ("height", "heights", "potential", "energy", "free", "pmf", "fes", "value")
# Letters that name the height if no column has one of the words above.
_HEIGHT_SYMBOLS = ("h", "v", "u", "f", "z")
AUXILIARY = "±"  # The keyword of a column that cannot be the height, such as an error or a count.
_AUXILIARY_WORDS = re.compile(
    r"\+/?-|±|\b(err(or)?s?|std(ev|err)?|sd|sem|sigma|uncertainty|variance|p|pro|prob(ability)?"
    r"|density|counts?|n|samples|der(ivative)?|grad(ient)?|force|slope)\b|^d\w+/d"
)
# A line that contains one of these words is a sentence, and not a row of headings.
_SENTENCE_WORDS = {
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


def heading_keywords(headings: Sequence[str]) -> list[str]:
    """Reduce each heading to one lower-case keyword that identifies its column.

    The keyword is `AUXILIARY` for errors, counts, derivatives and the like. Otherwise it is x, y or
    z if that is one of the first two words, as in "pos_x", or else the first word. "position"
    counts as x.

    For example, ["pos_x", "Free energy", "std"] gives ["x", "free", "±"].
    """

    def keyword(heading: str) -> str:
        text = heading.lower().replace("_", " ").lstrip("#% ")
        if _AUXILIARY_WORDS.search(name_and_unit(text)[0]):
            return AUXILIARY
        words = re.findall(r"[^\W_]+", text) or [""]
        return next((word for word in words[:2] if word in ("x", "y", "z")), words[0])

    return [keyword(heading).replace("position", "x") for heading in headings]


def split_headings(line: str, cells: list[str], width: int) -> list[str]:
    """Split a line into exactly `width` column headings, or return [] if that is not possible.

    Four ways to split are tried in turn: `cells` (the line as split at the table's separator),
    those cells without the empty ones, a split at tabs and wide spaces, and a split into words that
    keeps each unit with its word. So "# x (nm) F (kT)" with a `width` of 2 gives ["x (nm)", "F
    (kT)"]. A split is rejected as a sentence if one of its headings is a word such as "of" or
    "the".
    """
    line = line[:5000].strip().lstrip("#%").strip()
    words = re.findall(r"[^\s(\[]+(?:\s*(?:\(.*?\)|\[.*?\]))?", line)
    spaced = re.split(r"\t+|\s{2,}", line)
    cut = [cell.lstrip("#% ") for cell in cells]
    for headings in cut, [cell for cell in cut if cell], spaced, words:
        if len(headings) == width and not _SENTENCE_WORDS & {
            each.lower().strip(".") for each in headings
        }:
            return headings
    return []


def columns_from_keywords(names: Sequence[str]) -> list[int]:
    """Return the indices of a table's coordinate columns (x, y, z), and then of its height.

    `names` has one lower-case keyword for each column's heading. The keyword "±" (`AUXILIARY`)
    stands for an error, a count or the like. The height is the column with a word such as "energy",
    or else with one of the letters h, v, u, f and z, or else the only column left over. The result
    is [] if there is no x, if a coordinate is named twice, or if the height is unclear.

        ["x", "y", "z"]       ->  [0, 1, 2]   z is the height
        ["energy", "y", "x"]  ->  [2, 1, 0]
        ["x", "±", "g"]       ->  [0, 2]      g is left over, since an error is not the height
        ["x", "a", "b"]       ->  []
    """
    height = next((name for name in (*HEIGHT_KEYWORDS, *_HEIGHT_SYMBOLS) if name in names), None)
    axes = [name for name in "xyz" if name in names and name != height]
    if "x" not in axes or any(names.count(name) > 1 for name in axes):
        return []
    coordinates = [names.index(name) for name in axes]
    if height:
        return [*coordinates, names.index(height)]
    left_over = [i for i, name in enumerate(names) if name not in axes]
    # An auxiliary column, such as a count, can be the height only if there is nothing else.
    candidates = [i for i in left_over if names[i] != AUXILIARY] or left_over
    return [*coordinates, candidates[0]] if len(candidates) == 1 else []


def resolve_columns(wanted: Sequence[str | int], headings: Sequence[str], width: int) -> list[int]:
    """Convert the user's choice of columns, by name or by number from 1, to indices from 0.

    A name must match exactly one heading, with or without its unit. Letter case is ignored if no
    heading matches exactly. `width` is the number of columns in the table. A choice that matches no
    single column, or a column that is chosen twice, raises ValueError.
    """

    def column(choice: str | int) -> int:
        if isinstance(choice, int):
            if not 1 <= choice <= width:
                raise ValueError(f"columns has {choice}, but they count from 1 to {width}")
            return choice - 1
        with_units = [heading.strip() for heading in headings]
        without_units = [name_and_unit(heading)[0] for heading in with_units]
        for spellings in with_units, without_units:
            for fold in str, str.lower:
                found = [i for i, s in enumerate(spellings) if fold(s) == fold(choice)]
                if len(found) == 1:
                    return found[0]
        hint = (
            suggestion(choice, without_units) if headings else "it has no headings, so give numbers"
        )
        raise ValueError(f"no one column is named {short_repr(choice)}: {hint}")

    columns = [column(choice) for choice in wanted]
    if len(set(columns)) < len(columns):
        raise ValueError("columns names a column twice: give the coordinates, and then the height")
    return columns
