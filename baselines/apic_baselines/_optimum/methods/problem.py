"""What a method for the optimum is given, and what it may need of it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.methods.probes import Probes, probes
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import one_percent

# Of the tolerance: no method goes on below this. The rest is for the spread of starts.
GOOD_ENOUGH = 0.7


@dataclasses.dataclass(frozen=True)
class Problem:
    """A task, or one of its independent blocks, and the means to solve it.

    Attributes:
        rng: the source of all randomness.
        report: takes a line on the progress.
        effort: how many times the usual time a method may take.
        share: of the time and memory, below 1 for one block of many.
        scales: for a block, the typical drift, q and Ψ of the whole, whose rounding it inherits.
        inherited: for a block, its share of the special probes of the whole. The block's own parts
            cannot declare where the particles of the whole meet.
    """

    model: Model
    rng: np.random.Generator
    report: Callable[[str], None] = lambda line: None
    effort: float = 1.0
    share: float = 1.0
    scales: Sequence[float] | None = None
    inherited: np.ndarray | None = None

    def tolerance(self, value: float) -> float:
        """The error to stay within: 1% of `value`, and less with more effort."""
        return one_percent(self.model.task, value) / self.effort**0.5

    @functools.cached_property
    def probes(self) -> Probes:
        """Positions at which to test whether the task is simpler than it looks."""
        own = probes(self.model, self.rng)
        if self.inherited is None:
            return own
        return own._replace(special=np.concatenate([own.special, self.inherited]))


class Need(NamedTuple):
    """A condition under which a method is right. Where it fails, the method declines."""

    text: str
    holds: Callable[[Problem], bool]


NOISE = Need("noise", lambda problem: problem.model.task.diffusion > 0)
NO_NOISE = Need("no noise", lambda problem: problem.model.task.diffusion == 0)
STEADY = Need("a world that does not change", lambda problem: problem.model.is_steady)
NO_STOP = Need("a fixed duration", lambda problem: problem.model.task.stop is None)
OPEN = Need("a space that does not wrap", lambda problem: problem.model.periods is None)
EVEN_KICKS = Need("a kick that acts alike everywhere", lambda problem: problem.model.has_even_kicks)
ADDITIVE = Need("a kick that simply adds to the step", lambda problem: problem.model.is_additive)
