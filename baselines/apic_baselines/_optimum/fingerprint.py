"""Digests of the code and of tasks, so that a stored result is never taken for another's."""

import functools
import hashlib
import json
from pathlib import Path

import apic_gym
from apic_gym._interface.support import to_data


@functools.cache
def source_digest() -> str:
    """Changes with any line of code or data in either package, and is the same on every machine."""
    digest = hashlib.sha256()
    for package in Path(apic_gym.__file__).parent, Path(__file__).parent.parent:
        paths = (path for path in package.rglob("*") if path.suffix in (".py", ".json"))
        files = {path.relative_to(package).as_posix(): path for path in paths}
        for name in sorted(files):
            text = files[name].read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()[:20]


def task_digest(task: apic_gym.Task) -> str | None:
    """Changes with anything in a task but its labels. None if the task holds a plain function."""
    try:
        data = to_data(task.replace(labels=None))
    except ValueError:
        return None
    del data["format_version"]
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]
