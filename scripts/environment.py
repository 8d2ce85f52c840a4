"""Create the checkout's .venv with the tested package versions, unless it is up to date.

Usage: python scripts/environment.py EXTRA, where EXTRA is the pip extra to install. This script
needs only the standard library.
"""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
CONSTRAINTS = ROOT / "scripts" / "constraints.txt"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def fingerprint() -> str:
    """Return a hash that changes when the requirements change or the checkout moves."""
    texts = (CONSTRAINTS.read_bytes(), (ROOT / "pyproject.toml").read_bytes(), os.fsencode(ROOT))
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


def is_ready(extra: str) -> bool:
    """Return whether .venv has an up-to-date installation of `extra`, or of `dev`, which has all.

    `build` writes its stamp file last, so a half-built environment does not count as ready.
    """
    stamps = (VENV / f"ready-{name}" for name in (extra, "dev"))
    return PYTHON.exists() and any(s.exists() and s.read_text() == fingerprint() for s in stamps)


def pip(*arguments: str, quiet: bool = False) -> "subprocess.CompletedProcess[str]":
    """Run the environment's pip. Its output goes to stderr, to keep the command's stdout clean."""
    return subprocess.run(
        [str(PYTHON), "-m", "pip", "--disable-pip-version-check", *arguments],
        cwd=ROOT,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if quiet else sys.stderr,
        stderr=subprocess.DEVNULL if quiet else None,
    )


def prefer_cpu_torch() -> None:
    """Install torch's CPU build if available. On Linux, PyPI's build brings gigabytes of CUDA."""
    if sys.platform != "linux" or pip("show", "torch", quiet=True).returncode == 0:
        return
    pin = next(line for line in CONSTRAINTS.read_text().split() if line.startswith("torch=="))
    install = ("install", "--no-deps", f"{pin}+cpu")
    if pip(*install, quiet=True).returncode == 0:
        return
    # If pip is configured to use a store of wheels, respect that and contact no other index.
    if re.search(r"\.(find-links|no-index)=", pip("config", "list", quiet=True).stdout):
        return
    if pip(*install, "--index-url", CPU_INDEX, "--retries", "0", "--timeout", "10").returncode:
        print("No CPU build of torch is in reach, so pip takes the usual one.", file=sys.stderr)


def build(extra: str) -> None:
    """Install the package into .venv, which is recreated only if its Python or pip is broken."""
    print(f"Setting up {VENV}. The first time takes a few minutes.", file=sys.stderr)
    stamp = fingerprint()
    if not PYTHON.exists() or pip("--version", quiet=True).returncode:
        made = subprocess.run([sys.executable, "-m", "venv", "--clear", str(VENV)], stdout=2)
        if made.returncode:
            sys.exit("error: Python could not make .venv. On Debian, install python3-venv.")
    for old in VENV.glob("ready-*"):
        old.unlink()
    prefer_cpu_torch()
    if pip("install", "-c", "scripts/constraints.txt", "-e", f".[{extra}]").returncode:
        sys.exit("error: pip failed, as shown above. Run the command again to carry on.")
    (VENV / f"ready-{extra}").write_text(stamp)


def main(extra: str) -> None:
    """Build .venv if necessary. A file lock makes a second command wait for the first."""
    import fcntl

    if is_ready(extra):
        return
    with CONSTRAINTS.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_ready(extra):
            build(extra)


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except KeyboardInterrupt:
        sys.exit("Set-up was interrupted. Run the command again to carry on.")
