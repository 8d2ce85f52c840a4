"""The `Claim` record, and the file claims.json that lists the claims."""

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
    """A statement from the paper, with the measurements that test it.

    Attributes:
        claim: the statement.
        paper: the value or evidence that the paper gives, and where.
        measured: maps the name of each measurement to a number or a list of numbers.
        criterion: the condition on the measurements under which the claim holds.
        holds: whether the measurements meet the criterion.
    """

    claim: str
    paper: str
    measured: Mapping[str, Any]
    criterion: str
    holds: bool | np.bool_

    def to_json(self, figure: str) -> dict[str, Any]:
        """Return the claim's record in claims.json, with numbers rounded to four digits."""
        rounded = np.vectorize(lambda number: float(f"{number:.4g}"), [float])
        return dataclasses.asdict(self) | {
            "measured": {name: rounded(value).tolist() for name, value in self.measured.items()},
            "holds": bool(self.holds),
            "figure": figure,
            "format_version": FORMAT_VERSION,
        }


def rms(values: np.ndarray) -> float:
    """Return the root mean square length of the vectors along the last axis."""
    return float(np.sqrt(np.mean(np.sum(np.square(values, dtype=float), -1))))


def read_claims(path: Path, figures: Sequence[str]) -> list[dict[str, Any]]:
    """Return the records of an existing claims.json, or an empty list if there is no such file.

    Raises ValueError if the file is malformed, has a newer format, or names a figure that is not in
    `figures`.
    """
    if not path.exists():
        return []
    try:
        entries = json.loads(path.read_bytes())
        if not isinstance(entries, list):
            raise ValueError("it does not hold a list")
        for entry in entries:
            check_version(entry, FORMAT_VERSION)
            if entry["figure"] not in figures:
                raise ValueError("it names an unknown figure")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a list of claims that this release can add to ({error}): "
            "move it, or choose another --out"
        ) from error
    return entries


def write_claims(path: Path, entries: list[dict[str, Any]], figures: Sequence[str]) -> None:
    """Write the entries in the order of their figures."""
    write_json(path, sorted(entries, key=lambda entry: figures.index(entry["figure"])))
