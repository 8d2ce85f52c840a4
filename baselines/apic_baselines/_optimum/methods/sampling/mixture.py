"""Importance sampling under several proposals at once, with the balance heuristic.

A path drawn from a mixture of proposals q_j, in shares α_j, has the importance weight exp(−β·S).
Its path cost is

    S = Σ q(x[k])·dt + Ψ + (1/β)·log Σ_j α_j·q_j(path)/p(path)

where p is the distribution of uncontrolled paths. A route counts exactly once in the estimate,
whether one proposal covers it or several do.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.guides.base import start_batches
from apic_baselines._optimum.guides.proposal import Proposal, draw_batch, log_ratio
from apic_baselines._optimum.model import Model, new_key
from apic_gym._interface import kernel


class Draws(NamedTuple):
    """P paths from each of E starts, drawn from a mixture of proposals.

    A path's cost S is defined so that its importance weight is exp(−β·S).

    Attributes:
        path_costs: their path costs S under the mixture, (E, P).
        alone: the S that each path would have under each proposal alone, (proposals, E, P).
        sources: the index of the proposal that drew each path, (P,).
    """

    path_costs: np.ndarray
    alone: np.ndarray
    sources: np.ndarray

    def own_means(self) -> np.ndarray:
        """Return the mean S of each proposal's own paths, under that proposal alone.

        It equals F plus 1/β times the KL divergence of the proposal from the optimal distribution.
        """
        return np.array([each[:, self.sources == j].mean() for j, each in enumerate(self.alone)])

    def within(self, members: np.ndarray, beta: float) -> np.ndarray:
        """Return path costs (E, P) that estimate F from the flagged proposals' paths alone.

        The other paths get an infinite cost, which is a weight of zero.
        """
        return np.where(
            members[self.sources], _mixed_costs(self.alone, self.sources, members, beta), np.inf
        )


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Proposals, and the share of the paths that each one draws."""

    model: Model
    proposals: Sequence[Proposal]
    shares: Sequence[float]

    def sample(
        self,
        starts: np.ndarray,
        paths: int,
        rng: np.random.Generator,
        first: np.ndarray | None = None,
    ) -> Draws:
        """Draw `paths` paths from each of the starts (E, N·d), and weigh them under the mixture.

        The proposals divide the paths in proportion to their shares, and not at random. `first`
        (E,) holds the step at which the paths from each start begin, if that is not step 0.
        """
        ends = np.rint(paths * np.cumsum(self.shares) / sum(self.shares))
        counts = np.diff(ends, prepend=0).astype(int)
        by_source = [
            self._draw(source, starts, first, count, rng).reshape(-1, len(starts), count)
            for source, count in zip(self.proposals, counts, strict=True)
            if count
        ]
        alone, sources = np.concatenate(by_source, -1), np.repeat(np.arange(len(counts)), counts)
        everyone = np.ones(len(counts), bool)
        return Draws(_mixed_costs(alone, sources, everyone, self.model.task.beta), alone, sources)

    @np.errstate(all="ignore")
    def _draw(
        self,
        source: Proposal,
        starts: np.ndarray,
        first: np.ndarray | None,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw `count` paths from each start under `source`, and weigh them under every proposal.

        Returns the path costs S, (proposals, paths), where exp(−β·S) is the importance weight that
        a path would have under that proposal alone. S is +inf if the path diverged, and −inf under
        a proposal that could not have drawn it.
        """
        task = self.model.device_task

        def draw_and_weigh(job: tuple[Any, ...]) -> np.ndarray:
            trace, *_, cost, own = draw_batch(task, source, *job)
            ratios = (own if p is source else _log_ratio(task, p, trace) for p in self.proposals)
            return np.array([cost, own, *ratios], float)

        starts = np.repeat(starts, count, 0)
        jobs: list[tuple[Any, ...]] = [(x, new_key(rng)) for x in start_batches(self.model, starts)]
        if first is not None:
            steps = np.resize(first.repeat(count), (len(jobs), jobs[0][0].shape[-1]))
            jobs = [(*job, each) for job, each in zip(jobs, steps.astype(np.int32), strict=True)]
        cost, own, *ratios = np.concatenate(parallel_map(draw_and_weigh, jobs), 1)[:, : len(starts)]
        # If another proposal's density is not finite on a path, it could not have drawn that path.
        log_ratios = np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf)
        has_diverged = ~np.isfinite(cost + own)
        return np.where(has_diverged, np.inf, cost + log_ratios / self.model.task.beta)


@np.errstate(all="ignore")
def _mixed_costs(
    alone: np.ndarray, sources: np.ndarray, members: np.ndarray, beta: float
) -> np.ndarray:
    """Return S under the flagged proposals, each with its share of all the paths drawn."""
    shares = np.bincount(sources, minlength=len(alone)) / len(sources)
    mixed = logsumexp(beta * alone[members], 0, shares[members, None, None]) / beta
    return np.where(np.isfinite(mixed), mixed, np.inf)


_log_ratio = kernel()(log_ratio)
