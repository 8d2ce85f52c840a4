"""An action reaches the particles only through the task's actuator, and the noise does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import make_policy, optimal_cost
from apic_gym._core.actuators import Actuator
from apic_gym._files.schema import to_data

TASK = ag.Task(
    potential=ag.HarmonicTrap(),
    terminal_cost=ag.Target(1.0),
    start=[[0.0, 0.5], [1.0, -1.0]],
    diffusion=0.1,
    horizon=0.3,
    dt=0.1,
)


class Conveyor(Actuator):
    """One action moves every coordinate at twice its value, at a cost of 5·|velocity|·dt."""

    def _action_size(self, task):
        return 1

    def _control(self, task, actions):
        return 2 * actions

    def _actions(self, task, control):
        return control / 2

    def _velocity(self, task, t, x, control):
        return jnp.broadcast_to(control, x.shape)

    def _work_and_cost(self, task, t, x, control):
        return jnp.abs(control[0]) * task.dt, 5 * jnp.abs(control[0]) * task.dt


CONVEYED = TASK.replace(actuator=Conveyor())


def first_step(task, action):
    env = ag.ActiveParticlesEnv(task)
    env.reset(seed=3)
    obs, reward, *_ = env.step(np.array(action, np.float32))
    return obs[:-1], reward


def test_the_default_is_a_force_which_task_files_do_not_mention():
    assert isinstance(TASK.actuator, ag.Force)
    assert to_data(TASK.replace(actuator=ag.Force())) == to_data(TASK)
    with pytest.raises(TypeError, match="actuator must be Force"):
        TASK.replace(actuator="force")


def test_an_actuator_sets_the_velocity_and_the_cost_and_leaves_the_noise_alone():
    free, _ = first_step(TASK, np.zeros(4))
    moved, reward = first_step(CONVEYED, [-0.25])
    np.testing.assert_allclose(moved, free - 0.5 * TASK.dt, atol=1e-6)
    assert reward == pytest.approx(-5 * 0.5 * TASK.dt)


def test_the_batched_and_the_pure_episodes_use_the_actuator_too():
    envs = ag.ActiveParticlesVectorEnv(2, CONVEYED)
    envs.reset(seed=3)
    obs, rewards, *_ = envs.step(np.array([[-0.25], [0.0]]))
    np.testing.assert_allclose(obs[0, :-1], first_step(CONVEYED, [-0.25])[0], atol=1e-6)
    np.testing.assert_allclose(rewards, [-0.25, 0], atol=1e-6)
    played = ag.run_episodes(CONVEYED, lambda *_: jnp.array([0.5]), jax.random.key(0)[None])
    np.testing.assert_allclose(played.actions, np.full((1, 3, 1), 0.5))
    assert played.totals.control_cost == pytest.approx(5 * TASK.horizon)


def test_what_needs_a_matched_task_says_so():
    for method in None, "closed-form", "grid", "sampling":
        with pytest.raises(ValueError, match="control and noise enter together"):
            optimal_cost(CONVEYED, method=method)
    with pytest.raises(ValueError, match="control and noise enter together"):
        make_policy("lq", CONVEYED)
    with pytest.raises(ValueError, match="cannot hold the actuator Conveyor"):
        to_data(CONVEYED)
