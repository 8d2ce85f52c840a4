"""Loading a task from a preset's name, a Gymnasium id, a task file or a mapping."""

import importlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from apic_gym._core.task import ARGUMENTS, Task
from apic_gym._files import keys, schema, toml
from apic_gym._io.messages import error_context, short_repr, suggestion
from apic_gym._presets import ENTRY_POINT, PRESETS, preset_path

TaskSource: TypeAlias = Task | str | os.PathLike[str] | Mapping[str, Any] | EnvSpec

_GYM_ID = re.compile(r"((?P<module>\w+(\.\w+)*):)?(?P<id>[\w./-]+)")
_PRESET_ALIASES = {alias: name for name, env_id in PRESETS.items() for alias in (name, env_id)}


def load_task(source: TaskSource = "default", /, **overrides: Any) -> Task:
    """Return a preset or the task in a TOML file, with some of its arguments overridden.

    Args:
        source: a preset's name, a Gymnasium id or spec, the path of a task file, a mapping laid
            out as such a file is, or a `Task`. The arguments of an id or a spec that belong to the
            env, such as `action_repeat`, are ignored.
        overrides: arguments of `Task`. They apply before the task is checked.

    Raises:
        FileNotFoundError: if there is no such preset or file.
        ValueError: if the task is invalid. The message names the file, and the key or line.
    """
    for name in overrides.keys() - ARGUMENTS:
        # The message copies Python's wording, because TorchRL looks for that wording before it
        # tries again without its `frameskip` argument.
        hint = suggestion(name, ARGUMENTS)
        raise TypeError(f"a task got an unexpected keyword argument {name!r}: {hint}")
    if isinstance(source, Task):
        return source.replace(**overrides) if overrides else source
    if isinstance(source, Mapping):
        return Task(**schema.from_data(source, overrides=overrides))
    if isinstance(source, EnvSpec):
        with error_context(source.id):
            return _load_from_spec(source, overrides)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"task must be a Task, a preset's name or a path, but is {short_repr(source)}"
        )
    with error_context(os.fspath(source) or "''"):
        if (spec := _registered_spec(source)) is not None:
            return _load_from_spec(spec, overrides)
        path = _find_task_file(source)
        return Task(**schema.from_data(toml.read(path), path.resolve().parent, overrides))


def file_omits(source: str, key: str) -> bool:
    """Return whether `source` is a user's task file that does not set the top-level `key`."""
    path = _expand_home(source)
    is_file = source not in PRESETS and path.is_file()
    return is_file and not any(keys.match(word, [key]) for word in toml.read(path))


def _registered_spec(source: str | os.PathLike[str]) -> EnvSpec | None:
    """Return the spec that is registered under the Gymnasium id `source`.

    The id may begin with `module:`, and that module is then imported first. The result is None if
    `source` is a preset's name, an existing path, or not a registered id.
    """
    found = _GYM_ID.fullmatch(source) if isinstance(source, str) else None
    if found is None or source in PRESETS or Path(source).exists():
        return None
    if found["module"]:
        try:
            importlib.import_module(found["module"])
        except ImportError as error:
            raise ValueError(f"cannot import {found['module']}: {error}") from error
    return gym.registry.get(found["id"])


def _load_from_spec(spec: EnvSpec, overrides: dict[str, Any]) -> Task:
    """Return the task of the envs that `spec` makes, with `overrides` applied.

    Raises ValueError if the spec makes any other class of env than `ActiveParticlesEnv`.
    """
    if spec.entry_point != ENTRY_POINT and not _is_our_env(spec.entry_point):
        raise ValueError("it is no environment of apic-gym: `apic tasks` lists those")
    arguments = {key: value for key, value in spec.kwargs.items() if key in ARGUMENTS}
    return load_task(spec.kwargs.get("task", "default"), **arguments | overrides)


def _is_our_env(entry_point: Any) -> bool:
    """Return whether a Gymnasium entry point is the class `ActiveParticlesEnv` itself.

    A subclass does not count, since it may change the dynamics or the rewards.
    """
    module, name = (getattr(entry_point, key, "") for key in ("__module__", "__name__"))
    return f"{module.partition('.')[0]}:{name}" == ENTRY_POINT


def _expand_home(source: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own raises on "~draft.toml")


def _find_task_file(source: str | os.PathLike[str]) -> Path:
    """Return the path of the task file that `source` names, or raise FileNotFoundError.

    A preset's exact name takes precedence over a file of that name. A file takes precedence over
    other spellings of a preset's name or id, such as "double_well" for "double-well".
    """
    if isinstance(source, str) and source in PRESETS:
        return preset_path(source)
    path = _expand_home(source)
    if not path.is_file() and (alias := keys.match(source, _PRESET_ALIASES)):
        return preset_path(_PRESET_ALIASES[alias])
    if path.exists() and os.fspath(source):
        return path
    nearby = [str(other) for other in path.parent.glob("*.toml")]
    hint = suggestion(str(path), [*PRESETS, *sorted(nearby)[:20]])
    raise FileNotFoundError(f"there is no such preset or file: {hint}")
