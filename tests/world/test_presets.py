"""Every preset passes the Gymnasium and SB3 env checkers, and its episodes never change."""

import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env as sb3_check

from apic_gym import PRESETS, load_task

RECORDED_EPISODES = Path(__file__).with_name("pinned_episodes.json")


def summary(env_id):
    """Summarise an episode under a fixed control u, which does not depend on `max_control`."""
    env = gym.make(env_id, feedback=True)  # Feedback only shows the positions.
    task, (obs, _) = env.unwrapped.task, env.reset(seed=2311)
    phases, path = np.arange(obs.size - 1), [obs]
    for k in range(task.n_steps):
        u = 0.2 + 0.1 * np.sin(phases + 6 * k / task.n_steps)
        is_discrete = isinstance(env.action_space, gym.spaces.Discrete)
        action = k // 7 % 3 if is_discrete else np.resize(u, task.action_size) / task.max_control
        obs, _, terminated, _, info = env.step(action)
        path.append(obs)
        if terminated:
            break
    moments = [float(x[:-1] @ np.cos(phases)) for x in (path[0], path[len(path) // 2], path[-1])]
    return {
        "steps": task.n_steps,
        "start": moments[0],
        "middle": moments[1],
        "end": moments[2],
    } | info


@pytest.mark.parametrize("env_id", PRESETS.values())
def test_both_checkers_pass_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        gymnasium_check(gym.make(env_id).unwrapped, skip_render_check=True)
        sb3_check(gym.make(env_id))


@pytest.mark.parametrize("env_id", PRESETS.values())
def test_an_id_keeps_its_episodes(env_id):
    """If this fails, published scores no longer hold: register the change under a new version."""
    recorded = json.loads(RECORDED_EPISODES.read_text())[env_id]
    # Thermodynamic work is a sum of energies of about kT that cancel, each in single precision.
    rounding = 1e-4 * (load_task(env_id).kT or 0)
    assert summary(env_id) == pytest.approx(recorded, rel=1e-3, abs=rounding)


def test_the_default_task_is_the_one_that_the_docs_state():
    task = load_task("default")
    assert (task.shape, task.diffusion, task.horizon, task.dt) == ((5, 2), 0.001, 3, 0.03)
    assert (task.control_weight, task.friction, task.max_control) == (1, 1, 1)
    x = np.random.default_rng(1).uniform(-0.5, 0.5, (5, 2))
    centres = task.potential.parts[0].centres
    wells = -0.01 / (0.2 * np.pi) ** 0.5 * np.exp(-((x[:, None] - centres) ** 2).sum(-1) / 0.2)
    springs = [0.1 * (np.linalg.norm(x[i] - x[j]) - 0.2) ** 2 for i in range(5) for j in range(i)]
    assert wells.shape == (5, 20)
    assert task.potential(x) == pytest.approx(wells.sum() + sum(springs), rel=1e-4)
    assert task.terminal_cost(x) == pytest.approx(5 * np.sum(x**2), rel=1e-5)
