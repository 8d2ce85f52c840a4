"""The oracle of a task without feedback, whose observation is the time alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from apic_baselines._optimum.guides.base import batch_limit, path_noise
from apic_baselines._optimum.model import Model, new_key
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._oracle.base import Oracle
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, kernel, observations, simulate

_BATCHES = 16  # Of episodes, which divide the protocol's cost among its steps.


class OpenLoopOracle(Oracle):
    """The best protocol's actions, and the mean cost that remains if it has been followed so far.

    What an action costs depends on all the earlier ones, which the observation does not hold. So
    this oracle cannot price other actions.
    """

    def __init__(self, task: Task, protocol: Protocol, seed: int) -> None:
        self.task, self.is_exact = task, protocol.is_exact
        self._protocol, self._seed = protocol, seed

    def _actions(self, rows: Any) -> Any:
        steps = observations.steps_taken(rows, self.task.n_steps)
        return np.float32(self._protocol.plan[np.minimum(steps, self.task.n_steps - 1)])

    def _costs(self, rows: Any, actions: Any) -> tuple[Any, Any]:
        if actions is not None:
            raise ValueError(
                "without feedback, an action's cost depends on the earlier actions: "
                "leave actions out, or ask the oracle of task.replace(feedback=True)"
            )
        steps = observations.steps_taken(rows, self.task.n_steps)
        return self._remaining[0][steps], self._remaining[1][steps]

    @functools.cached_property
    def _remaining(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean cost from each step on, and its error, each (n + 1,)."""
        model, rng, found = Model(self.task), np.random.default_rng(self._seed), self._protocol
        batches = [model.batch(model.starts(rng, batch_limit(self.task))) for _ in range(_BATCHES)]
        plan = np.float32(found.plan)
        paid = [_paid_before(model.device_task, plan, x, new_key(rng)) for x in batches]
        errors = 3 * np.hypot(np.std(paid, 0, ddof=1) / _BATCHES**0.5, found.stderr) + found.error
        return np.append(found.cost - np.mean(paid, 0), 0), np.append(errors, 0)


@kernel()
def _paid_before(task: Task, plan: jax.Array, x: Batch, key: jax.Array) -> jax.Array:
    def law(k: jax.Array, x: Batch, drift: Batch) -> jax.Array:
        return TaskInfo(task).control_for(plan[k][:, None] + jnp.zeros_like(x[0, 0]))

    noise = path_noise(task, key, x.shape[-1])
    costs = simulate(task, law, x, noise, record=lambda step: step.costs.cost.mean()).records
    return jnp.cumsum(costs) - costs
