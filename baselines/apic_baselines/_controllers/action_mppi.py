"""MPPI for a task that is not matched. It samples plans of actions, and so suits any actuator.

No temperature follows from such a task's noise. So the paths have no noise, and the temperature is
a share of the spread of their costs, as is usual in robotics.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import ActionController, in_chunks
from apic_baselines._optimum.guides.base import batch_limit
from apic_baselines._optimum.model import zero_non_finite
from apic_baselines._optimum.plans import (
    random_plans,
    scores_at,
    search_plans,
    useful_action,
)
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, flatten, kernel, simulate

_TEMPERATURE = 0.1  # As a share of the median cost's excess over the least.


class ActionMppi(ActionController):
    """A controller that averages `n_paths` variations of the best open-loop plan by cost."""

    def __init__(self, task: Task, seed: int, n_paths: int) -> None:
        super().__init__(task, seed)
        self.n_paths, rng = n_paths, np.random.default_rng(seed)
        found = search_plans(self._model, rng)
        plan = found.plans[0]
        sizes = max(
            np.sqrt(np.mean(plan**2)), useful_action(task, zero_non_finite(found.costs).std())
        ) * 2 ** rng.uniform(-2, 1, (n_paths, 1, 1))
        plans = plan + sizes * random_plans(rng, (n_paths, *plan.shape))
        plans[0] = plan
        self._plans = flatten(np.moveaxis(plans, 0, -1))

    def _actions(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def decide(episodes: np.ndarray) -> Array:
            batch = self._model.batch(x[episodes])
            return _decide(self._model.device_task, self._plans, batch, k[episodes])

        found = in_chunks(decide, k, batch_limit(self.task) // self.n_paths)
        self.effective_sample_size = found[-1].astype(float)
        return found[:-1].T


@kernel()
def _decide(task: Task, plans: Array, x: Batch, k: Array) -> Array:
    """Return the actions (m, E), followed by a row of the effective numbers of paths."""
    info, n_paths = TaskInfo(task), plans.shape[-1]
    tiled, starts = jnp.tile(plans, len(k)), jnp.repeat(x, n_paths, -1)

    def law(j: Array, x: Batch, drift: Batch) -> Array:
        return info.control_for(info.action_set.from_scores(scores_at(task, tiled, j), 0))

    paths = simulate(task, law, starts, lambda _: 0 * starts, first=jnp.repeat(k, n_paths))
    costs = jnp.where(jnp.isfinite(paths.cost), paths.cost, 1e30).reshape(-1, n_paths)
    excess = costs - costs.min(1, keepdims=True)
    weights = jnp.exp(-excess / (_TEMPERATURE * jnp.median(excess, 1, keepdims=True) + 1e-30))
    weights /= weights.sum(1, keepdims=True)
    scores = jnp.sum(scores_at(task, plans, k) * weights[:, None], -1).T
    return jnp.vstack([info.action_set.from_scores(scores, 0), 1 / jnp.sum(weights**2, 1)])
