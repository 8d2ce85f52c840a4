"""The gymnax adapter, under whichever version of gymnax is installed."""

import copy
import runpy
from pathlib import Path

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.environments.environment import Environment
from gymnax.wrappers import GymnaxToGymWrapper, LogWrapper

import apic_gym
from apic_baselines import evaluate, make_policy
from apic_gym.gymnax import make

KEY = jax.random.key(0)


def line(**changes):
    """One free particle, ten steps, and the terminal cost x². An action of 1 moves it by 0.1."""
    arguments = {"start": [[0.0]], "diffusion": 0.0, "horizon": 1.0, "dt": 0.1, "max_control": 1.0}
    return apic_gym.Task(terminal_cost=squared, **arguments | changes)


def squared(x):
    return jnp.sum(x**2)


def step(env, *arguments):
    """Step, and merge the two flags of gymnax 1.x into the one of gymnax 0.0.9."""
    obs, state, reward, done, *truncated, info = env.step(*arguments)
    return obs, state, reward, done | jnp.array(truncated, bool).any(), info


def play(env, params, key, actions):
    """Return the stacked observations, rewards, ends and infos of a sequence of actions."""

    def advance(state, inputs):
        obs, state, *rest = step(env, inputs[0], state, inputs[1], params)
        return state, (obs, *rest)

    keys = jax.random.split(key, len(actions) + 1)
    return jax.lax.scan(advance, env.reset(keys[0], params)[1], (keys[1:], actions))[1]


def test_an_episode_ends_at_a_horizon_that_the_repeat_does_not_divide_and_then_resets():
    env, params = make(line(), action_repeat=4)
    assert params.max_steps_in_episode == 3
    # An action of 5 is clipped to 1, and a scalar stands for an action of length 1.
    obs, rewards, done, info = play(LogWrapper(env), params, KEY, jnp.full(4, 5.0))
    np.testing.assert_allclose(obs, [[0.4, 0.4], [0.8, 0.8], [0, 0], [0.4, 0.4]], atol=1e-6)
    np.testing.assert_allclose(rewards, [-0.2, -0.2, -0.1 - 1, -0.2], atol=1e-6)
    assert done.tolist() == [False, False, True, False]
    assert info["discount"].tolist() == [1, 1, 0, 1]
    assert not np.any(info.get("truncated", False))
    np.testing.assert_allclose(info["final_observation"][2], [1, 1], atol=1e-6)
    np.testing.assert_allclose(info["cost"], [0.2, 0.4, 1.5, 0.2], atol=1e-6)
    np.testing.assert_allclose(info["returned_episode_returns"][2], -1.5, atol=1e-6)


def test_under_vmap_each_episode_stops_inside_its_repeat_and_resets_alone():
    env, params = make(line(), 4, stop=lambda x: x[0, 0] > 0.55)
    actions = jnp.stack([jnp.ones((3, 1)), jnp.zeros((3, 1))])
    obs, rewards, done, info = jax.vmap(lambda each: play(env, params, KEY, each))(actions)
    assert done.tolist() == [[False, True, False], [False, False, True]]
    np.testing.assert_allclose(rewards[0], [-0.2, -0.1 - 0.6**2, -0.2], atol=1e-6)
    np.testing.assert_allclose(info["final_observation"][0, 1], [0.6, 0.6], atol=1e-6)
    np.testing.assert_allclose(obs[:, 1], [[0, 0], [0, 0.8]], atol=1e-6)


@pytest.mark.slow
def test_the_numbers_of_the_task_change_without_recompiling():
    env, params = make(line(), action_repeat=20)
    traces = []

    @jax.jit
    def mean_cost(params):
        traces.append(params.max_steps_in_episode)
        keys = jax.random.split(KEY, 4000)
        return -jax.vmap(lambda key: play(env, params, key, jnp.zeros(1))[1])(keys).mean()

    for diffusion in 0.1, 2.0:
        # E[x²] = 2·D·T only if the steps' noises are independent. Its relative error is √(2/4000).
        cost = mean_cost(params.replace(diffusion=diffusion))
        assert cost == pytest.approx(2 * diffusion, rel=4 * np.sqrt(2 / 4000))
    assert traces == [1]


