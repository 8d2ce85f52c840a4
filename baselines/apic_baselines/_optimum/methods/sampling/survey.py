"""A growing sample of paths under all that the attempts have found, and what it says of F."""

from collections.abc import Sequence

import numpy as np

from apic_baselines._optimum.guides.base import Guide, Uncontrolled, best_guide, trial_width
from apic_baselines._optimum.guides.proposal import Proposal
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.weights import estimate, normalised, unconfirmed
from apic_baselines._optimum.methods.starts import Mean, two_level_average
from apic_baselines._optimum.result import Solution

_FIRST_PATHS, _FEWEST_PATHS = 4096, 256
_FEWEST_STARTS, _FIRST_STARTS = 4, 16  # If they are random.
_PRECISION = 0.1  # What the standard error is brought down to, as a share of the tolerance.
_FLOOR_SHARE = 0.15  # Spread over all proposals, so that one whose weight was unlucky keeps paths.

UNCONFIRMED = "independent attempts find different routes, so more may exist: raise the effort"
_UNEVEN = "a few paths carry much of the weight: raise the effort, or the diffusion"
_DIVERGED = "the sampled paths diverge: use a smaller dt"


class Survey:
    """Paths from the mixture of each attempt's proposals, and of none, which bounds the weights.

    Attributes:
        guide: the best policy among the proposals.
        gap: by how much the paths of the best proposal cost more than F.
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, attempts: Sequence[list[Proposal]], most: int) -> None:
        """It may take the time that `most` paths would under one learned guide."""
        model, rng, is_random = problem.model, problem.rng, callable(problem.model.task.start)
        self._problem, self._beta = problem, model.task.beta
        proposals = [Proposal(Uncontrolled()), *(each for found in attempts for each in found)]
        owners = np.repeat(np.arange(len(attempts)), [len(found) for found in attempts])
        self._members = [np.append(True, owners == owner) for owner in range(len(attempts))]
        self.guide: Guide = best_guide(model, [each.guide for each in proposals], rng)
        # Every path is weighed under every learned guide. Those alone bring their own widths.
        learned = sum(each.narrowing is None for each in proposals[1:])
        self._most = max(most // max(learned, 1), _FEWEST_PATHS)

        count = int(np.clip(self._most / _FEWEST_PATHS, _FEWEST_STARTS, _FIRST_STARTS))
        self._starts = model.starts(rng, count if is_random else 1)
        # Most paths go to the proposals whose paths carry the weight in a trial.
        few = self._starts[:_FEWEST_STARTS]
        paths = max(2 * trial_width(model.task) // len(few), 1) * len(proposals)
        trial = Mixture(model, proposals, [1.0] * len(proposals)).sample(few, paths, rng)
        shares = np.bincount(trial.sources, normalised(trial.actions, self._beta).mean(0))
        self._mixture = Mixture(model, proposals, (shares + _FLOOR_SHARE / len(shares)).tolist())
        self.gap = float(
            trial.own_means().min() - estimate(trial.actions, self._beta).values.mean()
        )

        paths = min(self._most, _FIRST_PATHS) // len(self._starts)
        self._actions, self._by_attempt = self._drawn(self._starts, paths)

    def grow(self) -> None:
        """Double the sample, until F is precise or the time is spent."""
        while (
            more := min(self._actions.size, self._most - self._actions.size)
        ) > self._actions.size / 4:
            self._problem.report(f"sampling, {self._actions.size} paths so far")
            sampled, (count, paths) = estimate(self._actions, self._beta), self._actions.shape
            goal = _PRECISION * self._problem.tolerance(float(sampled.values.mean()))
            noise = np.sqrt(np.mean(sampled.stderrs**2) / count)
            if not np.isfinite(goal):
                return
            # The weights at each start must be even before more starts are of any use. And where
            # the gap exceeds the tolerance, a rare route that matters can hide from a small sample.
            is_small = count * paths < _FIRST_PATHS * (_PRECISION * self.gap / goal) ** 2
            if is_small or noise > goal or sum(self.doubts().values()) > 2 * goal:
                self._add(self._starts, more // count, axis=-1)
            elif self._mean(_FIRST_PATHS).stderr > goal:
                new = self._problem.model.starts(self._problem.rng, more // paths)
                self._starts = np.concatenate([self._starts, new])
                self._add(new, paths, axis=-2)
            else:
                return

    @property
    def value(self) -> float:
        """F at the sample's own starts."""
        return float(estimate(self._actions, self._beta).values.mean())

    def solution(self) -> Solution:
        """F over all starts, with its doubts."""
        mean = self._mean(self._most)
        doubts = self.doubts() if np.isfinite(mean.value) else {_DIVERGED: np.inf}
        return Solution(*mean, "guided sampling", self.guide, doubts)

    def _drawn(self, starts: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
        """The paths' S in the mixture, and under each attempt alone."""
        draws = self._mixture.sample(starts, paths, self._problem.rng)
        return draws.actions, np.array([draws.alone[each].max(0) for each in self._members])

    def _add(self, starts: np.ndarray, paths: int, axis: int) -> None:
        actions, by_attempt = self._drawn(starts, paths)
        self._actions = np.concatenate([self._actions, actions], axis)
        self._by_attempt = np.concatenate([self._by_attempt, by_attempt], axis)

    def doubts(self) -> dict[str, float]:
        """How much too high F may be, for each cause."""
        actions, choices = self._actions, self._problem.model.size
        return {
            _UNEVEN: float(estimate(actions, self._beta).shortfalls.mean()),
            UNCONFIRMED: unconfirmed(actions, self._by_attempt, self._beta, choices),
        }

    def _mean(self, most: int) -> Mean:
        sampled = estimate(self._actions, self._beta)
        if not callable(self._problem.model.task.start):
            return Mean(sampled.values.item(), sampled.stderrs.item())
        return two_level_average(self._problem, self._starts, sampled.values, self.guide, most)
