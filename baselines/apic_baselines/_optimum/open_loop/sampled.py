"""A protocol's mean cost over a fixed sample of starts and noise, for any task."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum import relaxation
from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.even_starts import even_starts
from apic_baselines._optimum.problem import Problem
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, kernel


class SampledCost:
    """The mean cost of relaxed plans (n, w), over the same `count` episodes each time.

    The episodes come in pairs with opposite noise, and two threads each play half of them.

    Attributes:
        size: the number of steps of one coordinate in an evaluation, which measures its time.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        model, task = problem.model, problem.model.task
        is_random = TaskInfo(task).has_noise or callable(task.start)
        starts = even_starts(problem, count // 2) if is_random else model.starts(problem.rng, 1)
        noise = problem.rng.standard_normal((task.n_steps, *task.shape, len(starts)), np.float32)
        x, signs = model.batch(starts), (1, -1) if is_random else (0,)
        self._jobs = [jax.device_put((x, sign * noise)) for sign in signs]
        self._task, self.size = model.device_task, len(signs) * noise.size

    def cost(self, plan: np.ndarray) -> float:
        """Return the plan's mean cost, which is infinite if an episode diverges."""
        costs = parallel_map(lambda job: _costs(self._task, np.float32(plan), *job), self._jobs)
        return float(np.nan_to_num(np.mean(costs, dtype=float), nan=np.inf, posinf=np.inf))

    def __call__(self, plan: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the plan's mean cost and its gradient."""
        results = parallel_map(
            lambda job: jax.device_get(_with_slope(self._task, np.float32(plan), *job)), self._jobs
        )
        slope, cost = (np.array(each, float) for each in zip(*results, strict=True))
        return float(cost.mean()), slope.mean(0)


def _play(task: Task, plan: Array, x: Batch, noise: Array) -> Values:
    def step(carry: tuple[Batch, Values], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (x, total), (k, row, noise) = carry, inputs
        t, row = dynamics.time_of(task, k), relaxation.inside(task, row[:, None])
        velocity, cost = relaxation.effect(task, t, x, dynamics.drift(task, t, x), row)
        after = relaxation.landing(task, x, velocity, noise)
        if TaskInfo(task).potential_control:  # Along a path, most of the work's noise cancels.
            cost = dynamics.step_costs(task, t, x, row, after).cost
        total += dynamics.while_running(task, k, x, cost)
        return (dynamics.while_running(task, k, x, after, x), total), None

    # Recomputing each step is several times faster than storing its terms for the gradient.
    body = jax.checkpoint(step, prevent_cse=False)
    k = jnp.arange(task.n_steps, dtype=jnp.int32)
    (x, total), _ = jax.lax.scan(body, (x, jnp.zeros_like(x[0, 0])), (k, plan, noise))
    return total + dynamics.terminal_cost(task, x)


_costs = kernel()(_play)


@kernel()
def _with_slope(task: Task, plan: Array, x: Batch, noise: Array) -> tuple[Array, Values]:
    def mean_cost(plan: Array) -> tuple[Array, Values]:
        costs = _play(task, plan, x, noise)
        return costs.mean(), costs

    return jax.grad(mean_cost, has_aux=True)(plan)
