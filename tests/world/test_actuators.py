"""Each actuator moves the particles and charges as its formula says, in every kind of env."""

import json
import re

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import apic_gym as ag
import apic_gym.gymnax
from apic_gym._core.steering import nearest_actions, particle_controls
from apic_gym._files.schema import to_data, to_toml
from apic_gym.multi_agent import parallel_env
from apic_gym.sb3 import ActiveParticlesVecEnv
from swimmers import Conveyor, Switch

MOBILITY = np.array([[4.0], [0.25]])
TASK = ag.Task(
    terminal_cost=ag.Target(1.0),
    start=[[0.0, 0.5], [1.0, -1.0]],
    mobility=MOBILITY,
    diffusion=0.1,
    control_weight=3.0,
    max_control=2.0,
    horizon=0.3,
    dt=0.1,
)
TABLE = np.array([[0.0, 0, 0, 0], [1, 2, 3, 4], [-5, 0, 0, 0]])
COUPLING = np.array([1.0, -0.5])
# For each actuator: an action, the velocity that it adds, and its cost for each unit of time.
CASES = {
    "shared": (
        ag.SharedForce(COUPLING),
        [0.5, -7.0],
        MOBILITY**0.5 * COUPLING[:, None] * [1, -2],
        1.5 * 5,
    ),
    "propulsion": (
        ag.Propulsion(3.0),
        [0.3, -0.4, 9.0, 1.0],
        3 * np.array([[0.3, -0.4], [0.5**0.5] * 2]),
        0.0,
    ),
    "choices": (ag.Choices(TABLE), 1, MOBILITY**0.5 * TABLE[1].reshape(2, 2), 1.5 * 30),
    "own": (Conveyor(2.0), [-0.25], np.full((2, 2), -0.5), 1.25),
    "own discrete": (Switch(), 1, -np.asarray(TASK.start), 1.0),
}
each_case = pytest.mark.parametrize("case", CASES)


def task_of(case):
    return TASK.replace(actuator=CASES[case][0])


def first_step(task, action):
    env = ag.ActiveParticlesEnv(task)
    env.reset(seed=3)
    obs, reward, *_ = env.step(action)
    return obs[:-1].reshape(task.shape), reward


def test_the_default_is_a_force_which_task_files_do_not_mention():
    assert isinstance(TASK.actuator, ag.Force)
    assert to_data(TASK.replace(actuator=ag.Force(), ambient_diffusion=[0, 0])) == to_data(TASK)
    assert to_data(TASK)["format_version"] == 2


@each_case
def test_an_actuator_sets_the_velocity_and_the_cost_and_leaves_the_noise_alone(case):
    _, action, velocity, rate = CASES[case]
    free, _ = first_step(TASK, np.zeros(4))
    moved, reward = first_step(task_of(case), action)
    np.testing.assert_allclose(moved, free + velocity * TASK.dt, atol=1e-6)
    assert reward == pytest.approx(-rate * TASK.dt)


@each_case
def test_every_env_and_the_pure_functions_agree(case):
    task, action = task_of(case), np.array(CASES[case][1])
    x, reward = first_step(task, action)
    envs, sb3, team = (
        ag.ActiveParticlesVectorEnv(2, task),
        ActiveParticlesVecEnv(2, task),
        parallel_env(task),
    )
    envs.reset(seed=3), sb3.seed(3), sb3.reset(), team.reset(seed=3)
    for obs, rewards, *_ in (each.step(np.stack([action] * 2)) for each in (envs, sb3)):
        np.testing.assert_allclose([*obs[0, :-1], rewards[0]], [*x.ravel(), reward], atol=1e-6)
    shares = np.split(action, 2) if case == "propulsion" else [action]
    team.step(dict(zip(team.agents, shares, strict=True)))
    np.testing.assert_allclose(team.state()[:-1], x.ravel(), atol=1e-6)

    key = jax.random.key(0)
    played = jax.jit(lambda: ag.run_episodes(task, lambda *_: action, key[None]))()
    stepped = jax.jit(lambda: ag.step(task, ag.reset(task, key)[0], action))()
    assert envs.single_action_space.contains(np.array(played.actions[0, 0]))
    np.testing.assert_allclose(played.observations[0, 1], stepped[1], atol=1e-6)
    env, params = apic_gym.gymnax.make(task)
    theirs = jax.jit(lambda: env.step_env(key, env.reset_env(key, params)[1], action, params))()
    np.testing.assert_allclose([played.rewards[0, 0], stepped[2], theirs[2]], reward, atol=1e-6)
    assert env.action_space().shape == envs.single_action_space.shape


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["shared", "choices"])
def test_the_libraries_checkers_accept_the_envs(case):
    check_env(ag.ActiveParticlesEnv(task_of(case)), skip_render_check=True)
    parallel_api_test(parallel_env(task_of(case)), 10)


