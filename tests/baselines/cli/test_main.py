"""What all commands share: one-line errors and exit statuses."""

import subprocess
import sys

import pytest

import apic_gym
from apic_baselines._cli import COMMANDS, main, tasks


def exit_status(*argv):
    with pytest.raises(SystemExit) as caught:
        main(argv)
    return caught.value.code


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command, capsys):
    assert exit_status(command, "--help") == 0
    assert capsys.readouterr().out.startswith(f"usage: apic {command}")


def test_the_bare_command_lists_the_commands(capsys):
    assert exit_status() == 0
    assert COMMANDS.keys() <= set(capsys.readouterr().out.split())


def test_the_version_is_printed(capsys):
    assert exit_status("--version") == 0
    assert capsys.readouterr().out == f"apic-gym {apic_gym.__version__}\n"


@pytest.mark.parametrize("argv", [["slove"], ["solve"], ["solve", "default", "--episodes", "0"]])
def test_wrong_usage_is_one_line(argv, capsys):
    assert exit_status(*argv) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (ValueError("two\nlines \x1b[2J"), 1, "apic: error: two lines ?[2J\n"),
        (MemoryError(), 1, "apic: error: MemoryError\n"),
        (KeyboardInterrupt(), 130, "apic: interrupted\n"),
    ],
)
def test_a_failure_is_one_line(error, status, line, monkeypatch, capsys):
    def fail(arguments):
        raise error

    monkeypatch.setattr(tasks, "run", fail)
    monkeypatch.delenv("APIC_DEBUG", raising=False)
    assert main(["tasks"]) == status
    assert capsys.readouterr() == ("", line)


def test_help_and_mistakes_answer_without_jax():
    code = """
import contextlib, sys
from apic_baselines._cli import COMMANDS, main
for argv in [], ["slove"], *([name, flag] for name in COMMANDS for flag in ("-h", "--mistyped")):
    with contextlib.suppress(SystemExit):
        raise RuntimeError(main(argv))
import gymnasium
assert gymnasium.spec("ActiveParticles-v0") and "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
