"""Tasks whose control and noise do not enter together, for tests and benchmarks."""

import math

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

import apic_gym as ag

HEADING_ONLY = ag.Periodic([None, None, [-math.pi, math.pi]])


def pushed_swimmers(count=1):
    """Return active Brownian particles that a force pushes past a hill. Several are on springs."""
    offsets = 0.3 * (np.arange(count) - (count - 1) / 2)
    # A Gaussian's amplitude is its integral along a line, which makes this hill 0.3 high.
    potential = ag.GaussianMixture([[0.0, 0.1]], 0.3 * math.sqrt(math.tau * 0.09), 0.09)
    if count > 1:
        potential += ag.Springs(1.0, 0.3, links=[[i, i + 1] for i in range(count - 1)])
    return ag.Task(
        potential=ag.Only(potential, axes=[0, 1]),
        terminal_cost=ag.Only(ag.Target([1.0, 0.0], 3.0), axes=[0, 1]),
        flow=ag.SelfPropulsion(0.8),
        start=[[-1.0, y, math.pi / 2] for y in offsets],
        space=HEADING_ONLY,
        driven=[True, True, False],
        diffusion=0.02,
        ambient_diffusion=[0.0, 0.0, 1.0],
        horizon=2.0,
        dt=0.05,
    )


def navigation(flow, dt=0.01, radius=0.02):
    """Return Zermelo's problem: the least time from (½, √3/2) to (1, 0) at speed 1."""
    return ag.Task(
        running_cost=ag.Constant(1.0),
        stop=ag.Ball([1.0, 0.0], radius),
        flow=flow,
        start=[[0.5, math.sqrt(3) / 2]],
        actuator=ag.Propulsion(1.0),
        diffusion=0.0,
        horizon=2.4,
        dt=dt,
    )


def rotation(x):
    return 0.9 * jnp.stack([-x[:, 1], x[:, 0]], 1)


def unsteady_sink(x, t):
    return -0.3 * x + (t - 0.5) * jnp.stack([x[:, 1], -x[:, 0]], 1)


class Conveyor(ag.Actuator):
    """One action moves every coordinate alike, at a cost that is not quadratic."""

    gain: float

    def action_space(self, task):
        return gym.spaces.Box(-1.0, 1.0, (1,))

    def velocity(self, x, t, a):
        return jnp.full_like(x, self.gain * a[0])

    def cost_rate(self, x, t, a):
        return 5 * jnp.abs(a[0])


class Switch(ag.Actuator):
    """A trap at the origin that is either off or on."""

    def action_space(self, task):
        return gym.spaces.Discrete(2)

    def velocity(self, x, t, a):
        return -a * x

    def cost_rate(self, x, t, a):
        return jnp.array([0.0, 1.0])[a]
