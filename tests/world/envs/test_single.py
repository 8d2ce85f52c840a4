"""The Gymnasium environment: episodes, seeds and bad input."""

import copy
import pickle

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym

ZERO = np.zeros(10, np.float32)


def make(**overrides):
    return gym.make("ActiveParticles-v0", **overrides)


def make_and_reset(seed=0, **overrides):
    env = make(**overrides)
    env.reset(seed=seed)
    return env


@given(st.integers(1, 300), st.sampled_from([0.1, 0.03, 0.007, 1 / 30]))
def test_step_n_terminates_and_nothing_truncates(n, dt):
    env = make_and_reset(horizon=n * dt, dt=dt)
    steps = [env.step(ZERO) for _ in range(n)]
    assert [step[2] for step in steps] == [False] * (n - 1) + [True]
    assert not any(step[3] for step in steps)
    assert steps[-1][0][-1] == 1


def test_resets_draw_new_starts_and_new_noise():
    env = make_and_reset()
    assert not np.array_equal(env.reset()[0], env.reset()[0])

    def from_the_origin():
        env.reset(options={"positions": np.zeros((5, 2))})
        return env.step(ZERO)[0]

    assert not np.array_equal(from_the_origin(), from_the_origin())


def test_noise_never_repeats_within_a_long_episode():
    env = make_and_reset(potential=None, diffusion=0.5, horizon=300.0, dt=1.0)
    kicks = np.diff([env.step(ZERO)[0][:-1] for _ in range(300)], axis=0)
    gaps = np.abs(kicks[:, None] - kicks).max(-1) + np.eye(299)
    assert gaps.min() > 0.01


def test_large_seeds_neither_overflow_nor_collide():
    seeds = [0, 1, 2**32, 2**32 + 1, 2**64, 2**100]
    env = make()
    first, again = ([env.reset(seed=seed)[0].tobytes() for seed in seeds] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(seeds)


def test_all_randomness_derives_from_np_random():
    one, other = make_and_reset(1), make_and_reset(2)
    for env in (one, other):
        env.np_random = np.random.default_rng(7)
        env.reset()
    np.testing.assert_array_equal(one.step(ZERO)[0], other.step(ZERO)[0])


def test_results_are_fresh_arrays_and_python_scalars():
    env, twin = make(), make_and_reset()
    obs, info = env.reset(seed=0)
    keys = list(info)
    for _ in range(3):
        obs[:], info["work"] = 99, 99
        obs, reward, terminated, truncated, info = env.step(ZERO)
        expected = twin.step(ZERO)
        np.testing.assert_array_equal(obs, expected[0])
        assert info == expected[4]
        assert (type(obs), obs.dtype) == (np.ndarray, np.float32)
        assert [type(v) for v in (reward, terminated, truncated)] == [float, bool, bool]
        assert list(info) == keys and all(isinstance(value, float) for value in info.values())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros(9, np.float32), r"action must have shape \(10,\)"),
        (np.zeros((1, 10), np.float32), r"action must have shape \(10,\)"),
        (0.0, r"action must have shape \(10,\)"),
        (np.full(10, np.nan, np.float32), "action holds NaN"),
        (np.full(10, np.inf, np.float32), "action holds NaN or infinity"),
        ([np.nan] * 10, "action holds NaN"),
        (None, "action must be an array of numbers"),
        (["0"] * 10, "action must be an array of numbers"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(action, message):
    env, twin = make_and_reset(), make_and_reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)
    np.testing.assert_equal(env.step(ZERO), twin.step(ZERO))


@pytest.mark.parametrize(
    "positions", [np.zeros((4, 2)), np.full((5, 2), np.nan), [[1e300] * 2] * 5]
)
def test_a_bad_start_is_named_and_changes_nothing(positions):
    env, twin = make_and_reset(), make_and_reset()
    with pytest.raises(ValueError, match="start positions"):
        env.reset(seed=5, options={"positions": positions})
    np.testing.assert_equal(env.step(ZERO), twin.step(ZERO))
    np.testing.assert_equal(env.reset(), twin.reset())


def test_a_huge_action_is_clipped():
    np.testing.assert_equal(
        make_and_reset().step(np.full(10, 1e300)), make_and_reset().step(np.ones(10, int))
    )


def test_a_step_needs_an_episode():
    env = make(horizon=0.03)
    with pytest.raises(gym.error.ResetNeeded, match="before reset"):
        env.step(ZERO)
    env.reset(seed=0)
    env.step(ZERO)
    with pytest.raises(gym.error.ResetNeeded, match="has ended"):
        env.step(ZERO)


@pytest.mark.parametrize(
    "overrides",
    [
        {"potential": apic_gym.DoubleWell(1000.0)},
        {"potential": lambda x: jnp.sum(jnp.sqrt(x))},
        {"running_cost": lambda x: jnp.sum(jnp.log(x))},
        {"terminal_cost": lambda x: jnp.sum(jnp.log(x)), "horizon": 0.06},
    ],
)
def test_divergence_suggests_a_smaller_dt_and_never_returns_nan(overrides):
    env = make_and_reset(**overrides)
    with pytest.raises(apic_gym.DivergenceError, match="smaller dt") as first:
        while True:
            obs, reward, *_ = env.step(ZERO)
            assert np.isfinite([*obs, reward]).all()
    with pytest.raises(apic_gym.DivergenceError) as second:
        env.step(ZERO)
    assert str(first.value) == str(second.value)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_the_episode(clone):
    env = make_and_reset()
    env.step(ZERO)
    twin = clone(env)
    np.testing.assert_equal(env.step(ZERO), twin.step(ZERO))
    np.testing.assert_equal(env.reset(), twin.reset())


def test_the_spec_survives_json_and_pickle():
    spec = make(diffusion=0.25).spec
    for twin in spec.from_json(spec.to_json()), pickle.loads(pickle.dumps(spec)):
        assert gym.make(twin).unwrapped.task.diffusion == 0.25
