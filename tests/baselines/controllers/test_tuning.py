"""The optimised APIC controller, checked against the reference estimator in `_theory`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import apic_gym
from apic_baselines import make_policy
from apic_baselines._controllers.weights import (
    boltzmann_average,
    episode_noise,
    evaluate_weighted_paths,
    sampling_keys,
    weighted_mean,
)
from apic_baselines._theory import path_integral

NETWORK = apic_gym.load_task("default", horizon=0.3, max_control=1e3)
POINT = apic_gym.Task(
    potential=jax.checkpoint(lambda x: jnp.sum(jnp.cos(3 * x))),
    terminal_cost=apic_gym.Target(1.0),
    start=[[0.1]],
    diffusion=0.1,
    horizon=0.5,
    dt=0.1,
)


@pytest.mark.parametrize(
    ("task", "k"),
    [
        (NETWORK, 0),
        (NETWORK.replace(control_weight=300.0, running_cost=apic_gym.DoubleWell()), 4),
        (POINT, 4),
    ],
    ids=["one path weighs", "all paths weigh", "a checkpointed function"],
)
def test_a_decision_is_that_of_the_plain_estimator(task, k):
    policy = make_policy("apic-paper", task)
    x = np.random.default_rng(0).uniform(-0.5, 0.5, task.shape).astype(np.float32)
    keys = sampling_keys(x[None], np.array([k]), seed=0, draw=0)
    noise = np.moveaxis(episode_noise(task, keys, 20, antithetic=False), -1, 0)[:, k:]
    expected = jax.jit(path_integral.apic, static_argnums=1)(task, k, x, noise)
    control = task.max_control * policy.predict(np.append(x, k / task.n_steps))[0]
    np.testing.assert_allclose(control, expected.ravel(), atol=1e-3 * np.abs(expected).max())


@jax.jit
def sparse_and_dense(costs, values):
    some = evaluate_weighted_paths(POINT, costs, lambda chosen: values[None, None, chosen])
    return [
        weighted_mean(POINT, costs, v.reshape(1, 1, 2, 19)).packed() for v in (some, values)
    ], some


def numbers(shape, low, high):
    elements = st.floats(low, high, width=32) | st.sampled_from([np.nan, np.inf])
    return arrays(np.float32, shape, elements=elements, fill=st.nothing())


@given(numbers((2, 19), 0, 64), numbers(38, -8, 8))
def test_skipping_weightless_paths_changes_no_mean(costs, values):
    np.testing.assert_allclose(*sparse_and_dense(costs, values)[0], rtol=1e-5, atol=1e-5)


def test_weightless_paths_are_skipped():
    costs = 100 * np.arange(38, dtype=np.float32).reshape(2, 19)
    _, values = sparse_and_dense(costs, np.ones(38, np.float32))
    assert np.isfinite(values).sum() == 2 * 5


def test_a_pickled_controller_gives_the_same_actions():
    policy, obs = make_policy("apic-paper", NETWORK), np.linspace(-0.5, 0, 11)
    assert (pickle.loads(pickle.dumps(policy)).predict(obs)[0] == policy.predict(obs)[0]).all()


def test_draws_merge_into_the_average_over_all_their_paths():
    rng = np.random.default_rng(0)
    costs, values = rng.uniform(0, 1, (2, 1, 3000)).astype(np.float32)
    costs[:, :1280] = np.nan  # The whole first draw diverges.

    def sample(episodes, paths, draw):
        some = slice(1280 * draw, 1280 * draw + paths)
        return weighted_mean(POINT, costs[:, some], values[None, None, :, some]).packed()

    *_, size, mean = boltzmann_average(sample, POINT, np.zeros(1, int), 3000)
    weights = np.nan_to_num(np.exp(-POINT.beta * costs))
    assert mean == pytest.approx(np.average(values, weights=weights), rel=1e-5)
    assert size == pytest.approx(weights.sum() ** 2 / np.sum(weights**2), rel=1e-5)
