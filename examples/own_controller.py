"""Write a controller of your own, score it, and film it beside the expert.

In this folder, `apic benchmark --agents own_controller:Homing guide` sets it on a leaderboard.
"""

import jax
import numpy as np

from apic_baselines import Controller, evaluate, make_policy, rollout, save_video


class Homing(Controller):
    """Cancels the landscape's force, and goes down the terminal cost ever more firmly."""

    def __init__(self, task, seed=0):
        super().__init__(task, seed)
        self.slope = jax.jit(jax.vmap(jax.grad(self.task.potential)))
        self.pull = jax.jit(jax.vmap(jax.grad(self.task.terminal_cost)))

    def controls(self, x, k):
        task = self.task
        time_left = task.horizon - task.dt * k[:, np.newaxis, np.newaxis]
        homing = -self.pull(x) / (task.control_weight + 6 * time_left)
        return homing + self.slope(x) / task.friction


if __name__ == "__main__":
    policies = {"homing": Homing("double-well"), "guide": make_policy("guide", "double-well")}
    result = evaluate(policies["homing"], "double-well")
    print(f"over the optimum: {result.regret}")
    episodes = {name: rollout(policy, "double-well") for name, policy in policies.items()}
    save_video("homing.gif", "double-well", episodes)