def test_a_shared_force_has_an_entry_for_each_driven_axis_and_spares_the_undriven():
    task = task_of("shared").replace(driven=[[False, True], [False, False]], diffusion=0.0)
    moved, reward = first_step(task, [0.5])
    np.testing.assert_allclose(moved - task.start, [[0, 2 * task.dt], [0, 0]], atol=1e-6)
    assert reward == pytest.approx(-1.5 * task.dt)


def test_choices_may_be_free():
    task = task_of("choices").replace(control_weight=0)
    assert first_step(task, 1)[1] == 0
    with pytest.raises(ValueError, match="control_weight must be positive"):
        task.replace(actuator=ag.Force())


@pytest.mark.parametrize("case", ["shared", "propulsion", "choices", "own"])
@given(seed=st.integers(0, 1000))
def test_the_nearest_action_to_an_actions_control_applies_that_control(case, seed):
    task, rng = task_of(case), np.random.default_rng(seed)
    actions = rng.uniform(-0.7, 0.7, (task.action_size, 3))
    actions = rng.integers(3, size=(1, 3)) if case == "choices" else actions
    x = rng.standard_normal((2, 2, 3))
    controls = particle_controls(task, 0.0, x, np.float32(actions))
    np.testing.assert_allclose(nearest_actions(task, 0.0, x, controls), actions, atol=1e-4)


@pytest.mark.parametrize("case", ["shared", "propulsion", "choices"])
def test_a_task_file_holds_a_built_in_actuator(case, tmp_path):
    task = task_of(case).replace(ambient_diffusion=[0.0, 0.3])
    (tmp_path / "task.toml").write_text(to_toml(task))
    for again in map(ag.load_task, (tmp_path / "task.toml", json.loads(json.dumps(to_data(task))))):
        assert to_data(again) == to_data(task) and to_data(task)["format_version"] == 3
        action = CASES[case][1]
        np.testing.assert_array_equal(first_step(again, action)[0], first_step(task, action)[0])


class Wide(Conveyor):
    def action_space(self, task):
        return gym.spaces.Box(-2, 2, (1,))


class Flat(Conveyor):
    def velocity(self, x, t, a):
        return a


class Stronger(ag.Force):
    def velocity(self, x, t, a):
        return 2 * jnp.ones_like(x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ag.Choices([-1, 0, 1]), "a row for each choice"),
        (lambda: TASK.replace(actuator=ag.Choices([[1, 2]])), "give shape (1, 4)"),
        (lambda: task_of("choices").replace(driven=[True, False]), "give shape (3, 2)"),
        (lambda: TASK.replace(actuator=ag.SharedForce([1, 2, 3])), "one for each particle"),
        (lambda: ag.Propulsion(-1), "speed must be positive"),
        (lambda: TASK.replace(actuator="force"), "actuator must be Force()"),
        (lambda: TASK.replace(actuator=ag.Actuator()), "must define action_space"),
        (lambda: TASK.replace(actuator=Wide(1.0)), "must return Box(-1, 1, (m,))"),
        (lambda: TASK.replace(actuator=Flat(1.0)), "velocity must return shape (2, 2)"),
        (lambda: TASK.replace(actuator=Stronger()), "subclass Actuator"),
        (lambda: to_data(task_of("own")), "cannot hold the actuator Conveyor"),
        (lambda: parallel_env(task_of("shared"), neighbours=1), "leave neighbours out"),
        (lambda: setattr(ag.ActiveParticlesEnv(TASK), "task", task_of("choices")), "another env"),
        *((lambda a=a: first_step(task_of("choices"), a), "from 0 to 2") for a in (3, -1, 0.5)),
    ],
)
def test_bad_input_gets_one_line_with_the_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)) as caught:
        build()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("case", "wanted", "nearest"),
    [
        ("shared", 2 * COUPLING[:, None] * [3.0, 0.5], 2 * COUPLING[:, None] * [1.0, 0.5]),
        ("propulsion", [[30.0, -40.0], [1.0, 0.0]], [[1.8, -2.4], [1.0, 0.0]]),
    ],
)
def test_a_control_out_of_reach_becomes_the_nearest_one_within_reach(case, wanted, nearest):
    task, x = task_of(case), np.zeros((2, 2, 1))
    actions = nearest_actions(task, 0.0, x, np.array(wanted)[..., None])
    np.testing.assert_allclose(particle_controls(task, 0.0, x, actions)[..., 0], nearest, atol=0.02)
