"""The Stable-Baselines3 VecEnv, against DummyVecEnv."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from apic_gym.sb3 import ActiveParticlesVecEnv


def test_the_vec_env_matches_dummy_vec_env():
    ours = ActiveParticlesVecEnv(3, horizon=0.09)
    theirs = DummyVecEnv([lambda: gym.make("ActiveParticles-v0", horizon=0.09)] * 3)
    for envs in (ours, theirs):
        envs.seed(11)
        envs.set_options([{}, {"positions": np.full((5, 2), 0.1)}, {}])
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-6)
    for actions in np.random.default_rng(0).uniform(-2, 2, (7, 3, 10)):
        (*arrays, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        for a, b in zip(arrays, expected, strict=True):
            assert a.dtype == b.dtype
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6)
        for a, b in zip(infos, expected_infos, strict=True):
            assert a == {key: pytest.approx(value, rel=1e-4, abs=1e-6) for key, value in b.items()}
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-6)


def test_the_monitor_reports_minus_the_cost():
    envs = VecMonitor(ActiveParticlesVecEnv(3, horizon=0.06))
    envs.reset()
    info = [envs.step(np.ones((3, 10)))[3] for _ in range(4)][-1][0]
    assert info["episode"]["r"] == pytest.approx(-info["cost"], rel=1e-5)
    assert info["terminal_observation"][-1] == 1


@pytest.mark.parametrize(
    ("actions", "message"), [(np.zeros(10), r"shape \(3, 10\)"), (np.full((3, 10), np.nan), "NaN")]
)
def test_a_bad_action_is_named_and_changes_nothing(actions, message):
    envs, twin = ActiveParticlesVecEnv(3), ActiveParticlesVecEnv(3)
    with pytest.raises(gym.error.ResetNeeded, match="before reset"):
        envs.step(np.zeros((3, 10)))
    for each in (envs, twin):
        each.seed(0)
        each.reset()
    with pytest.raises(ValueError, match=message):
        envs.step(actions)
    np.testing.assert_equal(envs.step(np.ones((3, 10))), twin.step(np.ones((3, 10))))
