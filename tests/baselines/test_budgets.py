"""Absurd counts are refused before any work, by the commands and by the library."""

from pathlib import Path

import pytest

from apic_baselines import evaluate, make_policy, optimal_cost, rollout, train
from apic_baselines._cli import main
from apic_gym._core import checks


@pytest.fixture(autouse=True)
def small_machine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(checks, "memory_bytes", lambda: 10**6)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("benchmark --agents zero --tasks default --seeds 2e5", "200,000 jobs"),
        ("benchmark --agents zero --episodes 1e5", "100,000 episodes cannot fit"),
        ("benchmark --agents ppo --steps 1e+15", "steps of training"),
        ("evaluate zero --episodes 1e5", "100,000 episodes cannot fit"),
        ("evaluate zero --effort 1e999", "effort is over the limit"),
        ("compare --episodes 1e5", "100,000 episodes cannot fit"),
        ("train --steps 1e12", "steps of training"),
        ("solve default --effort 1e9", "effort is over the limit"),
        ("render zero --frames 3e6 --out a.gif", "3,000,000 frames"),
        ("dataset --policy zero --episodes 1e15", "GB free"),
        ("play --seconds 1e999", "seconds, over the limit"),
    ],
)
def test_a_command_refuses_in_one_line_and_writes_nothing(command, cause, capsys):
    assert main(command.split()) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_more_workers_than_fit_in_memory_are_refused(capsys):
    assert main(["benchmark", "--agents", "zero", "--tasks", "default", "--workers", "1e9"]) == 1
    assert "4 workers cannot fit" in capsys.readouterr().err  # No more start than there are jobs.


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: evaluate(make_policy("zero", "default"), "default", 10**5), "use fewer episodes"),
        (lambda: rollout(make_policy("zero", "default"), "default", 1000), "record fewer"),
        (lambda: train("bc", "default", steps=10**5), "give bc fewer steps"),
        (lambda: make_policy("mppi", "default", n_paths=10**8), "use fewer paths"),
        (lambda: optimal_cost("default", effort=1e9), "effort is over the limit"),
    ],
)
def test_the_library_refuses_with_a_remedy(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
