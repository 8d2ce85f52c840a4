"""Write a part of your own that declares its narrow well, so that the solver cannot miss it."""

import math

import jax.numpy as jnp

import apic_baselines
import apic_gym


class Tweezer(apic_gym.Part):
    """A Lorentzian well. JAX treats its fields as data, so new values need no recompilation."""

    centre: tuple[float, float]
    depth: float
    width: float

    def __call__(self, x):
        r2 = jnp.sum((x - jnp.array(self.centre)) ** 2, axis=1)
        return -self.depth * jnp.sum(1 / (1 + r2 / self.width**2))

    def traits(self):
        return apic_gym.Traits(degree=math.inf, landscape=True, sparse=True)

    def landmarks(self, near):
        return apic_gym.Landmarks(points=[self.centre], heights=-self.depth, widths=self.width)


cost = apic_gym.Target(weight=0.5) + Tweezer(centre=(1.0, 1.0), depth=10.0, width=0.1)
task = apic_gym.Task(terminal_cost=cost, start=[[0.0, 0.0]], diffusion=0.01, horizon=1.0, dt=0.05)
best = apic_baselines.optimal_cost(task)
print(best)
