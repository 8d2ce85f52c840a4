"""TOML in and out."""

import itertools
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apic_gym._io import limits
from apic_gym._io.messages import quoted
from apic_gym._io.text import decode, read_bytes

_STRING_OR_COMMENT = r""""(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|#.*"""
_HINTS = {
    r"=\s*[-+]?\d+,\d": "write decimals with a point",
    r"[“”‘’]": "use straight quotes",
    r'"[^"]*\\': "write paths with /",
    r"[=,\[]\s*[-+]?\.\d|\d\.(?!\d)": "put a digit on each side of a decimal point",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^[^=\[\]]*$": "write key = value, or start a remark with #",
}


def read(path: Path) -> dict[str, Any]:
    """Parse a file, after a quick look at its size and its depth."""
    text = decode(read_bytes(path, limits.TASK_BYTES))
    entries = sum(map(text.count, ",\n[{\"'"))
    limits.check("entries", entries, limits.TASK_ENTRIES, "keep a large grid in a file of its own")
    _check_nesting(re.sub(_STRING_OR_COMMENT, "_", text))
    # Python and spreadsheets capitalise true and false.
    truths = rf"{_STRING_OR_COMMENT}|\b(True|TRUE|False|FALSE)\b"
    text = re.sub(truths, lambda found: (found[1] or "").lower() or found[0], text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"its nesting is over the limit of {limits.NESTING}") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {str(error)[:200]}{_hint(text, error)}") from None


def dumps(data: Mapping[str, Any]) -> str:
    """Lay out a task's data as the presets are: values first, then tables, one point a line."""
    values, tables = [], []
    for key, value in data.items():
        if isinstance(value, Mapping):
            tables.append(f"\n[{key}]\n{_pairs(value)}")
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            tables += [f"\n[[{key}]]\n{_pairs(table)}" for table in value]
        else:
            values.append(_pairs({key: value}))
    return "".join(values + tables)


def _check_nesting(code: str) -> None:
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", code))
    depth = max(itertools.accumulate(steps), default=0)
    dots = max((key.count(".") for key in re.findall(r"\.[\w. \t-]{30,}", code)), default=0)
    limits.check("levels of nesting", max(depth, dots), limits.NESTING, "is it the right file?")


def _hint(text: str, error: Exception) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    hints = (f": {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line[:200]))
    return f" in {quoted(line.strip())}{next(hints, '')}"


def _pairs(table: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_value(value)}\n" for key, value in table.items())


def _value(value: Any, indent: str = "") -> str:
    if isinstance(value, Mapping):  # A packed array. A literal string is the quickest to parse.
        return f"{{ shape = {value['shape']}, base64 = '{value['base64']}' }}"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        inner = indent + "    "
        return "[\n" + "".join(f"{inner}{_value(row, inner)},\n" for row in value) + indent + "]"
    return json.dumps(value, ensure_ascii=False)
