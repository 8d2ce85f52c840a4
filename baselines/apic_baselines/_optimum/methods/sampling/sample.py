"""A growing importance sample under all the attempts' proposals, and the estimate of F from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from apic_baselines._optimum.averaging import Mean, control_variate_average
from apic_baselines._optimum.diagnostics import Diagnostics
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Guide, Uncontrolled, best_guide, trial_batch_size
from apic_baselines._optimum.guides.proposal import Proposal
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.settings import SampleSettings
from apic_baselines._optimum.methods.sampling.weights import (
    effective_sample_sizes,
    estimate,
    missed_routes_bias,
    normalised,
    pareto_k,
)
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import Solution


class _Costs(NamedTuple):
    """The costs S of P paths from each of E starts, where exp(−β·S) is the importance weight.

    An attempt is one independent search for proposals, and F is the optimal cost.

    Attributes:
        mixed: under the mixture of all proposals, (E, P).
        best_alone: under that proposal of each attempt which is likeliest to draw the path,
            (attempts, E, P). They show whether the attempt could have found the path.
        within_attempt: under the mixture of each attempt's own proposals, (attempts, E, P), and
            infinite on the paths that the attempt did not draw. They give the attempt's own F.
    """

    mixed: np.ndarray
    best_alone: np.ndarray
    within_attempt: np.ndarray


class ImportanceSample:
    """A growing sample of paths, whose importance weights estimate the optimal cost F.

    The paths come from a mixture of the uncontrolled dynamics and the proposals of several
    independent attempts. The uncontrolled component puts an upper bound on every importance weight.

    Attributes:
        guide: the cheapest policy among the proposals' guides.
        gap: by how much the mean path cost of the best proposal exceeds F.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        attempts: Sequence[list[Proposal]],
        most_paths: int,
        settings: SampleSettings,
    ) -> None:
        """Choose each proposal's share of the paths by a small trial, and draw the first paths.

        `attempts` holds the proposals of each attempt. The sample may grow to `most_paths` divided
        by the number of proposals that are networks.
        """
        model, rng = problem.model, problem.rng
        self._problem, self._settings, self._beta = problem, settings, model.task.beta
        proposals = [Proposal(Uncontrolled()), *(each for found in attempts for each in found)]
        owners = np.repeat(np.arange(len(attempts)), [len(found) for found in attempts])
        self._members = [np.append(True, owners == owner) for owner in range(len(attempts))]
        self.guide: Guide = best_guide(model, [each.guide for each in proposals], rng)
        # Every path is weighed under every network, and that dominates the time. The networks are
        # the proposals without a `narrowing`, since they narrow the noise themselves.
        networks = sum(each.narrowing is None for each in proposals[1:])
        self._most_paths = max(most_paths // max(networks, 1), settings.fewest_paths)

        count = self._most_paths / settings.fewest_paths
        count = int(np.clip(count, settings.fewest_starts, settings.first_starts))
        self._starts = model.starts(rng, count if callable(model.task.start) else 1)
        # Most paths go to the proposals whose paths carry the weight in a trial.
        few = self._starts[: settings.fewest_starts]
        paths = max(2 * trial_batch_size(model.task) // len(few), 1) * len(proposals)
        trial = Mixture(model, proposals, [1.0] * len(proposals)).sample(few, paths, rng)
        shares = np.bincount(trial.sources, normalised(trial.path_costs, self._beta).mean(0))
        even_share = settings.even_fraction / len(shares)
        self._mixture = Mixture(model, proposals, (shares + even_share).tolist())
        trial_value = estimate(trial.path_costs, self._beta).values.mean()
        self.gap = float(trial.own_means().min() - trial_value)

        paths = min(self._most_paths, settings.first_paths) // len(self._starts)
        self._costs = self._draw(self._starts, paths)

    def grow(self) -> None:
        """Keep doubling the sample, until the estimate is precise or the budget is spent.

        Paths are added at the same starts until the estimate at each is sound. Only then are new
        starts added. The growth also ends if the estimate is not finite.
        """
        settings = self._settings
        while True:
            count, paths = self._costs.mixed.shape
            size = count * paths
            more = min(size, self._most_paths - size)
            if more <= size / 4:
                return
            self._problem.report(f"sampling, {size} paths so far")
            sampled = estimate(self._costs.mixed, self._beta)
            goal = settings.precision * self._problem.tolerance(float(sampled.values.mean()))
            if not np.isfinite(goal):
                return
            noise = np.sqrt(np.mean(sampled.stderrs**2) / count)
            # If the gap exceeds the tolerance, a small sample can miss a rare route that matters.
            is_small = size < settings.first_paths * (settings.precision * self.gap / goal) ** 2
            # More starts are of no use until the estimate at each start is sound.
            if is_small or noise > goal or sum(self.doubts().values()) > 2 * goal:
                self._append(self._starts, more // count, axis=-1)
            elif self._mean(settings.first_paths).stderr > goal:
                new = self._problem.model.starts(self._problem.rng, more // paths)
                self._starts = np.concatenate([self._starts, new])
                self._append(new, paths, axis=-2)
            else:
                return

    @property
    def value(self) -> float:
        """F, as a mean over the sample's own starts."""
        return float(estimate(self._costs.mixed, self._beta).values.mean())

    def doubts(self) -> dict[Doubt, float]:
        """Return by how much the sample may overestimate F, for each cause."""
        mixed, best_alone, _ = self._costs
        coordinates = self._problem.model.size
        return {
            Doubt.UNEVEN_WEIGHTS: float(estimate(mixed, self._beta).tail_biases.mean()),
            Doubt.MISSED_ROUTES: missed_routes_bias(mixed, best_alone, self._beta, coordinates),
        }

    def solution(self) -> Solution:
        """Return the optimal cost as a mean over the task's starts, with the evidence for it.

        If the mean is not finite, the solution has an infinite error and no diagnostics.
        """
        mean = self._mean(self._most_paths)
        if not np.isfinite(mean.value):
            return Solution(*mean, "guided sampling", self.guide, {Doubt.DIVERGED_PATHS: np.inf})
        mixed, _, within_attempt = self._costs
        # The attempts' values hold at the sample's own starts. Shift them to the mean over all.
        own_values = -logsumexp(-self._beta * within_attempt, -1, 1 / mixed.shape[1]) / self._beta
        diagnostics = Diagnostics(
            paths=mixed.size,
            effective_sample_size=float(effective_sample_sizes(mixed, self._beta).sum()),
            pareto_k=float(pareto_k(mixed, self._beta).mean()),
            attempt_values=(own_values.mean(1) + mean.value - self.value).tolist(),
        )
        return Solution(*mean, "guided sampling", self.guide, self.doubts(), diagnostics)

    def _draw(self, starts: np.ndarray, paths: int) -> _Costs:
        draws = self._mixture.sample(starts, paths, self._problem.rng)
        return _Costs(
            mixed=draws.path_costs,
            best_alone=np.array([draws.alone[members].max(0) for members in self._members]),
            within_attempt=np.array([draws.within(each, self._beta) for each in self._members]),
        )

    def _append(self, starts: np.ndarray, paths: int, axis: int) -> None:
        pairs = zip(self._costs, self._draw(starts, paths), strict=True)
        self._costs = _Costs(*(np.concatenate(pair, axis) for pair in pairs))

    def _mean(self, most_starts: int) -> Mean:
        sampled = estimate(self._costs.mixed, self._beta)
        if not callable(self._problem.model.task.start):
            return Mean(sampled.values.item(), sampled.stderrs.item())
        return control_variate_average(
            self._problem, self._starts, sampled.values, self.guide, most_starts
        )
