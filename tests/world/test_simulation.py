"""`simulate`, and the pure functions that are built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym
from apic_gym._interface import dynamics, kernel, simulate
from sheared import TASK as SHEARED

TASK = apic_gym.load_task("default", horizon=0.15, running_cost=apic_gym.HarmonicTrap())
X, *NOISE = np.random.default_rng(0).normal(0, 0.3, (6, 5, 2, 3)).astype(np.float32)


@kernel()
def run(task, x, first):
    noise = jnp.array(NOISE)
    return simulate(task, lambda k, x, b: 0.1 * k - x, x, noise, record=lambda s: s.x, first=first)


@given(st.none() | st.lists(st.integers(0, 4), min_size=3, max_size=3).map(np.int32))
def test_simulate_is_advance_in_a_loop_from_each_paths_first_step(first):
    paths, step = jax.device_get(run(TASK, X, first)), jax.jit(dynamics.advance)
    for i, begin in enumerate([0] * 3 if first is None else first.tolist()):
        x, cost = X[..., i : i + 1], 0.0
        for k in range(begin, 5):
            np.testing.assert_allclose(paths.records[k, ..., i], x[..., 0], atol=1e-6)
            u = 0.1 * k - x
            cost += np.sum(u**2 + x**2) / 2 * 0.03
            x = np.array(step(TASK, 0.03 * k, x, u * 0.03 + 6e-5**0.5 * NOISE[k][..., i : i + 1]))
        assert paths.cost[i] == pytest.approx(cost + 5 * np.sum(x**2), rel=1e-5)


@pytest.mark.parametrize("task", [TASK, SHEARED], ids=["closed forms", "not symmetric"])
def test_the_fast_pullback_is_that_of_advance(task):
    @jax.jit
    def both(x, v):
        _, pull_back = jax.vjp(lambda x: dynamics.advance(task, 0.0, x, 0.0), x)
        return pull_back(v)[0], v + task.dt * dynamics.drift_pullback(task, 0.0, x, v)

    np.testing.assert_allclose(*both(X[: task.shape[0]], NOISE[0][: task.shape[0]]), atol=1e-5)


def by_steps(task, policy, key):
    def step(carry, _):
        state, obs = carry
        state, after, reward, _ = apic_gym.step(task, state, policy(obs, key))
        return (state, after), (after, reward)

    (state, _), (obs, rewards) = jax.lax.scan(step, apic_gym.reset(task, key), length=task.n_steps)
    return obs, rewards, state.totals


@pytest.mark.parametrize("double", [False, True])
def test_run_episodes_plays_the_episodes_of_step_with_the_same_gradient(double):
    def cost(gain, play):
        obs, rewards, totals = play(lambda obs, key: obs[-1] - gain * obs[:-1])
        return totals.cost.mean(), (obs, rewards, totals)

    def at_once(policy):
        played = apic_gym.run_episodes(TASK, policy, keys)
        return played.observations[:, 1:], played.rewards, played.totals

    def one_by_one(policy):
        return jax.vmap(lambda key: by_steps(TASK, policy, key))(keys)

    with jax.enable_x64(double):
        keys = jax.random.split(jax.random.key(0), 3)
        gradient = jax.jit(jax.value_and_grad(cost, has_aux=True), static_argnums=1)
        results = [gradient(1.5, play) for play in (at_once, one_by_one)]
        results.append((jax.jit(cost, static_argnums=1)(1.5, one_by_one), results[0][1]))
    for other in results[1:]:
        for ours, theirs in zip(*map(jax.tree.leaves, (results[0], other)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_a_policy_gets_a_new_key_for_each_episode_and_step():
    def policy(obs, key):
        return jax.random.normal(key, (10,))

    played = apic_gym.run_episodes(TASK, policy, jax.random.split(jax.random.key(0), 40))
    inside = np.asarray(played.actions)[np.abs(played.actions) < 1]
    assert played.actions.shape == (40, 5, 10) and np.abs(played.actions).max() == 1
    assert len(np.unique(inside)) == len(inside) == pytest.approx(0.6827 * 2000, rel=0.05)


def test_step_can_be_vmapped_over_tasks():
    tasks = [TASK, TASK.replace(diffusion=0.1, max_control=2.0)]
    key, policy = jax.random.key(0), lambda obs, key: -obs[:-1]
    play = jax.jit(lambda task: by_steps(task, policy, key)[1])
    together = jax.vmap(play)(jax.tree.map(lambda *leaves: np.stack(leaves), *tasks))
    np.testing.assert_allclose(together, [play(task) for task in tasks], rtol=1e-4)


def test_a_traced_task_can_be_replaced_and_differentiated():
    task = apic_gym.load_task("default", potential=apic_gym.Springs(1.0, 0.1, cutoff=1.0))

    def cost(task, weight):
        task = task.replace(control_weight=weight, terminal_cost=0 * apic_gym.Target())
        return by_steps(task, lambda obs, key: jnp.full(10, 0.5), jax.random.key(0))[2].cost

    assert jax.jit(jax.grad(cost, 1))(task, 2.0) == pytest.approx(10 * 0.25 * 3 / 2, rel=1e-4)
    with pytest.raises(TypeError, match="give horizon and dt together"):
        jax.jit(lambda task: task.replace(horizon=6.0))(task)
