"""Define a potential in JAX, and see how near each controller comes to the optimum."""

import jax.numpy as jnp

import apic_baselines
import apic_gym


def washboard(x):
    """Return the potential energy, one number, of positions (N, d)."""
    return 0.3 * jnp.sum(jnp.cos(2 * jnp.pi * x))


task = apic_gym.Task(
    potential=washboard + apic_gym.HarmonicTrap(stiffness=0.2),
    terminal_cost=apic_gym.Target(position=[1.5], weight=5.0),
    start=[[-0.5]],
    diffusion=0.1,
    horizon=1.0,
    dt=0.01,
)

print("optimum:", apic_baselines.optimal_cost(task))
for name in ("zero", "lq", "apic"):
    result = apic_baselines.evaluate(apic_baselines.make_policy(name, task), task, episodes=64)
    print(f"{name:>7}: {result.regret}")
