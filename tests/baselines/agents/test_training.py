import functools
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from gymnasium.utils import seeding

from apic_baselines import evaluate, load_agent, make_policy, train
from apic_gym import Target, Task

# F = aγ|x|²/(2(γ + aT)) + N·d·γ·D·ln(1 + aT/γ) with a = 8. No control costs nine times as much.
OPTIMUM = 8 * 2.5 / (2 * 9) + 4 * 0.005 * np.log(9)


@pytest.mark.parametrize(
    ("algorithm", "steps"),
    [("ppo", 10_000), ("sac", 5000), ("td3", 5000), ("bc", 160), ("diffsim", 16_000)],
)
@pytest.mark.slow
def test_every_algorithm_comes_near_the_closed_form(task, algorithm, steps):
    agent = train(algorithm, task, steps=steps)
    # No control costs nine times the optimum, so 1.15 closes 98% of the gap.
    assert 1 < evaluate(agent, task, optimum=OPTIMUM).regret.high < 1.15
    (first, before), (last, after) = agent.curve[0], agent.curve[-1]
    assert first == 0 and steps <= last < 1.2 * steps
    assert before > 7 * OPTIMUM and after < 1.15 * OPTIMUM


@pytest.mark.slow
def test_ppo_beats_lq_on_the_default_task_with_a_fraction_of_its_budget():
    agent = train("ppo", steps=100_000)
    assert evaluate(agent, "default").mean < evaluate(make_policy("lq"), "default").mean


def test_learning_does_not_depend_on_the_units(task):
    length, time, cost = 2.0**-10, 2.0**6, 2.0**-20
    rescaled = task.replace(
        start=np.asarray(task.start) * length,
        terminal_cost=Target(position=[0.0, 0.0], weight=4 * cost / length**2),
        diffusion=task.diffusion * length**2 / time,
        horizon=task.horizon * time,
        dt=task.dt * time,
        control_weight=cost * time / length**2,
        max_control=task.max_control * length / time,
    )
    plain, other = (np.array(train("ppo", t, steps=640).curve)[:, 1] for t in (task, rescaled))
    assert plain[-1] < plain[0] / 2
    np.testing.assert_allclose(other / cost, plain, rtol=0.02)


@pytest.mark.slow
def test_a_seed_decides_the_agent_and_global_state_is_left_alone(task, request):
    def state():
        numpy = np.random.get_state()[1].tolist()
        return random.getstate(), numpy, torch.get_rng_state().tolist(), torch.get_num_threads()

    # Training uses one thread, so start from another number to see that it is restored.
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    before = state()
    first, again, other = (train("td3", task, seed, steps=160) for seed in (2**40, 2**40, 0))
    assert first.curve == again.curve != other.curve
    assert state() == before


@pytest.mark.slow
def test_plain_functions_without_noise_train_in_double_precision():
    centre = np.array([[1.0]])
    with jax.enable_x64(True):
        task = Task(
            potential=lambda x: jnp.sum(x**4) / 20,
            terminal_cost=lambda x: 5 * jnp.sum((x - centre) ** 2),
            start=np.zeros((1, 1)),
            diffusion=0.0,
            horizon=1.0,
            dt=0.2,
        )
        assert evaluate(train("diffsim", task, steps=4000), task, 2).mean < 0.6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"algorithm": "dqn"}, "choose from ppo"), ({"steps": 0}, "steps"), ({"seed": -1}, "seed")],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        train(**{"algorithm": "diffsim"} | arguments)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*\[rl\]"):
        train("ppo")


@pytest.mark.parametrize("algorithm", ["ppo", "bc", "diffsim"])
def test_no_episode_of_training_is_one_that_is_scored(task, algorithm, monkeypatch):
    seeds, make = [], seeding.np_random
    monkeypatch.setattr(seeding, "np_random", lambda seed: seeds.append(seed) or make(seed))
    agent = train(algorithm, task, steps=20)
    assert seeds and all(seed % 2**32 >= 2**31 for seed in seeds)
    seeds.clear()
    evaluate(agent, task, 3, seed=2)
    assert [*dict.fromkeys(seeds)] == [2 * 2**32 + i for i in range(3)]


def test_an_agent_remembers_its_max_control(task, tmp_path):
    train("diffsim", task, steps=1).save(tmp_path / "agent.npz")
    with pytest.warns(RuntimeWarning, match="made for max_control = 4"):
        evaluate(load_agent(tmp_path / "agent.npz"), task.replace(max_control=1.0), 2)
