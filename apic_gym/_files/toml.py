"""Parsing TOML with helpful error messages, and writing a task's data as TOML."""

import itertools
import json
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from apic_gym._io import limits
from apic_gym._io.messages import short_repr
from apic_gym._io.text import decode, read_bytes

_STRING_OR_COMMENT = r""""(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|#.*"""
# Patterns of common mistakes in a line that fails to parse, each with the advice to give.
_HINTS = {
    r"=\s*[-+]?\d+,\d": "write decimals with a point",
    r"[“”‘’]": "use straight quotes",
    r'"[^"]*\\': "write paths with /",
    r"[=,\[]\s*[-+]?\.\d|\d\.(?!\d)": "put a digit on each side of a decimal point",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^[^=\[\]]*$": "write key = value, or start a comment with #",
}


def read(path: Path) -> dict[str, Any]:
    """Parse a TOML file, after checking that its size and nesting are within the limits."""
    text = decode(read_bytes(path, limits.TASK_BYTES))
    # Estimate the number of entries without parsing, from the characters that delimit them.
    entries = sum(map(text.count, ",\n[{\"'"))
    limits.check("entries", entries, limits.TASK_ENTRIES, "keep a large grid in a file of its own")
    _check_nesting(re.sub(_STRING_OR_COMMENT, "_", text))
    # Python and spreadsheets capitalise true and false, but TOML does not. Convert them to lower
    # case, except inside strings and comments.
    booleans = rf"{_STRING_OR_COMMENT}|\b(True|TRUE|False|FALSE)\b"
    text = re.sub(booleans, lambda found: (found[1] or "").lower() or found[0], text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"its nesting is over the limit of {limits.NESTING}") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"it is not valid TOML: {str(error)[:200]}{_explain_error(text, error)}"
        ) from None


def dumps(data: Mapping[str, Any]) -> str:
    """Format a task's data as TOML.

    Top-level values come first, since TOML would assign them to any table above them. A dict
    becomes a [table], and a list of dicts becomes one [[table]] for each.
    """
    tables = {key: value for key, value in data.items() if isinstance(value, Mapping)}
    return _format_table(data, "", tables)


def _format_table(table: Mapping[str, Any], prefix: str, single: Collection[str] = ()) -> str:
    """Format a table's values, and then the tables inside it, whose names get the `prefix`.

    `single` lists the keys whose dict is a table. Any other dict is a packed array.
    """
    values, tables = [], []
    for key, value in table.items():
        name = prefix + key
        if key in single:
            tables.append(f"\n[{name}]\n{_format_table(value, f'{name}.')}")
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            tables += [f"\n[[{name}]]\n{_format_table(each, f'{name}.')}" for each in value]
        else:
            values.append(f"{key} = {_format_value(value)}\n")
    return "".join(values + tables)


def _check_nesting(code: str) -> None:
    """Raise ValueError if brackets or dotted keys are nested too deeply.

    `code` is TOML text from which the strings and comments have been removed.
    """
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", code))
    depth = max(itertools.accumulate(steps), default=0)
    # Each dot in a key such as a.b.c is a level too. Only a long key can have too many.
    dots = max((key.count(".") for key in re.findall(r"\.[\w. \t-]{30,}", code)), default=0)
    limits.check("levels of nesting", max(depth, dots), limits.NESTING, "is it the right file?")


def _explain_error(text: str, error: Exception) -> str:
    """Return the end of a syntax error's message: the offending line, and any advice on it."""
    line_number = re.search(r"at line (\d+)", str(error))
    if line_number:
        line = text.split("\n")[int(line_number[1]) - 1]
    else:  # The error is at the end of the file.
        line = text.rstrip().rpartition("\n")[2]
    hints = (f": {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line[:200]))
    return f" in {short_repr(line.strip())}{next(hints, '')}"


def _format_value(value: Any, indent: str = "") -> str:
    """Format one value as TOML. A list of lists gets one line for each inner list."""
    if isinstance(value, Mapping):  # A packed array. A literal string is the quickest to parse.
        return f"{{ shape = {value['shape']}, base64 = '{value['base64']}' }}"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        inner = indent + "    "
        rows = "".join(f"{inner}{_format_value(row, inner)},\n" for row in value)
        return f"[\n{rows}{indent}]"
    return json.dumps(value, ensure_ascii=False)
