"""Measuring a learning curve in the same way for every learner, built in or not."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from apic_baselines._agents.agent import Curve
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.intervals import adjusted_mean
from apic_baselines._evaluation.seeds import training_seeds
from apic_baselines._evaluation.wrapped import Wrapper
from apic_gym import Task
from apic_gym._interface import meter

CURVE_POINTS = 24
_CURVE_EPISODES = 64


def cpu_seconds() -> float:
    """Return the CPU time of this process's threads, and of the children that it has awaited."""
    return sum(os.times()[:4])


@dataclasses.dataclass
class CurveRecorder:
    """Scores policies during one run of training, on the same episodes each time.

    Attributes:
        seed: the run's seed, from which the episodes derive.
        wanted: about how many points to measure after the first.
        points: the learning curve so far.
        seconds: the CPU time of training at each point, without that of measuring the curve.
    """

    task: Task
    seed: int
    wanted: int = CURVE_POINTS
    points: Curve = dataclasses.field(default_factory=list)
    seconds: list[float] = dataclasses.field(default_factory=list)
    _origin: float = dataclasses.field(default_factory=cpu_seconds)

    @property
    def training_seconds(self) -> float:
        """The CPU time since the recorder was made, without that of measuring the curve."""
        return cpu_seconds() - self._origin

    @property
    def new_steps(self) -> int:
        """The steps of training so far, without those of points that a resumed run restored."""
        steps = [0, *(point[0] for point in self.points)]
        return steps[-1] - steps[len(self.points) - len(self.seconds)]

    def is_due(self, done: int, budget: int | None) -> bool:
        """Return whether a point is due after `done` steps. Without a budget, the steps double."""
        spacing = budget / self.wanted if budget else max(done / 2, 1)
        return not self.points or done - self.points[-1][0] >= spacing

    def add(self, done: int, policy: Any, wrappers: Sequence[Wrapper] = ()) -> float:
        """Record and return the mean cost of a policy that has trained for `done` steps.

        `policy` is as for `play`. A control variate reduces the variance of the estimate.
        """
        seconds = self.training_seconds
        # The sequence's first word seeds the learner, so the curve takes the second.
        derived_seed = int(np.random.SeedSequence(self.seed).generate_state(2)[1])
        seeds = training_seeds(derived_seed, _CURVE_EPISODES)
        with meter.paused():
            played = list(play(policy, self.task, seeds, wrappers=wrappers))
        costs, variates = np.concatenate([(each.costs, each.variates) for each in played], 1)
        cost = adjusted_mean(costs, variates).value
        self.points.append((done, cost))
        self.seconds.append(seconds)
        self._origin = cpu_seconds() - seconds
        return cost

    def drop_last(self) -> None:
        """Forget the latest point."""
        self.points.pop()
        self.seconds.pop()
