"""The native vector env, against Gymnasium's SyncVectorEnv."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st

import apic_gym

ID = "ActiveParticles-v0"
ZERO = np.zeros((3, 10), np.float32)
MASKS = st.lists(st.booleans(), min_size=3, max_size=3).filter(any)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if theirs is None:
        assert ours is None
    elif isinstance(theirs, tuple | list) or theirs.dtype == object:
        for a, b in zip(ours, theirs, strict=True):
            assert_same(a, b)
    else:
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("mode", AutoresetMode)
@given(seed=st.integers(0, 2**70), resets=st.dictionaries(st.integers(0, 9), MASKS, max_size=3))
def test_the_vector_env_matches_sync_vector_env(mode, seed, resets):
    ours = gym.make_vec(ID, 3, horizon=0.09, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: gym.make(ID, horizon=0.09)] * 3, autoreset_mode=mode)
    assert isinstance(ours, apic_gym.ActiveParticlesVectorEnv)
    assert ours.metadata["autoreset_mode"] == mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space

    def reset(mask):
        assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (ours, theirs)))

    assert_same(ours.reset(seed=seed), theirs.reset(seed=seed))
    for k, actions in enumerate(np.random.default_rng(seed).uniform(-2, 2, (10, 3, 10))):
        result = theirs.step(actions)
        assert_same(ours.step(actions), result)
        if mode == AutoresetMode.DISABLED and result[2].any():
            reset(result[2])
        if k in resets:
            reset(np.array(resets[k]))


def test_each_env_has_noise_of_its_own():
    envs = gym.make_vec(ID, 3)
    obs, _ = envs.reset(options={"positions": np.zeros((5, 2))})
    assert not obs.any()
    assert len(np.unique(envs.step(ZERO)[0][:, 0])) == 3


def test_seeds_may_come_one_for_each_env():
    obs, _ = gym.make_vec(ID, 3).reset(seed=[4, 9, 4])
    np.testing.assert_array_equal(obs[0], obs[2])
    np.testing.assert_allclose(obs[1], gym.make(ID).reset(seed=9)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda envs: envs.step(ZERO[0]), r"shape \(3, 10\)"),
        (lambda envs: envs.step(ZERO + np.nan), "NaN"),
        (lambda envs: envs.reset(seed=[1, 2]), "2 seeds for 3 envs"),
        (lambda envs: envs.reset(options={"reset_mask": [0, 1, 2]}), "reset_mask"),
        (lambda envs: envs.reset(options={"positions": ZERO}), "start positions"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(fault, message):
    envs = gym.make_vec(ID, 3)
    envs.reset(seed=0)
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(ValueError, match=message):
        fault(envs)
    assert_same(envs.step(ZERO), twin.step(ZERO))


def test_a_step_needs_an_episode_in_every_env():
    envs = gym.make_vec(ID, 3, horizon=0.03, autoreset_mode=AutoresetMode.DISABLED)
    with pytest.raises(gym.error.ResetNeeded, match="before reset"):
        envs.step(ZERO)
    envs.reset(seed=0)
    envs.step(ZERO)
    with pytest.raises(gym.error.ResetNeeded, match="has ended"):
        envs.step(ZERO)


def test_divergence_names_the_env():
    envs = gym.make_vec("DoubleWell-v0", 3)
    envs.reset(seed=0, options={"positions": [[[0.0]], [[1e5]], [[0.0]]]})
    with pytest.raises(apic_gym.DivergenceError, match=r"episode 1: try a smaller dt"):
        envs.step(np.zeros((3, 1)))


def test_results_are_fresh_arrays():
    envs, twin = gym.make_vec(ID, 3), gym.make_vec(ID, 3)
    envs.reset(seed=0)[0][:] = 99
    twin.reset(seed=0)
    for _ in range(2):
        *arrays, info = result = envs.step(ZERO)
        assert_same(result, twin.step(ZERO))
        for array in (*arrays, *info.values()):
            array[:] = 1


def test_gymnasiums_statistics_wrapper_reports_minus_the_cost():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 3, horizon=0.06))
    envs.reset(seed=0)
    info = [envs.step(ZERO + 0.5)[4] for _ in range(5)][-1]
    np.testing.assert_allclose(info["episode"]["r"], -info["cost"])
