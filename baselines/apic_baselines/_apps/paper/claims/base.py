"""A claim, and the file that lists them."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._agents.formats import check_version, write_json

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Claim:
    """A statement of the paper, beside what was measured.

    Attributes:
        claim: the statement.
        paper: what the paper gives for it, and where.
        measured: a number or a list of numbers under each name.
        criterion: what `holds` asks of those numbers.
        holds: whether they meet it.
    """

    claim: str
    paper: str
    measured: Mapping[str, Any]
    criterion: str
    holds: bool | np.bool_

    def entry(self, figure: str) -> dict[str, Any]:
        """The claim as plain data, with its numbers to four digits."""
        rounded = np.vectorize(lambda number: float(f"{number:.4g}"), [float])
        return dataclasses.asdict(self) | {
            "measured": {name: rounded(value).tolist() for name, value in self.measured.items()},
            "holds": bool(self.holds),
            "figure": figure,
            "format_version": FORMAT_VERSION,
        }


def rms(values: np.ndarray) -> float:
    """The root mean square length of vectors along the last axis."""
    return float(np.sqrt(np.mean(np.sum(np.square(values, dtype=float), -1))))


def read_claims(path: Path, figures: Sequence[str]) -> list[dict[str, Any]]:
    """The entries of an earlier run, if there was one."""
    if not path.exists():
        return []
    try:
        entries = json.loads(path.read_bytes())
        if not isinstance(entries, list):
            raise ValueError("it holds no list")
        for entry in entries:
            check_version(entry, FORMAT_VERSION)
            if entry["figure"] not in figures:
                raise ValueError("it names an unknown figure")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is no list of claims that this release can add to ({error}): "
            "move it, or choose another --out"
        ) from error
    return entries


def write_claims(path: Path, entries: list[dict[str, Any]], figures: Sequence[str]) -> None:
    """Write the entries in the order of their figures."""
    write_json(path, sorted(entries, key=lambda entry: figures.index(entry["figure"])))
