"""Keys, names and paths as people type them."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from apic_gym._io.messages import quoted, suggestion

# The paper's symbols, and other names that no spelling distance would find.
_MEANT = {
    "d": "diffusion",
    "noise": "diffusion",
    "t": "horizon",
    "time": "horizon",
    "gamma": "control_weight",
    "eta": "friction",
    "k": "stiffness",
    "n": "n_particles",
    "kind": "type",
    "path": "file",
    "extent": "bounds",
    "scale": "factor",
    "landscape": "potential",
    "target": "terminal_cost",
    "nodata": "missing",
    "usecols": "columns",
    "gaps": "fill",
    "interpolate": "fill",
    "temperature": "kT",
    "kbt": "kT",
    "units": "labels",
    "mu": "mobility",
    "box": "space",
    "coordinates": "axes",
}


def match(word: Any, choices: Collection[str]) -> str | None:
    """The choice that `word` spells, whatever its case, its separators and its side of the sea."""
    spelling = _spelling(word)
    return next((choice for choice in choices if _spelling(choice) == spelling), None)


def choose(what: str, word: Any, choices: Collection[str]) -> str:
    """Like `match`, but a miss is an error with a suggestion."""
    if (choice := match(word, choices)) is not None:
        return choice
    meant = _MEANT.get(_spelling(word), "")
    hint = f"did you mean {meant!r}?" if meant in choices else suggestion(str(word), choices)
    raise ValueError(f"unknown {what} {quoted(word)}: {hint}")


def respell(table: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """The table under the `known` spelling of each key."""
    result: dict[str, Any] = {}
    for word, value in table.items():
        key = choose("key", word, known)
        if key in result:
            raise ValueError(f"{key} is given twice, in different spellings: keep one")
        result[key] = value
    return result


def find(folder: Path, name: Any) -> Path:
    """The file that `name` means, even if it was typed on a system that ignores letter case."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"file must be a path in quotes, with / in it, but is {quoted(name)}")
    if (folder / name).exists():
        return folder / name
    path = folder
    for piece in Path(name.strip().replace("\\", "/")).expanduser().parts:
        if not (path / piece).exists() and path.is_dir():
            alike = [entry.name for entry in path.iterdir() if entry.name.lower() == piece.lower()]
            piece = alike[0] if len(alike) == 1 else piece
        path /= piece
    return path


def _spelling(word: Any) -> str:
    return re.sub(r"[-_ ]", "", str(word)[:100].lower()).replace("center", "centre")