@pytest.mark.slow
def test_vmap_runs_over_the_numbers_of_the_task():
    env, params = make(line(), action_repeat=10)
    batch = jax.vmap(lambda weight: params.replace(control_weight=weight))(jnp.array([1.0, 3.0]))
    rewards = jax.vmap(lambda each: play(env, each, KEY, jnp.ones(1))[1])(batch)
    np.testing.assert_allclose(rewards, [[-1.5], [-2.5]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["vortex-swimmer", "random-landscapes"])
def test_with_one_key_the_episode_is_that_of_the_pure_functions(preset):
    env, params = make(preset, action_repeat=7)
    task, count = apic_gym.load_task(preset), params.max_steps_in_episode
    actions = jax.random.uniform(jax.random.key(1), (count, task.action_size), minval=-1)

    def held(obs, key):
        return actions[jnp.rint(obs[-1] * task.n_steps).astype(int) // 7]

    expected = jax.device_get(jax.jit(lambda: apic_gym.run_episodes(task, held, KEY[None]))())
    state, step_env = env.reset(KEY, params)[1], jax.jit(env.step_env)
    for i, action in enumerate(actions):
        obs, state, reward, done, _ = step_env(KEY, state, action, params)
        end = min(7 * i + 7, task.n_steps)
        np.testing.assert_allclose(obs, expected.observations[0, end], atol=1e-4)
        assert reward == pytest.approx(expected.rewards[0, 7 * i : end].sum(), rel=1e-4, abs=1e-5)
        assert done == (end >= expected.lengths[0])
        if done:
            break


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_gymnax_wraps_the_env_for_gymnasium_in_either_precision(double):
    with jax.enable_x64(double):
        wrapped = GymnaxToGymWrapper(make("double-well", 50)[0])
        ours = gym.make("DoubleWell-v0")
        assert wrapped.observation_space == ours.observation_space
        assert wrapped.action_space == ours.action_space
        wrapped.reset(seed=0)
        assert [bool(wrapped.step(np.zeros(1))[2]) for _ in range(2)] == [False, True]


def test_the_parameters_are_a_task_that_survives_copying():
    env, params = make("double-well", action_repeat=8, diffusion=0.25)
    assert isinstance(env, Environment) and isinstance(params, apic_gym.Task)
    assert (params.diffusion, env.num_actions) == (0.25, 1)
    assert copy.deepcopy(env).default_params.max_steps_in_episode == 13
    assert params.replace(horizon=2.0).max_steps_in_episode == 25


@pytest.mark.slow
def test_the_parameters_are_scored_as_their_task_is():
    scores = [
        evaluate(make_policy("zero", task), task, 4)
        for task in (make("double-well", 8)[1], "double-well")
    ]
    assert scores[0].regret == scores[1].regret


@pytest.mark.parametrize("repeat", [0, -1, 2.5, True])
def test_a_bad_repeat_is_refused(repeat):
    with pytest.raises(ValueError, match="action_repeat must be a whole number"):
        make(line(), repeat)


def test_an_action_of_the_wrong_shape_is_refused():
    env, params = make(line())
    with pytest.raises(ValueError, match=r"action must have shape \(1,\)"):
        jax.eval_shape(lambda: play(env, params, KEY, jnp.zeros((1, 2))))


@pytest.mark.slow
def test_rejax_learns_through_the_adapter():
    # rejax needs a nightly build of TensorFlow Probability, so the `dev` extra leaves it out.
    pytest.importorskip("rejax")
    names = runpy.run_path(str(Path(__file__).parents[3] / "examples/gymnax_rejax.py"))
    assert names["result"].regret.high < names["idle"].regret.low / 2
