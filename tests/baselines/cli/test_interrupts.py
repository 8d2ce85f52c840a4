"""Ctrl-C ends a command with status 130, and leaves no scratch file or process behind."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

_TIMEOUT = 200  # Seconds. It only keeps a failing test from hanging.
# Tests started as a background job inherit an ignored SIGINT, so restore it as a terminal has it.
APIC = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
{before}
runpy.run_module("apic_baselines", run_name="__main__")
"""
# Agents that never return. Each first makes the file `ready`.
AGENTS = """
import gc, pathlib, time
import jax

def stall():
    pathlib.Path("ready").touch()
    time.sleep(1000)

def sleeping(task, seed):
    stall()

def in_compiled_code(task, seed):
    def forever(x):
        jax.debug.callback(lambda: pathlib.Path("ready").touch(), ordered=True)
        return jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)
    jax.jit(forever)(0.0).block_until_ready()

def in_the_garbage_collector(task, seed):
    gc.callbacks.append(lambda *details: stall())
    gc.collect()

def catching_everything(task, seed):
    while True:
        try:
            stall()
        except BaseException:
            pass
"""
PRESS_ON_IMPORT = """
import sys
class Press:
    def find_spec(self, name, *details):
        if name == {module!r}:
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Press())
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent.parent / "agents" / "free.toml", tmp_path)
    Path("agents.py").write_text(AGENTS)
    Path("tmp").mkdir()


@contextlib.contextmanager
def start_command(command, before=""):
    """Start the command in its own process group, as a shell does, and yield the process."""
    places = {"TMPDIR": str(Path("tmp").resolve()), "MINARI_DATASETS_PATH": "datasets"}
    with subprocess.Popen(
        [sys.executable, "-c", APIC.format(before=before), *command.split()],
        env=os.environ | places,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def interrupt_command(command, marker):
    """Run a command, and press Ctrl-C once a path matches the glob pattern `marker`.

    Returns the command's standard error and its child processes.
    """
    with start_command(command) as process:
        deadline = time.monotonic() + _TIMEOUT
        while not any(Path().glob(marker)):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=_TIMEOUT)[1]  # Children hold this pipe open too.
    assert process.returncode == 130
    assert errors.endswith("apic: interrupted\n") and "Traceback" not in errors
    return errors, children


@pytest.mark.parametrize("module", ["numpy", "tqdm", "jax"])
def test_a_press_during_start_up_ends_the_command_quietly(module):
    with start_command("solve free.toml", PRESS_ON_IMPORT.format(module=module)) as process:
        output, errors = process.communicate(timeout=_TIMEOUT)
    assert (process.returncode, output) == (130, "")
    assert "Traceback" not in errors


@pytest.mark.parametrize(
    "agent",
    [
        "in_compiled_code",
        pytest.param("in_the_garbage_collector", marks=pytest.mark.slow),
        pytest.param("catching_everything", marks=pytest.mark.slow),
    ],
)
def test_a_press_ends_code_that_a_keyboard_interrupt_would_not(agent):
    interrupt_command(f"evaluate agents:{agent} --task free.toml", "ready")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "marker"),
    [
        ("solve default --effort 100 --out out", "out/*"),
        ("render zero --task free.toml --frames 1e5 --out out/a.gif", "out/.*"),
        ("render zero --task free.toml --frames 1e5 --out out/a.mp4", "out/.*"),
        ("dataset --task free.toml --policy zero --episodes 5e4", "datasets/.*/dataset/*"),
    ],
)
def test_unfinished_output_is_removed(command, marker):
    interrupt_command(command, marker)
    assert not list(Path(marker.split("/")[0]).iterdir())


@pytest.mark.slow
def test_a_benchmark_ends_its_workers_and_says_how_to_resume():
    command = "benchmark --agents agents:sleeping --tasks free.toml --seeds 4 --workers 2"
    errors, workers = interrupt_command(command, "ready")
    assert workers and not any(worker.is_running() for worker in workers)
    assert not list(Path("tmp").iterdir())
    assert "the same command resumes" in errors
