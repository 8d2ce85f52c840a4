"""Hashes of the source code and of tasks, which identify what a stored result came from."""

import functools
import hashlib
import json
from pathlib import Path

import apic_gym
from apic_gym._interface import task_files


@functools.cache
def source_digest() -> str:
    """Return a hash of both packages' Python and JSON files, the same on every machine."""
    digest = hashlib.sha256()
    for package in Path(apic_gym.__file__).parent, Path(__file__).parent.parent:
        paths = (path for path in package.rglob("*") if path.suffix in (".py", ".json"))
        files = {path.relative_to(package).as_posix(): path for path in paths}
        for name in sorted(files):
            text = files[name].read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()[:20]


def task_digest(task: apic_gym.Task) -> str | None:
    """Return a hash of everything in `task` but its labels, and how it states its friction.

    The result is None if the task cannot be serialised, because it holds a plain Python function.
    """
    try:
        data = task_files.to_data(task.replace(labels=None, kT=None))
    except ValueError:
        return None
    del data["format_version"]
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]
