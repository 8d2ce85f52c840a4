"""Tasks as plain data, in the layout of a task file. The data names parts, and never code."""

import inspect
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core import checks
from apic_gym._core.fields import terms
from apic_gym._core.labels import Labels
from apic_gym._core.part import Part, Sum
from apic_gym._core.spaces import Periodic, Sphere
from apic_gym._core.starts import GaussianStart, UniformStart, checked_positions
from apic_gym._core.task import ARGUMENTS, FIELDS, NUMBERS, ROLES, WORLD, Task, mobility_of
from apic_gym._files import keys, toml
from apic_gym._files.packing import pack, unpack
from apic_gym._files.size import check_size
from apic_gym._io import limits
from apic_gym._io.messages import quoted, within
from apic_gym._parts import built_in_parts
from apic_gym._parts.modifiers import Only, Scheduled
from apic_gym._parts.survey import GridFile

FORMAT_VERSION = 2
PARTS: Mapping[str, type] = built_in_parts()
STARTS: Mapping[str, type] = {cls.name: cls for cls in (UniformStart, GaussianStart)}
SPACES: Mapping[str, type] = {cls.name: cls for cls in (Periodic, Sphere)}

_KEYS = ("format_version", *ARGUMENTS, "kT")
# Any part's table may have the keys of these. They apply in this order.
_MODIFIERS: dict[Any, tuple[str, ...]] = {
    Scheduled: ("times", "factors", "shifts"),
    Only: ("particles", "axes"),
}
_MODIFYING_KEYS = [key for names in _MODIFIERS.values() for key in names]
# Of potentials and costs that version 1 lacks.
_NEW_TYPES = ("constant", "mobile-wells", "pinned-wells")


class _Where(NamedTuple):
    """Where a task file lies, and the dimension of its start, if that is known."""

    folder: Path = Path()
    dimension: int | None = None


