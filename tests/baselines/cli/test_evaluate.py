from pathlib import Path

import pytest

from apic_baselines import Optimum, evaluate, load_agent, train
from apic_baselines._cli import main
from apic_baselines._optimum import api

FREE = str(Path(__file__).parents[1] / "agents" / "free.toml")
SMALL = ["evaluate", "--task", FREE, "--episodes", "16"]
MINE = """
import gymnasium as gym

def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 2)

def make(task, seed):
    return lambda frames: -frames[1, :-1] / 2
"""


def rows(capsys):
    return {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}


def test_agents_and_controllers_are_scored_and_nothing_is_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    train("diffsim", FREE, steps=1).save("mine.npz")
    assert main([*SMALL, "mine.npz", "guide"]) == 0
    found = rows(capsys)
    assert str(evaluate(load_agent("mine.npz"), FREE, 16).regret) in found["mine"]
    assert " 1.0" in found["guide"]
    assert [path.name for path in tmp_path.iterdir()] == ["mine.npz"]


def test_a_wrapper_applies_to_the_agents_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("stacking.py").write_text(MINE)
    assert main([*SMALL, "stacking:make", "lq", "--wrapper", "stacking:stacked"]) == 0
    assert (
        str(evaluate(lambda obs: -obs[:-1] / 2, FREE, 16).regret) in rows(capsys)["stacking:make"]
    )


@pytest.mark.filterwarnings("always")
def test_one_policy_below_the_bound_withdraws_it_for_all(monkeypatch, capsys):
    monkeypatch.setattr(api, "optimal_cost", lambda *_, **__: Optimum(5.0, 0.0, True, "given"))
    assert main([*SMALL, "lq", "zero"]) == 0
    found = rows(capsys)
    assert "disproves" in found["lq"] and "unreliable" in found["zero"]
    assert "NOT RELIABLE: lq costs" in found["The"]
    assert "×" not in "".join(found.values())


def test_nothing_to_score_is_an_error(capsys):
    assert main(["evaluate"]) == 1
    assert "nothing to score" in capsys.readouterr().err


def test_a_controller_that_declines_says_so_in_one_line_without_a_table(capsys):
    assert main(["evaluate", "apic", "--task", "zermelo"]) == 1
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and "use optimal" in printed.err
