"""Finding a task by name or path."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from apic_gym._files import schema
from apic_gym._presets import PRESETS, preset_path
from apic_gym._task import Task

TaskSource: TypeAlias = Task | str | os.PathLike[str] | Mapping[str, Any]


def load_task(source: TaskSource = "default", /, **overrides: Any) -> Task:
    """Return a preset or the task in a TOML file, with some of its arguments overridden."""
    if isinstance(source, Task):
        return source.replace(**overrides) if overrides else source
    if not isinstance(source, Mapping):
        path = preset_path(str(source)) if source in PRESETS else Path(source)
        source = tomllib.loads(path.read_text(encoding="utf-8"))
    return Task(**schema.from_data(source)).replace(**overrides)
