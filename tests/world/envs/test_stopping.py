"""Stopping regions, which make the episodes of one batch end at different steps."""

import copy

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

import apic_gym as ag
from apic_gym.sb3 import ActiveParticlesVecEnv

TASK = ag.Task(
    flow=lambda x, t: jnp.stack([x[:, 1] + t, 0 * x[:, 1]], 1),
    running_cost=ag.Constant(),
    terminal_cost=ag.Target(weight=2.0),
    driven=[False, True],
    stop=ag.Ball(0.0, 0.5, outside=True),
    start=[[0.0, 0.0]],
    diffusion=0.1,
    horizon=0.8,
    dt=0.1,
    max_control=1.0,
)
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (30, 5, 1)).astype(np.float32)


def test_the_terminal_cost_is_charged_at_the_stop_and_nothing_after_it():
    env = ag.ActiveParticlesEnv(TASK, diffusion=0.0, max_control=2.0)
    env.reset(seed=0)
    steps = [env.step(np.ones(1)) for _ in range(3)]
    obs, reward, _, truncated, info = steps[-1]
    assert [step[2] for step in steps] == [False, False, True] and not truncated
    np.testing.assert_allclose(obs, [0.09, 0.6, 3 / 8], atol=1e-6)
    assert info["terminal_cost"] == pytest.approx(2 * (0.09**2 + 0.6**2))
    assert reward == pytest.approx(-0.3 - info["terminal_cost"])
    with pytest.raises(gym.error.ResetNeeded, match="ended after 3 steps"):
        copy.deepcopy(env).step(np.ones(1))
    with pytest.raises(ValueError, match="stop already holds"):
        env.reset(options={"positions": [[1.0, 0.0]]})


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_env_matches_sync_vector_env(mode):
    ours = ag.ActiveParticlesVectorEnv(5, TASK, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: ag.ActiveParticlesEnv(TASK)] * 5, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    endings = set()
    for actions in ACTIONS:
        (*got, info), (*expected, their_info) = ours.step(actions), theirs.step(actions)
        for a, b in zip([*got, info["cost"]], [*expected, their_info["cost"]], strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5)
        endings.add(int(got[2].sum()))
        if mode == AutoresetMode.DISABLED and got[2].any():
            for envs in ours, theirs:
                envs.reset(options={"reset_mask": got[2].copy()})
    assert endings - {0, 5}


def test_the_sb3_env_matches_dummy_vec_env():
    pair = ActiveParticlesVecEnv(5, TASK), DummyVecEnv([lambda: ag.ActiveParticlesEnv(TASK)] * 5)
    for envs in pair:
        envs.seed(3)
        envs.reset()
    for actions in ACTIONS:
        (*got, infos), (*expected, their_infos) = (envs.step(actions) for envs in pair)
        for a, b in zip(got, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5)
        for i in np.flatnonzero(got[2]):
            final = [each[i]["terminal_observation"] for each in (infos, their_infos)]
            np.testing.assert_allclose(*final, atol=1e-5)


@pytest.mark.slow
def test_the_pure_functions_agree_and_a_stopped_episode_stays_unchanged():
    keys = jax.random.split(jax.random.key(0), 16)
    played = ag.run_episodes(TASK, lambda obs, key: 0.3 + obs[:1], keys)
    state, obs = jax.vmap(ag.reset, (None, 0))(TASK, keys)
    step = jax.jit(jax.vmap(ag.step, (None, 0, 0)))
    for k in range(TASK.n_steps):
        state, obs, reward, done = step(TASK, state, 0.3 + obs[:, :1])
        np.testing.assert_allclose(obs, played.observations[:, k + 1], atol=1e-5)
        np.testing.assert_allclose(reward, played.rewards[:, k], atol=1e-5)
        np.testing.assert_array_equal(done, played.lengths <= k + 1)
    np.testing.assert_array_equal(state.step, played.lengths)
    np.testing.assert_allclose(state.totals.cost, played.totals.cost, rtol=1e-5)
    assert len(set(played.lengths.tolist())) > 2
    assert not played.actions[np.arange(8) >= played.lengths[:, None]].any()


def test_an_env_refuses_a_task_with_other_actions():
    with pytest.raises(ValueError, match="drives other coordinates"):
        ag.ActiveParticlesEnv(TASK).task = TASK.replace(driven=[True, False])
