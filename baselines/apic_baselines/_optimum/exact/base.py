"""The interface of an exact value function, and the result of a method that finds one."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.averaging import Mean
from apic_baselines._optimum.guides.base import Guide, Sample
from apic_baselines._optimum.model import States
from apic_baselines._optimum.policies import Policy, paths_under
from apic_baselines._optimum.problem import Problem
from apic_gym import Task
from apic_gym._interface import Batch, Values


class ValueFunction(Policy):
    """The optimal action and cost-to-go at any state, in a form that JAX can trace.

    The methods take B states before the horizon, as steps k (B,) and positions x (N, d, B).
    """

    @abc.abstractmethod
    def cost_after(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Values, Values]:
        """Return the expected cost of taking `actions` and then acting optimally, and its error."""

    @abc.abstractmethod
    def covering(self, problem: Problem, states: States) -> "ValueFunction":
        """Return a value function for states at which this one's error is infinite.

        The result is this function itself if the method cannot do better.
        """

    def widened(self, problem: Problem, states: States) -> "ValueFunction":
        """Return this function, extended from the optimal paths towards these states."""
        return self


class ExactSolution(NamedTuple):
    """A task's value function, and the optimal cost from a start.

    Attributes:
        at_starts: maps flat start positions (P, N·d) to their optimal costs, (P,).
        error: how far the mean of those costs over the task's starts may be off.
        method: how it was found.
        excess: by how much episodes of the function's policy cost more than that mean.
    """

    function: ValueFunction
    at_starts: Callable[[np.ndarray], np.ndarray]
    error: float
    method: str
    excess: Mean = Mean(0.0, 0.0)


def typical_paths(problem: Problem, law: Guide | Policy) -> Sample:
    """Sample up to 512 paths under a feedback law, and fewer if they would take over 32 MB.

    Paths that diverge are left out, unless all do.
    """
    model = problem.model
    count = int(np.clip(2**23 // (model.task.n_steps * model.size), 16, 512))
    drawn = paths_under(model, law, model.starts(problem.rng, count), problem.rng)
    is_finite = np.isfinite(drawn.costs)
    return Sample(*(each[is_finite] for each in drawn)) if is_finite.any() else drawn
