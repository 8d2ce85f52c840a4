"""Whole runs of this command are in tests/baselines/benchmark/test_run.py."""

import socket

import pytest

from apic_baselines._apps.benchmark import executors
from apic_baselines._cli import main


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--agents", "PPO"], "give ppo"),
        (["--agents", "gone.zip"], "no agent file gone.zip"),
        (["--agents", "gone:make"], "cannot import the agent gone:make"),
        (["--tasks", "defualt"], "default"),
        (["--suite", "v1", "--steps", "9"], "a suite fixes its steps"),
        (["--suite", "v2", "--steps", "9"], "give --budget"),
        (["--suite", "v2", "--tasks", "ridges"], "suite v2 has no task ridges"),
        (["--suite", "v1", "--budget", "large"], "only the small budget"),
        (["--budget", "large"], "--budget is for a suite"),
        (["--agents", "zero", "--wrapper", "gone:wrap"], "--wrapper is for saved agents"),
        (["--agents", "gone.zip", "--wrapper", "gone:wrap"], "cannot import the wrapper"),
    ],
)
def test_bad_input_fails_in_one_line_before_any_work(
    arguments, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["benchmark", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        arguments = ["--agents", "zero", "--scheduler", address, "--out", str(tmp_path)]
        assert main(["benchmark", *arguments]) == 1
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err
