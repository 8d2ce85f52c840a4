"""Scores where each episode has a landscape, and so an optimum, of its own."""

import gymnasium as gym
import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import evaluate, make_policy, rollout
from apic_baselines._cli import main
from bound import lower_bound
from transfer import Line

NUMBERS = {"diffusion": 0.02, "horizon": 0.5, "dt": 0.01}
TASK = ag.Task(
    potential=ag.PinnedWells([1, 2], [-0.06, 0.06], 0.02),
    terminal_cost=ag.Only(ag.Target(0.5, 3.0), [0]),
    start=ag.UniformStart([[-0.5], [0.0], [0.0]], [0.0, 1.0, 1.0]),
    driven=[[True], [False], [False]],
    **NUMBERS,
)


def idle(obs):
    return np.zeros(1)


def met(task, episodes, **options):
    return [x[1:].tobytes() for x in rollout(idle, task, episodes, **options).positions[:, 0]]


def test_scoring_cycles_through_landscapes_held_out_from_training():
    few, held_out = TASK.replace(landscapes=5), met(TASK, 40)
    assert len(set(held_out)) == 32 and held_out[32:] == held_out[:8]
    assert met(few, 40) == held_out == met(few, 40, wrappers=[gym.Wrapper])
    assert met(TASK, 39, seed=1) == held_out[1:]
    obs = gym.make_vec("RandomLandscapes-v0", 128, task=few).reset(seed=0)[0]
    trained_on = {row[1:-1].tobytes() for row in obs}
    assert trained_on == set(met(few, 10, seen=True))
    assert not trained_on & set(held_out)


@pytest.mark.slow
def test_each_episode_is_compared_with_its_own_optimum():
    score = evaluate(make_policy("guide", TASK), TASK, 4)
    for x, found in zip(rollout(idle, TASK, 4).positions[:, 0], score.optima, strict=True):

        def potential(y, xp, well=float(x[1, 0]), hill=float(x[2, 0])):
            shape = xp.exp(-((y - hill) ** 2) / 0.04) - xp.exp(-((y - well) ** 2) / 0.04)
            return 0.06 / (0.04 * np.pi) ** 0.5 * shape

        line = Line(potential, lambda y, xp: 3 * (y - 0.5) ** 2, start=-0.5)
        # The best policy costs a little more than the bound.
        assert 1 < found / line.optimum(**NUMBERS) < 1.01
    assert score.regret.value == pytest.approx(score.mean / score.optima.mean())


@pytest.mark.slow
def test_the_expert_reaches_the_optimum_of_each_landscape_and_lq_does_not():
    best = lower_bound(TASK)
    expert, naive = (
        evaluate(make_policy(name, TASK), TASK, 32, optimum=best) for name in ("apic", "lq")
    )
    assert best.reliable and best.value == pytest.approx(expert.optima.mean())
    assert 0.99 < expert.regret.low < expert.regret.high < 1.03 < naive.regret.low


@pytest.mark.parametrize("task", [TASK, "double-well"])
def test_only_a_limited_task_has_seen_landscapes(task):
    with pytest.raises(ValueError, match="seen=True"):
        evaluate(idle, task, 2, seen=True)


def test_no_one_protocol_suits_all_landscapes(tmp_path, capsys):
    assert main(["solve", "random-landscapes", "--out", str(tmp_path)]) == 1
    assert "fixed_landscape" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("command", ["render lq --frames 2 --out a.gif", "train ppo --steps 1"])
def test_a_command_takes_the_preset(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*command.split(), "--task", "random-landscapes"]) == 0
    assert list(tmp_path.iterdir())
