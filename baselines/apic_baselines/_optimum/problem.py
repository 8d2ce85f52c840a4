"""What a method for the optimum is given, and the conditions that it may require."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.model import Model
from apic_baselines._optimum.probes import Probes, draw_probes
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface import TaskInfo

# A method stops refining once its error is below this fraction of the tolerance. The rest of the
# tolerance is left for the sampling error of a random start.
GOOD_ENOUGH = 0.7


@dataclasses.dataclass(frozen=True)
class Problem:
    """A task, or an independent part of one (a block), with the resources for solving it.

    Attributes:
        rng: the source of all randomness.
        report: is called with a line of text whenever the work advances.
        effort: how many times its usual time a method may take.
        share: the fraction of the time and memory that this problem may use. It is below 1 for one
            block of many.
        scales: for a block, the typical sizes of the whole task's drift, running cost and terminal
            cost. They set the rounding error that the block inherits. None for a whole task.
        inherited: for a block, the positions at which the whole task may have narrow features
            (`Probes.special`), in the block's coordinates. The block alone cannot tell where the
            particles of the whole task meet.
        earlier: the solutions of the methods that were tried before, in order.
    """

    model: Model
    rng: np.random.Generator
    report: Callable[[str], None] = lambda line: None
    effort: float = 1.0
    share: float = 1.0
    scales: Sequence[float] | None = None
    inherited: np.ndarray | None = None
    earlier: list[Solution] = dataclasses.field(default_factory=list)

    def tolerance(self, value: float) -> float:
        """Return the error to stay within: 1% of `value`, and less with more effort."""
        return one_percent(self.model.task, value) / self.effort**0.5

    @functools.cached_property
    def probes(self) -> Probes:
        """Positions at which to test whether the task equals a simpler model of it."""
        own = draw_probes(self.model, self.rng)
        if self.inherited is None:
            return own
        return own._replace(special=np.concatenate([own.special, self.inherited]))


class Need(NamedTuple):
    """A condition without which a method would be wrong. `text` completes "it needs"."""

    text: str
    holds: Callable[[Problem], bool]


def check_needs(problem: Problem, needs: Sequence[Need]) -> None:
    """Raise `Unsuited`, with the reason, if the problem lacks any of a method's needs."""
    if unmet := [need.text for need in needs if not need.holds(problem)]:
        raise Unsuited(f"it needs {' and '.join(unmet)}")


NOISE = Need("a diffusion above zero", lambda problem: problem.model.task.diffusion > 0)
NO_NOISE = Need("a task without noise", lambda problem: problem.model.task.diffusion == 0)
STEADY = Need("a task that does not depend on time", lambda problem: problem.model.is_steady)
NO_STOP = Need("a task without a stop", lambda problem: problem.model.task.stop is None)
NOT_PERIODIC = Need("a space without periodic axes", lambda problem: problem.model.periods is None)
CONSTANT_MOBILITY = Need(
    "a constant mobility and no curved surface", lambda problem: problem.model.has_constant_mobility
)
ADDITIVE = Need(
    "a flat space in which every coordinate is driven and has mobility 1",
    lambda problem: problem.model.is_additive,
)
MATCHED = Need(
    "a matched task, whose control and noise enter together",
    lambda problem: TaskInfo(problem.model.task).is_matched,
)
