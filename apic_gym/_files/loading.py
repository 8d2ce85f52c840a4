"""Finding a task by name or path."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from apic_gym._files import keys, schema, toml
from apic_gym._files.messages import quoted, suggestion, within
from apic_gym._presets import PRESETS, preset_path
from apic_gym._task import Task

TaskSource: TypeAlias = Task | str | os.PathLike[str] | Mapping[str, Any]

_NAMES = {alias: name for name, env_id in PRESETS.items() for alias in (name, env_id)}


def load_task(source: TaskSource = "default", /, **overrides: Any) -> Task:
    """Return a preset or the task in a TOML file, with some of its arguments overridden.

    Args:
        source: a preset's name or Gymnasium id, the path of a task file, a mapping laid out as
            such a file is, or a `Task`.
        overrides: arguments of `Task`. They apply before the task is checked.

    Raises:
        FileNotFoundError: if there is no such preset or file.
        ValueError: if the task is unsound. The message names the file, and the key or line.
    """
    for name in overrides.keys() - schema.ARGUMENTS:
        raise TypeError(f"a task has no {name!r}: {suggestion(name, schema.ARGUMENTS)}")
    if isinstance(source, Task):
        return source.replace(**overrides) if overrides else source
    if isinstance(source, Mapping):
        return Task(**schema.from_data(source, overrides=overrides))
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"task must be a Task, a preset's name or a path, but is {quoted(source)}")
    with within(os.fspath(source) or "''"):
        path = _locate(source)
        return Task(**schema.from_data(toml.read(path), path.resolve().parent, overrides))


def _locate(source: str | os.PathLike[str]) -> Path:
    if isinstance(source, str) and source in PRESETS:
        return preset_path(source)
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own raises on "~draft.toml")
    if not path.is_file() and (alias := keys.match(source, _NAMES)):
        return preset_path(_NAMES[alias])
    if path.exists() and os.fspath(source):
        return path
    nearby = [str(other) for other in path.parent.glob("*.toml")]
    hint = suggestion(str(path), [*PRESETS, *sorted(nearby)[:20]])
    raise FileNotFoundError(f"there is no such preset or file: {hint}")
