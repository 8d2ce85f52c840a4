"""What tells one state of the code from another, so that no correction leaves a stale result."""

import functools
import hashlib
from pathlib import Path

import apic_gym


@functools.cache
def source_digest() -> str:
    """Changes with any line of either package, and is the same on every machine."""
    digest = hashlib.sha256()
    for package in Path(apic_gym.__file__).parent, Path(__file__).parent.parent:
        files = {file.relative_to(package).as_posix(): file for file in package.rglob("*.py")}
        for name in sorted(files):
            text = files[name].read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()[:20]
