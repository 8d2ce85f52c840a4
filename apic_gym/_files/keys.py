"""Matching the keys, names and paths in a task file despite differences of case and spelling."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from apic_gym._io.messages import short_repr, suggestion

# Words that users may type in place of a key, such as the paper's symbols. They are too unlike the
# key for fuzzy matching to find it. They are only used for suggestions in error messages.
_SYNONYMS = {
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
    "rotationaldiffusion": "ambient_diffusion",
    "actions": "actuator",
    "openloop": "feedback",
}


def match(word: Any, choices: Collection[str]) -> str | None:
    """Return the choice that equals `word` up to spelling, or None if there is none.

    Letter case, hyphens, underscores and spaces are ignored, and "center" equals "centre".
    """
    spelling = _normalise(word)
    return next((choice for choice in choices if _normalise(choice) == spelling), None)


def choose(what: str, word: Any, choices: Collection[str]) -> str:
    """Return the choice that `word` matches, or raise ValueError with a suggestion.

    `what` names the kind of word in the message, such as "key" or "type".
    """
    if (choice := match(word, choices)) is not None:
        return choice
    synonym = _SYNONYMS.get(_normalise(word), "")
    hint = f"did you mean {synonym!r}?" if synonym in choices else suggestion(str(word), choices)
    raise ValueError(f"unknown {what} {short_repr(word)}: {hint}")


def normalise_keys(table: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """Return a copy of `table` in which each key has its spelling in `known`.

    An unknown key, or a key that appears in two spellings, raises ValueError.
    """
    result: dict[str, Any] = {}
    for word, value in table.items():
        key = choose("key", word, known)
        if key in result:
            raise ValueError(f"{key} is given twice, in different spellings: keep one")
        result[key] = value
    return result


def find_file(folder: Path, name: Any) -> Path:
    """Return the path of the file `name`, relative to `folder`.

    The task file may have been written on another operating system. So if the exact path does not
    exist, backslashes count as separators, `~` is expanded, and letter case is ignored. The
    returned path need not exist.
    """
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"file must be a path in quotes, with / in it, but is {short_repr(name)}")
    if (folder / name).exists():
        return folder / name
    path = folder
    for piece in Path(name.strip().replace("\\", "/")).expanduser().parts:
        if not (path / piece).exists() and path.is_dir():
            matches = [
                entry.name for entry in path.iterdir() if entry.name.lower() == piece.lower()
            ]
            piece = matches[0] if len(matches) == 1 else piece
        path /= piece
    return path


def _normalise(word: Any) -> str:
    return re.sub(r"[-_ ]", "", str(word)[:100].lower()).replace("center", "centre")
