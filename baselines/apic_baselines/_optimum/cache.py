"""A disk cache of solutions. Each entry is an .npz file of arrays and JSON, without pickle."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._caches.folder import cache_folder, mark_used, trim
from apic_baselines._optimum.bracket.method import Bracket
from apic_baselines._optimum.bracket.networks import Networks, Units
from apic_baselines._optimum.exact.choice import ExactOptimum
from apic_baselines._optimum.fingerprint import source_digest, task_digest
from apic_baselines._optimum.guides.base import Guide
from apic_baselines._optimum.guides.stacks import Stack
from apic_baselines._optimum.learning.structure import Structure
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.result import Solution
from apic_gym import Task
from apic_gym._interface import files

_FORMAT_VERSION = 1
_MOST_BYTES = 2**31  # Above this total size, the least recently used entries are deleted.


def key(task: Task, seed: int, effort: float, method: str | None) -> str | None:
    """Return the name of a solution's entry, or None if the task holds a plain function.

    The lower bound F does not depend on `max_control`, so its name does not either.
    """
    limit = task.max_control if method in ("bracket", "open-loop") else Task.max_control
    digest = task_digest(task.replace(max_control=limit))
    return digest and f"{digest}-{seed}-{effort!r}-{method or 'any'}"


def exact_key(task: Task, seed: int, effort: float, method: str | None) -> str | None:
    """Return the name of an exact optimum's entry, which does depend on `max_control`."""
    name = key(task, seed, effort, method)
    return name and f"{name}-exact-{task.max_control!r}"


def load(name: str) -> Any:
    """Return the cached solution, or None if it is missing, damaged or from other source code."""
    try:
        with _path(name).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item())
            if header["stamp"] != _stamp(name):
                return None
            solution = _decode(header["solution"], arrays)
    except Exception:  # Damage can show as almost any error, and the remedy is the same.
        return None
    mark_used(_path(name))
    return solution


def store(name: str, solution: Solution | ExactOptimum | Bracket | Protocol) -> None:
    """Cache a solution. A failure to write is ignored, since the solution can be recomputed."""
    arrays: dict[str, Any] = {}
    header = json.dumps({"stamp": _stamp(name), "solution": _encode(solution, arrays)})
    with contextlib.suppress(OSError):
        with files.atomic(_path(name)) as scratch:
            np.savez(scratch, header=header, **arrays)
        trim(cache_folder().glob("optimum-*.npz"), _MOST_BYTES)


def _path(name: str) -> Path:
    return cache_folder() / f"optimum-{name}.npz"


def _stamp(name: str) -> list[Any]:
    """Return the values that an entry's header must contain for the entry to be valid."""
    return [_FORMAT_VERSION, source_digest(), name]


def _allowed_classes() -> dict[str, Any]:
    """Return the classes that an entry may hold, which include all of this package's guides."""
    guides = [Guide]
    for cls in guides:  # The list grows during the loop, so the loop reaches every descendant.
        guides += cls.__subclasses__()
    ours = (cls for cls in guides if cls.__module__.startswith("apic_baselines."))
    others = Solution, ExactOptimum, Bracket, Protocol, Networks, Units, Stack, Structure
    return {cls.__name__: cls for cls in (*others, *ours)}


def _encode(item: Any, arrays: dict[str, Any]) -> Any:
    """Convert `item` to JSON data, and move its arrays into the dictionary `arrays`.

    An array becomes {"array": its key in `arrays`}. A tuple becomes a JSON list, a list becomes
    {"list": …} and a dictionary becomes {"items": …}, so that `_decode` can restore each type. A
    dataclass is stored as the dictionary of its fields, with its name under "class".
    """
    if dataclasses.is_dataclass(item):
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        return {"class": type(item).__name__, **_encode(fields, arrays)}
    if isinstance(item, dict):
        return {"items": {name: _encode(value, arrays) for name, value in item.items()}}
    if isinstance(item, tuple):
        return [_encode(value, arrays) for value in item]
    if isinstance(item, list):
        return {"list": [_encode(value, arrays) for value in item]}
    if item is None or isinstance(item, str | int | float):
        return item
    name = f"array{len(arrays)}"
    arrays[name] = np.asarray(item)
    return {"array": name}


def _decode(item: Any, arrays: Any) -> Any:
    """Rebuild the object that `_encode` turned into the JSON data `item` and into `arrays`."""
    if isinstance(item, list):
        return tuple(_decode(value, arrays) for value in item)
    if not isinstance(item, dict):
        return item
    if "list" in item:
        return [_decode(value, arrays) for value in item["list"]]
    if "array" in item:
        return arrays[item["array"]]
    items = {name: _decode(value, arrays) for name, value in item["items"].items()}
    return _allowed_classes()[item["class"]](**items) if "class" in item else items