def from_data(
    data: Mapping[str, Any], folder: Path = Path(), overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Turn plain data into the arguments of a `Task`.

    Paths start at `folder`. `overrides` take the place of entries before those are looked at, and
    may be Python objects or more plain data. The path of a start among them is the caller's, and so
    begins at the working directory.
    """
    _check_version(data)
    arguments = keys.respell(data, _KEYS)
    if {"kT", "friction"} <= arguments.keys():
        raise ValueError("give either kT or friction: friction is kT / diffusion")
    arguments |= overrides or {}
    arguments.pop("format_version", None)
    _check_complete(Task, arguments)
    if "kT" in arguments:
        thermal_energy = arguments.pop("kT")
        if "friction" not in arguments:
            arguments["friction"] = _friction(thermal_energy, arguments["diffusion"])
    if not isinstance(arguments.get("labels"), Labels | None):
        arguments["labels"] = _labels(arguments["labels"])
    if not arguments.keys() & {"terminal_cost", "running_cost", "stop"}:
        raise ValueError("terminal_cost must be given")
    arguments["start"] = _start(
        arguments["start"], Path() if "start" in (overrides or {}) else folder
    )
    if isinstance(arguments.get("space"), Mapping | list | str):
        arguments["space"] = _space(arguments["space"])
    where = _Where(folder, _dimension(arguments["start"]))
    for name in ROLES:
        value = arguments.get(name)
        if name == "mobility" and not _is_tables(value):
            with within(name):
                _numbers(value)
        elif value is not None and not callable(value):
            arguments[name] = _field(name, value, where)
    check_size(arguments)
    return arguments


def to_data(task: Task) -> dict[str, Any]:
    """Turn a task into plain data that needs no other file, fit for TOML and JSON.

    Raises ValueError if the task holds a plain function. The data has the lowest format version
    that can hold it, so that earlier releases read whatever they could play.
    """
    data: dict[str, Any] = {"format_version": 1}
    data |= {name: float(getattr(task, name)) for name in NUMBERS}
    if callable(task.start):
        data["start"] = _table(task.start, STARTS)
        centre = np.asarray(task.start.centre)
        if (centre == centre[0]).all():
            data["start"] |= {"centre": pack(centre[0]), "n_particles": len(centre)}
    else:
        data["start"] = np.asarray(task.start).tolist()
    if task.driven is not None:
        data["driven"] = task.driven.tolist()
    if task.landscapes is not None:
        data["landscapes"] = int(task.landscapes)
    if task.space is not None:
        data["space"] = _table(task.space, SPACES)
    for name in ROLES:
        if callable(value := getattr(task, name)):
            data[name] = [_part_table(factor, part) for factor, part in terms(value)]
        elif name == "mobility" and mobility_of(task) is not None:
            data[name] = np.asarray(value).tolist()
    if task.labels is not None:
        data["labels"] = {
            key: value if isinstance(value, str) else list(value)
            for key, value in vars(task.labels).items()
            if value
        }
    parts = (table for name in FIELDS for table in data[name])
    has_sides = np.ndim(getattr(task.start, "side", 0))
    if data.keys() & {*WORLD, "labels"} or has_sides or any(map(_is_new, parts)):
        data["format_version"] = FORMAT_VERSION
    return data


def to_toml(task: Task) -> str:
    """A task file that needs no other."""
    return toml.dumps(to_data(task))


def _is_new(table: Mapping[str, Any]) -> bool:
    has_cutoff = "cutoff" in table and table["type"] != "springs"
    return has_cutoff or table["type"] in _NEW_TYPES or bool(table.keys() & {*_MODIFYING_KEYS})


def _part_table(factor: float, part: Any) -> dict[str, Any]:
    modifiers: dict[str, Any] = {}
    for cls, names in reversed(_MODIFIERS.items()):
        if type(part) is cls:
            modifiers, part = _packed(part, names) | modifiers, part.part
    return _table(part, PARTS) | modifiers | ({} if factor == 1 else {"factor": float(factor)})


def _table(item: Any, types: Mapping[str, type]) -> dict[str, Any]:
    if types.get(name := getattr(type(item), "name", "")) is not type(item):
        raise ValueError("the task holds a Python function, and only built-in parts can be stored")
    if isinstance(item, Periodic):  # TOML has no None.
        return {"type": name, "bounds": [pair or [] for pair in item.bounds]}
    return {"type": name} | _packed(item, _parameters(type(item)))


def _packed(item: Any, names: Iterable[str]) -> dict[str, Any]:
    values = {key: getattr(item, key, None) for key in names}
    return {key: pack(value) for key, value in values.items() if value is not None}


def _check_version(data: Mapping[str, Any]) -> None:
    """This comes first, since a newer file may have keys that this version does not know."""
    for key, version in data.items():
        if keys.match(key, ["format_version"]) and checks.count(key, version) > FORMAT_VERSION:
            raise ValueError(
                f"format_version is {quoted(version)}, but this apic-gym reads up to "
                f"{FORMAT_VERSION}: upgrade apic-gym"
            )


def _friction(thermal_energy: Any, diffusion: Any) -> float:
    """Einstein's relation."""
    if not (diffusion := checks.number("diffusion", diffusion, "non-negative")):
        raise ValueError("without diffusion, kT does not tell the friction: give friction instead")
    return checks.number("kT", thermal_energy, "positive") / diffusion


def _labels(table: Any) -> Labels:
    if not isinstance(table, Mapping):
        raise ValueError(f"labels must be a [labels] table, but is {quoted(table)}")
    with within("labels"):
        return Labels(**_respelled(table, _parameters(Labels)))


def _respelled(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    for key in table:
        if not keys.match(key, known) and keys.match(key, _KEYS):
            raise ValueError(f"{key} belongs to the task: move it above the first [table]")
    return keys.respell(table, known)


def _dimension(start: Any) -> int | None:
    if callable(start):
        return getattr(start, "shape", [None])[-1]
    return checks.array("start", start, (2,)).shape[1]


def _is_tables(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, Mapping)


def _space(value: Any) -> Any:
    if not _is_tables(value):
        raise ValueError(f"space must be a [space] table with a type, but is {quoted(value)}")
    return _one_table("space", value, SPACES, _Where())


def _start(value: Any, folder: Path) -> Any:
    """A distribution, or positions, which may be those of a file."""
    value = _bare_path(value)
    if not isinstance(value, str | os.PathLike):
        return _one_table("start", value, STARTS, _Where(folder))
    with within("start"):
        return checked_positions("it", keys.find(folder, os.fspath(value)))


def _bare_path(value: Any) -> Any:
    """The path in a table that holds nothing but `file`. Anything else passes as it is."""
    table = value[0] if isinstance(value, list) and len(value) == 1 else value
    if isinstance(table, Mapping) and [keys.match(key, ["file"]) for key in table] == ["file"]:
        return next(iter(table.values()))
    return value


def _one_table(name: str, value: Any, types: Mapping[str, type], where: _Where) -> Any:
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], Mapping):
        value = value[0]
    with within(name):
        return _build(value, types, where) if isinstance(value, Mapping) else _numbers(value)


