"""Progress is a bar on a terminal, and plain lines in a pipe or a log."""

import io
import queue
import sys

from apic_gym._io import progress
from apic_gym._io.progress import Progress


def test_a_log_gets_lines_while_the_work_is_silent(monkeypatch):
    lines = queue.SimpleQueue()
    monkeypatch.setattr(progress, "_LINE_SECONDS", (0.01, 0.01))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(sys.stderr, "write", lines.put)
    with Progress("training", True, 2000) as outer, Progress("compiling", True):
        outer.update(500)
        outer.note("cost 3")
        while "cost 3" not in (line := lines.get(timeout=100)):
            pass
    assert line.startswith("training [") and line.endswith("]\n")
    assert "left]: 500 of 2,000 steps, cost 3; compiling [" in line


def test_a_log_gets_progress_by_default_only_within_a_command(capsys):
    with Progress("library"):
        pass
    with progress.shown_by_default():
        with Progress("hidden", False):
            pass
        with Progress("command"):
            pass
    output, errors = capsys.readouterr()
    assert output == "" and [line.split()[0] for line in errors.splitlines()] == ["command"]


def test_a_terminal_gets_a_bar_that_is_redrawn_in_place(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress("video", total=3, unit="frame", keep=True) as bar:
        assert list(bar.each("abc")) == ["a", "b", "c"]
    assert "\rvideo: 100%" in sys.stderr.getvalue()
