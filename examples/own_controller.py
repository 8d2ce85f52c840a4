"""Write a controller of your own, score it, and record a video of it beside the `guide` policy.

In this folder, `apic benchmark --agents own_controller:Homing guide` puts it on a leaderboard.
"""

import jax
import numpy as np

from apic_baselines import Controller, evaluate, make_policy, rollout, save_video


class Homing(Controller):
    """Cancels the landscape's force, and descends the terminal cost harder as time runs out."""

    def __init__(self, task, seed=0):
        super().__init__(task, seed)
        self.potential_gradient = jax.jit(jax.vmap(jax.grad(self.task.potential)))
        self.cost_gradient = jax.jit(jax.vmap(jax.grad(self.task.terminal_cost)))

    def controls(self, x, k):
        task = self.task
        time_left = task.horizon - task.dt * k[:, np.newaxis, np.newaxis]
        homing = -self.cost_gradient(x) / (task.control_weight + 6 * time_left)
        return homing + self.potential_gradient(x) / task.friction


if __name__ == "__main__":
    policies = {"homing": Homing("double-well"), "guide": make_policy("guide", "double-well")}
    result = evaluate(policies["homing"], "double-well")
    print(f"over the optimum: {result.regret}")
    episodes = {name: rollout(policy, "double-well") for name, policy in policies.items()}
    save_video("homing.gif", "double-well", episodes)