def _field(name: str, value: Any, where: _Where) -> Part:
    tables = [value] if isinstance(value, Mapping) else value
    if not isinstance(tables, list) or not all(isinstance(t, Mapping) for t in tables):
        raise ValueError(f"{name} must be made of [[{name}]] tables, but is {quoted(value)}")
    limits.check(f"parts in {name}", len(tables), limits.PARTS, "give one part many centres")
    parts = []
    for number, table in enumerate(tables, 1):
        with within(name if len(tables) == 1 else f"{name} {number}"):
            parts.append(_build(table, PARTS, where))
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))


def _build(table: Mapping[str, Any], types: Mapping[str, type], where: _Where) -> Any:
    """The part or the start that a table describes."""
    kind = next((value for key, value in table.items() if keys.match(key, ["type"])), None)
    if kind is None:
        raise ValueError(f"type is missing: choose from {', '.join(types)}")
    cls = types[keys.choose("type", kind, types)]
    parameters, file_argument = _parameters(cls), getattr(cls, "_file_argument", "")
    known = [*parameters, "type", *["file"] * bool(file_argument)]
    known += ["factor", *_MODIFYING_KEYS] * (types is PARTS)
    arguments = _respelled(table, known)
    del arguments["type"]
    flags = {key for key, parameter in parameters.items() if "bool" in str(parameter.annotation)}
    for key in arguments.keys() - {"file", *flags}:
        with within(key):
            value = _bare_path(arguments[key]) if key == file_argument else arguments[key]
            arguments[key] = _numbers(unpack(value))
    if file_argument:
        _locate_file(arguments, file_argument, where)
    factor = checks.number("factor", arguments.pop("factor", 1.0))
    modifiers = {
        modifier: {key: arguments.pop(key) for key in names if key in arguments}
        for modifier, names in _MODIFIERS.items()
    }
    _check_complete(cls, arguments)
    if isinstance(n := arguments.get("n_particles"), int):
        limits.check("particles (n_particles)", n, limits.PARTICLES, "use fewer")
    item = cls(**arguments)
    for modifier, given in modifiers.items():
        if given:
            _check_complete(modifier, {"part": item, **given})
            item = modifier(item, **given)
    return item if factor == 1 else factor * item


def _locate_file(arguments: dict[str, Any], name: str, where: _Where) -> None:
    """Put the path that `file` means under the argument `name`."""
    if ("file" in arguments) == (name in arguments):
        raise ValueError(f"give either file or {name}")
    source = arguments.get("file", arguments.get(name))
    if "file" in arguments or isinstance(source, str):
        axes = arguments.get("along", arguments.get("axes"))
        expected = where.dimension if axes is None else np.size(axes)
        # A mobility may well depend on fewer coordinates than there are.
        is_sure = name == "heights" or "along" in arguments
        arguments[name] = GridFile(keys.find(where.folder, source), expected if is_sure else None)
    arguments.pop("file", None)


def _numbers(value: Any, depth: int = 0) -> Any:
    """Pass `value` on, unless a list in it holds true or false, which NumPy would count."""
    limits.check("levels of nesting", depth, limits.NESTING, "remove some brackets")
    for item in value if isinstance(value, list) else ():
        if isinstance(item, bool):
            raise ValueError("it must hold numbers, but holds true or false")
        if isinstance(item, list):
            _numbers(item, depth + 1)
    return value


def _parameters(cls: Any) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])


def _check_complete(cls: type, arguments: Mapping[str, Any]) -> None:
    needed = [name for name, p in _parameters(cls).items() if p.default is p.empty]
    if missing := [name for name in needed if name not in arguments]:
        raise ValueError(f"{', '.join(missing)} must be given")
