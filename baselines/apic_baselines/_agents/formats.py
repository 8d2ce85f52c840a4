"""Helpers for saved agents and results: format versions, library versions and JSON output."""

import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apic_gym._interface import files

_LIBRARIES = (
    "apic-gym",
    "gymnasium",
    "jax",
    "numpy",
    "optax",
    "sbx-rl",
    "stable-baselines3",
    "torch",
)


def check_version(data: Mapping[str, Any], newest: int) -> None:
    """Raise ValueError unless `data["format_version"]` is an integer from 1 to `newest`."""
    found = data["format_version"]
    if type(found) is not int or not 1 <= found <= newest:
        raise ValueError(
            f"it has format version {found!r}, and this release reads up to {newest}: "
            "upgrade apic-gym"
        )


def library_versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries that results depend on."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        for found in importlib.metadata.distributions(name=name):
            versions.setdefault(name, found.version)
    return versions


def processor_name() -> str:
    """Return the model of this machine's processor, on which timings and rounding depend."""
    about = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return model[1] if model else platform.processor()


def write_json(path: str | os.PathLike[str], data: Any) -> None:
    """Write strict JSON atomically, with null for any number that is not finite."""
    strict = json.loads(json.dumps(data), parse_constant=lambda _: None)
    files.write_text(path, json.dumps(strict, indent=1, ensure_ascii=False) + "\n")
