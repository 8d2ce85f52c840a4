"""Tasks as plain data, in the layout of a task file."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_gym._parts.base import Sum, terms
from apic_gym._parts.landscapes import Bumps, DoubleWell, GaussianMixture, HarmonicTrap
from apic_gym._parts.springs import Springs
from apic_gym._parts.targets import CentreOfMassTarget, CircleTarget, Target
from apic_gym._starts import GaussianStart, UniformStart
from apic_gym._task import Task

FORMAT_VERSION = 1
PARTS = {
    "gaussian-mixture": GaussianMixture,
    "bumps": Bumps,
    "double-well": DoubleWell,
    "harmonic-trap": HarmonicTrap,
    "springs": Springs,
    "target": Target,
    "centre-of-mass-target": CentreOfMassTarget,
    "circle-target": CircleTarget,
}
STARTS = {"uniform": UniformStart, "gaussian": GaussianStart}
FIELDS = ("potential", "running_cost", "terminal_cost")
NUMBERS = ("diffusion", "horizon", "dt", "control_weight", "friction", "max_control")


def from_data(data: Mapping[str, Any]) -> dict[str, Any]:
    """Turn plain data into the arguments of a `Task`."""
    arguments = {key: value for key, value in data.items() if key != "format_version"}
    for name in FIELDS:
        parts = []
        for table in map(dict, data.get(name, [])):
            factor = table.pop("factor", 1.0)
            part = PARTS[table.pop("type")](**table)
            parts.append(part if factor == 1 else factor * part)
        arguments[name] = parts[0] if len(parts) == 1 else Sum(tuple(parts))
    if isinstance(data["start"], Mapping):
        table = dict(data["start"])
        arguments["start"] = STARTS[table.pop("type")](**table)
    return arguments


def to_data(task: Task) -> dict[str, Any]:
    """Turn a task into plain data, fit for TOML and JSON. Raises ValueError for plain functions."""
    data: dict[str, Any] = {"format_version": FORMAT_VERSION}
    data |= {name: getattr(task, name) for name in NUMBERS}
    data["start"] = _table(task.start, STARTS) if callable(task.start) else task.start.tolist()
    for name in FIELDS:
        data[name] = [
            _table(part, PARTS) | ({} if factor == 1 else {"factor": factor})
            for factor, part in terms(getattr(task, name))
        ]
    return data


def _table(item: Any, types: Mapping[str, type]) -> dict[str, Any]:
    names = [name for name, cls in types.items() if type(item) is cls]
    if not names:
        raise ValueError("the task holds a Python function, and only built-in parts can be stored")
    values = {
        key: getattr(item, key, None) for key in inspect.signature(type(item).__init__).parameters
    }
    return {"type": names[0]} | {
        k: np.asarray(v).tolist() for k, v in values.items() if v is not None
    }
