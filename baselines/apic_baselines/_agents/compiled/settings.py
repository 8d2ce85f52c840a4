"""Declaring a compiled learner's hyperparameters, and checking those that a user gives."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx

from apic_gym._interface import checks

Settings = TypeVar("Settings")


def count(default: int, most: int) -> Any:
    """Declare a whole number from 1 to `most`. A new value makes JAX compile the learner anew."""
    return eqx.field(default=default, static=True, metadata={"most": most})


def number(default: float, most: float = math.inf) -> Any:
    """Declare a real number above 0, and at most `most`."""
    return eqx.field(default=default, metadata={"most": most})


def with_overrides(cls: type[Settings], name: str, given: Mapping[str, Any]) -> Settings:
    """Build the settings of the learner `name`, with the `given` values in place of defaults."""
    known = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    checked: dict[str, Any] = {}
    for key, value in given.items():
        if key not in known:
            raise TypeError(f"{name} has no hyperparameter {key!r}: it takes {', '.join(known)}")
        is_count, most = isinstance(known[key].default, int), known[key].metadata["most"]
        checked[key] = (
            checks.count(key, value) if is_count else checks.number(key, value, "positive")
        )
        if checked[key] > most:
            raise ValueError(f"{key} must be at most {most:,}, but is {value}")
    return cls(**checked)
