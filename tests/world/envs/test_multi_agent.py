"""The PettingZoo env."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import supersuit
from pettingzoo.test import parallel_api_test, parallel_seed_test

from apic_baselines import rollout, team
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_gym import ActiveParticlesEnv, Periodic, Target, Task, load_task
from apic_gym.multi_agent import parallel_env

RING = Task(
    start=[[0.5, 0.0], [9.5, 1.0], [4.0, 0.0]],
    terminal_cost=Target(),
    driven=[[True, True], [False, False], [False, True]],
    space=Periodic([[0, 10], None]),
    diffusion=0.1,
    horizon=0.5,
    dt=0.1,
)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("task", "neighbours"), [("default", None), ("default", 2), (RING, 0)])
def test_the_parallel_env_passes_pettingzoos_tests(task, neighbours):
    parallel_api_test(parallel_env(task, neighbours), 150)
    parallel_seed_test(lambda: parallel_env(task, neighbours))


def test_the_parallel_env_plays_the_gymnasium_envs_episode():
    many, one = parallel_env(RING, render_mode="rgb_array"), ActiveParticlesEnv(RING, "rgb_array")
    many.reset(seed=3), one.reset(seed=3)
    assert many.agents == ["particle_0", "particle_2"]
    for action in np.random.default_rng(0).uniform(-1, 1, (5, 3)):
        seen, rewards, ends, _, infos = many.step(
            {"particle_2": action[2:], "particle_0": action[:2]}
        )
        obs, reward, end, _, info = one.step(action)
        for agent in many.possible_agents:
            np.testing.assert_array_equal(seen[agent], obs)
            assert (rewards[agent], ends[agent], infos[agent]) == (reward, end, info)
    np.testing.assert_array_equal(many.render(), one.render())
    assert end and not many.agents
    with pytest.raises(gym.error.ResetNeeded):
        many.step({})


def test_a_local_observation_lists_minimum_image_offsets_nearest_first():
    seen = parallel_env(RING, 2).reset(seed=0)[0]
    np.testing.assert_allclose(seen["particle_0"], [0.5, 0, -1, 1, 3.5, 0, 0])
    np.testing.assert_allclose(seen["particle_2"], [4, 0, -3.5, 0, -4.5, 1, 0])


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="below the task's 3 particles"):
        parallel_env(RING, 3)
    with pytest.raises(ValueError, match="an entry for each of particle_0, particle_2"):
        team({"particle_0": np.tanh}, RING)
    (env := parallel_env(RING)).reset()
    with pytest.raises(ValueError, match=r"shape \(2,\) for particle_0"):
        env.step({"particle_0": [0], "particle_2": [0, 0]})


def test_a_team_is_scored_on_what_it_does_in_the_env():
    def policy(obs):
        return np.tanh(obs[2:4] - obs[:2])

    task = load_task("default")
    env = parallel_env(task, 1)
    seen, infos = env.reset(seed=evaluation_seeds(0, 1)[0])
    while env.agents:
        seen, *_, infos = env.step({agent: policy(seen[agent]) for agent in env.agents})
    scored = rollout(team(policy, task, 1), task, episodes=2).costs[0]
    assert scored == pytest.approx(infos["particle_0"]["cost"], rel=1e-4)


def test_supersuit_delivers_the_totals_of_each_episode():
    envs = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(RING, driven=None))
    assert envs.reset(seed=0)[1][0]["cost"] == 0
    for _ in range(2):
        steps = [envs.step(np.ones((3, 2))) for _ in range(RING.n_steps)]
        assert steps[-1][4][0]["cost"] == pytest.approx(-sum(step[1][0] for step in steps))
    envs.step(np.ones((3, 2)))
    assert envs.reset()[1][0]["cost"] == 0


@pytest.mark.parametrize("neighbours", [None, 1])
@pytest.mark.parametrize(
    "inner",
    [
        lambda env: env,
        lambda env: pickle.loads(pickle.dumps(env)),
        supersuit.frame_stack_v1,
        supersuit.agent_indicator_v0,
        supersuit.pad_observations_v0,
    ],
)
def test_supersuit_may_not_normalise_by_the_bounds(inner, neighbours):
    env = inner(parallel_env(RING, neighbours))
    with pytest.raises(ValueError, match="no natural bounds"):
        supersuit.normalize_obs_v0(env)


def test_the_task_is_set_as_on_the_gymnasium_env():
    env = parallel_env(RING, 1, diffusion=0.0)
    with pytest.raises(AttributeError, match=r"task.replace\(diffusion="):
        env.diffusion = 1.0
    with pytest.raises(ValueError, match="make another env"):
        env.task = "default"
    env.reset(seed=0)
    env.task = env.task.replace(space=None, horizon=0.2)
    idle = {"particle_0": np.zeros(2), "particle_2": np.zeros(1)}
    np.testing.assert_allclose(env.step(idle)[0]["particle_0"], [0.5, 0, -1, 1, 0.2])
    env.reset(seed=0)
    np.testing.assert_allclose(env.step(idle)[0]["particle_0"], [0.5, 0, 3.5, 0, 0.5])
    env.render_mode = "rgb_array"
    assert (env.horizon, env.render().ndim) == (0.2, 3)
