"""Converting between a `Task` and plain data (dicts, lists and numbers) laid out as a task file.

A "table" is a TOML table, which is a dict in Python. A table can only name a built-in part, start
distribution, space or actuator, so loading a task file never runs code from the file.
"""

import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core import checks
from apic_gym._core.actuators import Force
from apic_gym._core.labels import Labels
from apic_gym._core.mobility import mobility_of
from apic_gym._core.part import Part, Sum
from apic_gym._core.spaces import Periodic, Sphere
from apic_gym._core.starts import GaussianStart, UniformStart, checked_positions
from apic_gym._core.task import (
    ARGUMENTS,
    FIELDS,
    NUMBERS,
    OPTIONAL_DYNAMICS,
    ROLES,
    Task,
    ambient_of,
)
from apic_gym._core.temperature import check_one_of
from apic_gym._core.terms import Term, terms
from apic_gym._files import keys, toml
from apic_gym._files.packing import pack, unpack
from apic_gym._files.size import check_size
from apic_gym._io import limits
from apic_gym._io.messages import error_context, short_repr
from apic_gym._parts import built_in_parts
from apic_gym._parts.actuators import Choices, Propulsion, SharedForce
from apic_gym._parts.energies import Controlled
from apic_gym._parts.equilibrium.start import EquilibriumStart
from apic_gym._parts.height_grids import GridFile
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.measured_media import MeasuredFlow, MeasuredMobility
from apic_gym._parts.modifiers import Only, Scheduled
from apic_gym._parts.potential_control import PotentialControl

FORMAT_VERSION = 4
PARTS: Mapping[str, type] = built_in_parts()
STARTS: Mapping[str, type] = {
    cls.name: cls for cls in (UniformStart, GaussianStart, EquilibriumStart)
}
SPACES: Mapping[str, type] = {cls.name: cls for cls in (Periodic, Sphere)}
ACTUATORS: Mapping[str, type] = {
    cls.name: cls for cls in (Force, SharedForce, Propulsion, Choices, PotentialControl)
}

_KEYS = ("format_version", *ARGUMENTS)
# A modifier wraps a part, to make it depend on time or to restrict it to some particles or axes.
# Any part's table may contain a modifier's keys. The modifiers are applied in this order.
_MODIFIERS: dict[Any, tuple[str, ...]] = {
    Scheduled: ("times", "factors", "shifts"),
    Only: ("particles", "axes"),
}
# For each class whose data can come from another file, the argument that `file` stands for.
_FILE_ARGUMENTS: dict[type, str] = {
    MeasuredLandscape: "heights",
    MeasuredFlow: "velocities",
    MeasuredMobility: "values",
    UniformStart: "centre",
    GaussianStart: "centre",
    EquilibriumStart: "near",
}
_MODIFIER_KEYS = [key for names in _MODIFIERS.values() for key in names]
# The types of potentials and costs that format version 1 lacks.
_VERSION_2_TYPES = ("constant", "mobile-wells", "pinned-wells")
# The types of parts, starts and actuators that format version 3 lacks.
_VERSION_4_TYPES = ("gaussian-trap", "tilt", "sigmoid", "equilibrium", "potential-control")


class _FileContext(NamedTuple):
    """What is needed to read a data file that a task file refers to.

    Attributes:
        folder: the folder of the task file, where relative paths begin.
        dimension: the number of coordinates of each particle in the start, if that is known.
    """

    folder: Path = Path()
    dimension: int | None = None


def from_data(
    data: Mapping[str, Any], folder: Path = Path(), overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Convert the parsed contents of a task file to keyword arguments for `Task`.

    Relative paths in the data begin at `folder`. `overrides` replace entries of `data` before those
    entries are validated, and may be Python objects or more plain data. If `overrides` gives the
    start as a path, that path comes from the caller, and so begins at the working directory.
    """
    _check_version(data)
    arguments = keys.normalise_keys(data, _KEYS)
    check_one_of(arguments.get("kT"), arguments.get("friction", Task.friction))
    for key, other in ("kT", "friction"), ("friction", "kT"):
        if (overrides or {}).get(key) is not None:  # An override of either replaces both.
            arguments.pop(other, None)
    arguments |= overrides or {}
    arguments.pop("format_version", None)
    _check_required(Task, arguments)
    if not isinstance(arguments.get("labels"), Labels | None):
        arguments["labels"] = _build_labels(arguments["labels"])
    start_folder = Path() if "start" in (overrides or {}) else folder
    arguments["start"] = _build_start(arguments["start"], start_folder)
    context = _FileContext(folder, _start_dimension(arguments["start"]))
    for name, types in ("space", SPACES), ("actuator", ACTUATORS):
        if isinstance(arguments.get(name), Mapping | list | str):
            arguments[name] = _build_from_table(name, arguments[name], types, context)
    pays_work = isinstance(arguments.get("actuator"), PotentialControl)
    if not (pays_work or arguments.keys() & {"terminal_cost", "running_cost", "stop"}):
        raise ValueError("terminal_cost must be given")
    with error_context("ambient_diffusion"):
        _reject_booleans(arguments.get("ambient_diffusion"))
    for name in ROLES:  # The arguments that are sums of parts, such as the potential and the costs.
        value = arguments.get(name)
        if name == "mobility" and not _is_tables(value):  # A constant mobility is just numbers.
            with error_context(name):
                _reject_booleans(value)
        elif value is not None and not callable(value):
            arguments[name] = _build_sum(name, value, context)
    check_size(arguments)
    return arguments


def to_data(task: Task) -> dict[str, Any]:
    """Convert a task to plain data for TOML or JSON. The data refers to no other file.

    Raises ValueError if the task holds a Python function, or a part (a term of the potential or of
    a cost, say) that is not built in. The data gets the lowest format version that can hold the
    task, so that an earlier release can read any task that it supports.
    """
    if type(task.actuator) not in ACTUATORS.values():
        raise ValueError(f"a task file cannot hold the actuator {type(task.actuator).__name__}")
    data: dict[str, Any] = {"format_version": 1}
    data |= {name: float(getattr(task, name)) for name in NUMBERS}
    if task.kT is not None:
        data["kT"] = float(task.kT)
        del data["friction"]
    if not task.feedback:
        data["feedback"] = False
    if callable(task.start):
        data["start"] = _to_table(task.start, STARTS)
        centre = np.asarray(task.start.centre)
        # Write a centre that all particles share only once.
        if "centre" in data["start"] and (centre == centre[0]).all():
            data["start"] |= {"centre": pack(centre[0]), "n_particles": len(centre)}
    else:
        data["start"] = np.asarray(task.start).tolist()
    if ambient_of(task) is not None:
        data["ambient_diffusion"] = np.asarray(task.ambient_diffusion).tolist()
    if task.driven is not None:
        data["driven"] = task.driven.tolist()
    if task.landscapes is not None:
        data["landscapes"] = int(task.landscapes)
    if task.space is not None:
        data["space"] = _to_table(task.space, SPACES)
    if type(task.actuator) is not Force:
        data["actuator"] = _to_table(task.actuator, ACTUATORS)
    for name in ROLES:
        if callable(value := getattr(task, name)):
            data[name] = [_part_to_table(factor, part) for factor, part in terms(value)]
        elif name == "mobility" and mobility_of(task) is not None:
            data[name] = np.asarray(value).tolist()
    if task.labels is not None:
        data["labels"] = {
            key: value if isinstance(value, str) else list(value)
            for key, value in vars(task.labels).items()
            if value
        }
    return data | {"format_version": _lowest_version(data)}


def to_toml(task: Task) -> str:
    """Return the text of a self-contained task file, with any grids written into it."""
    return toml.dumps(to_data(task))


def _lowest_version(data: Mapping[str, Any]) -> int:
    """Return the lowest format version that has every feature in a task's data."""
    tables = [
        data["start"],
        data.get("actuator"),
        *(each for name in FIELDS for each in data[name]),
    ]
    types = {table["type"] for table in tables if isinstance(table, dict)}
    if "feedback" in data or types & {*_VERSION_4_TYPES}:
        return 4
    has_alignment = any(table["type"] == "alignment" for table in data.get("flow", ()))
    if has_alignment or data.keys() & {"actuator", "ambient_diffusion"}:
        return 3
    parts = (table for name in FIELDS for table in data[name])
    # In format version 1, the box of a uniform start has a single side length.
    has_several_sides = isinstance(data["start"], dict) and np.ndim(data["start"].get("side", 0))
    has_new_keys = data.keys() & {*OPTIONAL_DYNAMICS, "labels", "kT"}
    return 2 if has_new_keys or has_several_sides or any(map(_needs_version_2, parts)) else 1


def _needs_version_2(table: Mapping[str, Any]) -> bool:
    """Return whether the table of a potential or a cost uses a feature that version 1 lacks."""
    has_cutoff = "cutoff" in table and table["type"] != "springs"
    return has_cutoff or table["type"] in _VERSION_2_TYPES or bool(table.keys() & {*_MODIFIER_KEYS})


def _part_to_table(factor: float, part: Any) -> dict[str, Any]:
    """Return the TOML table that describes `factor * part`.

    A part is one term of a potential, a cost or the like. A modifier wraps a part, to make it
    depend on time or to restrict it to some particles or axes. The modifiers are unwrapped, and
    their arguments become keys of the same table.
    """
    modifiers: dict[str, Any] = {}
    for cls, names in reversed(_MODIFIERS.items()):
        if type(part) is cls:
            modifiers = _pack_attributes(part, names) | modifiers
            part = part.part
    return _to_table(part, PARTS) | modifiers | ({} if factor == 1 else {"factor": float(factor)})


def _to_table(item: Any, types: Mapping[str, type]) -> dict[str, Any]:
    """Return the TOML table for a built-in object, such as a potential: its type and arguments.

    `types` maps the type names of task files to classes. If the class of `item` is not among them,
    as for a user's own function, ValueError is raised.
    """
    if types.get(name := getattr(type(item), "name", "")) is not type(item):
        raise ValueError("the task holds a Python function, and only built-in parts can be stored")
    if isinstance(item, Periodic):  # TOML has no None, so [] marks an axis that is not periodic.
        return {"type": name, "bounds": [pair or [] for pair in item.bounds]}
    if isinstance(item, PotentialControl):
        values = _pack_attributes(item, ("low", "high", "initial", "final"))
        parts = getattr(item.energy, "parts", [item.energy])
        return {"type": name, **values, "energy": [_controlled_to_table(each) for each in parts]}
    return {"type": name} | _pack_attributes(item, _constructor_parameters(type(item)))


def _controlled_to_table(energy: Any) -> dict[str, Any]:
    """Return the table of a `Controlled` part, without the arguments that λ replaces."""
    found = [*terms(energy.part)] if isinstance(energy, Controlled) else []
    if len(found) != 1:
        raise ValueError("a task file can only hold an energy of single, built-in parts")
    table = _part_to_table(*found[0])
    for name in {*energy.control} - {"factor"}:
        del table[name]
    return table | {"control": [*energy.control]}


def _pack_attributes(item: Any, names: Iterable[str]) -> dict[str, Any]:
    """Return the attributes `names` of `item` as plain data, leaving out any that are None."""
    values = {key: getattr(item, key, None) for key in names}
    return {key: pack(value) for key, value in values.items() if value is not None}


def _check_version(data: Mapping[str, Any]) -> None:
    """Raise ValueError if the data has a newer format version than this release can read.

    Call this before checking the keys, since a newer file may have keys that are unknown here.
    """
    for key, version in data.items():
        if keys.match(key, ["format_version"]) and checks.count(key, version) > FORMAT_VERSION:
            raise ValueError(
                f"format_version is {short_repr(version)}, but this apic-gym reads up to "
                f"{FORMAT_VERSION}: upgrade apic-gym"
            )


def _build_labels(table: Any) -> Labels:
    if not isinstance(table, Mapping):
        raise ValueError(f"labels must be a [labels] table, but is {short_repr(table)}")
    with error_context("labels"):
        return Labels(**_normalise_subtable(table, _constructor_parameters(Labels)))


def _normalise_subtable(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Return a sub-table of a task file with each key spelled as in `known`.

    In TOML, a top-level key that is written below a [table] header becomes part of that table. This
    mistake gets an error message of its own.
    """
    for key in table:
        if not keys.match(key, known) and keys.match(key, _KEYS):
            raise ValueError(f"{key} belongs to the task: move it above the first [table]")
    return keys.normalise_keys(table, known)


def _start_dimension(start: Any) -> int | None:
    """Return the number of coordinates of each particle in `start`, or None if it is unknown."""
    if callable(start):
        return getattr(start, "shape", [None])[-1]
    return checks.array("start", start, (2,)).shape[1]


def _is_tables(value: Any) -> bool:
    """Return whether `value` is a table, or a list that begins with a table."""
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, Mapping)


def _build_from_table(
    name: str, value: Any, types: Mapping[str, type], context: _FileContext
) -> Any:
    if not _is_tables(value):
        raise ValueError(f"{name} must be a [{name}] table with a type, but is {short_repr(value)}")
    return _build_single(name, value, types, context)


def _build_start(value: Any, folder: Path) -> Any:
    """Convert the `start` entry to a distribution or to positions, reading any XYZ file."""
    value = _unwrap_file_table(value)
    if not isinstance(value, str | os.PathLike):
        return _build_single("start", value, STARTS, _FileContext(folder))
    with error_context("start"):
        return checked_positions("it", keys.find_file(folder, os.fspath(value)))


def _unwrap_file_table(value: Any) -> Any:
    """Return the path from a table whose only key is `file`. Return any other value unchanged."""
    table = value[0] if isinstance(value, list) and len(value) == 1 else value
    if isinstance(table, Mapping) and [keys.match(key, ["file"]) for key in table] == ["file"]:
        return next(iter(table.values()))
    return value


def _build_single(name: str, value: Any, types: Mapping[str, type], context: _FileContext) -> Any:
    """Build the one object that a task file gives for the key `name`, such as "start".

    A TOML table, written as [name] or as a single [[name]], is built as the class in `types` that
    its `type` names. Any other value, such as a list of positions, is returned unchanged, after
    checking that it holds no booleans.
    """
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], Mapping):
        value = value[0]
    with error_context(name):
        if isinstance(value, Mapping):
            return _build(value, types, context)
        return _reject_booleans(value)


def _build_sum(name: str, value: Any, context: _FileContext) -> Part:
    """Build the sum of the terms that a task file lists under `name`, such as "potential".

    A single term is returned as it is, without a `Sum` around it.
    """
    parts = _build_each(name, value, lambda table: _build(table, PARTS, context))
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))


def _build_energy(value: Any, context: _FileContext) -> Any:
    """Build the energy of a `PotentialControl`, from parts whose tables have the key `control`."""

    def build(table: Mapping[str, Any]) -> Controlled:
        own = {key: value for key, value in table.items() if not keys.match(key, ["control"])}
        part = _build(own, PARTS, context)
        names: Any = next((table[key] for key in table.keys() - own.keys()), [])
        known = [*Term(1.0, part).core._controllable, "factor"]
        if not names:
            raise ValueError(f"control must name what λ sets: choose from {', '.join(known)}")
        names = [keys.choose("control", name, known) for name in np.ravel(names).tolist()]
        for key in own:
            if keys.match(key, {*names} - {"factor"}):
                raise ValueError(f"{key} is controlled: leave it out, and set initial and final")
        return Controlled(part, *names)

    parts = _build_each("actuator.energy", value, build)
    if not parts:
        raise ValueError("energy is empty: give an [[actuator.energy]] table")
    return sum(parts[1:], parts[0])


def _build_each(name: str, value: Any, build: Callable[[Mapping[str, Any]], Any]) -> list[Any]:
    """Build an object from each table in `value`, which is one TOML table or a list of them."""
    tables = [value] if isinstance(value, Mapping) else value
    if not isinstance(tables, list) or not all(isinstance(t, Mapping) for t in tables):
        raise ValueError(f"{name} must be made of [[{name}]] tables, but is {short_repr(value)}")
    limits.check(f"parts in {name}", len(tables), limits.PARTS, "give one part many centres")
    parts = []
    for number, table in enumerate(tables, 1):
        with error_context(name if len(tables) == 1 else f"{name} {number}"):
            parts.append(build(table))
    return parts


def _build(table: Mapping[str, Any], types: Mapping[str, type], context: _FileContext) -> Any:
    """Construct the part, start distribution or space that a table describes.

    The table's `type` selects a class from `types`, and its other keys are arguments of that class.
    A part (a term of a potential, a cost or the like) may have further keys. `factor` scales the
    part. The keys of a modifier wrap the part, to make it depend on time (`times`, `factors`,
    `shifts`) or to restrict it to some `particles` or `axes`.
    """
    kind = next((value for key, value in table.items() if keys.match(key, ["type"])), None)
    if kind is None:
        raise ValueError(f"type is missing: choose from {', '.join(types)}")
    cls = types[keys.choose("type", kind, types)]
    parameters, file_argument = _constructor_parameters(cls), _FILE_ARGUMENTS.get(cls, "")
    known = [*parameters, "type"]
    if file_argument:
        known.append("file")
    if types is PARTS:
        known += ["factor", *_MODIFIER_KEYS]
    arguments = _normalise_subtable(table, known)
    del arguments["type"]
    if cls is PotentialControl and "energy" in arguments:
        arguments["energy"] = _build_energy(arguments["energy"], context)
    boolean_keys = {
        key for key, parameter in parameters.items() if "bool" in str(parameter.annotation)
    }
    for key in arguments.keys() - {"file", *boolean_keys}:
        with error_context(key):
            value = _unwrap_file_table(arguments[key]) if key == file_argument else arguments[key]
            arguments[key] = _reject_booleans(unpack(value))
    if file_argument:
        _locate_file(arguments, file_argument, context)
    factor = checks.number("factor", arguments.pop("factor", 1.0))
    modifiers = {
        modifier: {key: arguments.pop(key) for key in names if key in arguments}
        for modifier, names in _MODIFIERS.items()
    }
    _check_required(cls, arguments)
    if isinstance(n := arguments.get("n_particles"), int):
        limits.check("particles (n_particles)", n, limits.PARTICLES, "use fewer")
    item = cls(**arguments)
    for modifier, given in modifiers.items():
        if given:
            _check_required(modifier, {"part": item, **given})
            item = modifier(item, **given)
    return item if factor == 1 else factor * item


def _locate_file(arguments: dict[str, Any], name: str, context: _FileContext) -> None:
    """Replace the `file` key in `arguments` by a `GridFile` under the constructor argument `name`.

    `name` is the argument that takes an array or a path, such as "heights". Exactly one of `file`
    and `name` must be given, and an array is left as it is. `arguments` is changed in place. The
    `GridFile` holds the path, and the number of dimensions that the task expects of the grid, which
    helps to identify the file's columns.
    """
    if ("file" in arguments) == (name in arguments):
        raise ValueError(f"give either file or {name}")
    source = arguments.get("file", arguments.get(name))
    if "file" in arguments or isinstance(source, str):
        # Either key lists the coordinates that the grid spans. By default, it spans all of them.
        axes = arguments.get("along", arguments.get("axes"))
        expected = context.dimension if axes is None else np.size(axes)
        # A mobility may depend on only some coordinates, so only `along` gives its dimension.
        is_dimension_known = name == "heights" or "along" in arguments
        arguments[name] = GridFile(
            keys.find_file(context.folder, source), expected if is_dimension_known else None
        )
    arguments.pop("file", None)


def _reject_booleans(value: Any, depth: int = 0) -> Any:
    """Return `value` unchanged, after checking that its nested lists contain no booleans.

    NumPy would silently convert true and false to 1 and 0. The depth of nesting is checked too.
    """
    limits.check("levels of nesting", depth, limits.NESTING, "remove some brackets")
    for item in value if isinstance(value, list) else ():
        if isinstance(item, bool):
            raise ValueError("it must hold numbers, but holds true or false")
        if isinstance(item, list):
            _reject_booleans(item, depth + 1)
    return value


def _constructor_parameters(cls: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters of a class's constructor by name, without `self`."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])


def _check_required(cls: type, arguments: Mapping[str, Any]) -> None:
    """Raise ValueError if `arguments` lacks a required argument of the constructor of `cls`."""
    needed = [name for name, p in _constructor_parameters(cls).items() if p.default is p.empty]
    if missing := [name for name in needed if name not in arguments]:
        raise ValueError(f"{', '.join(missing)} must be given")
