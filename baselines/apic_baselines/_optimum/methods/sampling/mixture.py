"""Importance sampling under several proposals at once.

A path drawn from a mixture of proposals q_j, in shares α_j, has the weight exp(−β·S), where

    S = Σ q(x[k])·dt + Ψ + (1/β)·log Σ_j α_j·q_j(path)/p(path)

and p is the law of uncontrolled paths. Whatever one proposal covers counts once, and in full.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from apic_baselines._optimum.cores import on_all_cores
from apic_baselines._optimum.guides.base import start_batches
from apic_baselines._optimum.guides.proposal import Proposal, draw_batch, log_ratio
from apic_baselines._optimum.model import Model, new_key
from apic_gym._interface import Batch
from apic_gym._interface.xla import kernel


class Draws(NamedTuple):
    """P paths from each of E starts.

    Attributes:
        actions: their S in the mixture, (E, P).
        alone: the S that each would have under each proposal alone, (proposals, E, P).
        sources: the index of the proposal that drew each, (P,).
    """

    actions: np.ndarray
    alone: np.ndarray
    sources: np.ndarray

    def own_means(self) -> np.ndarray:
        """The mean S of each proposal's own paths, if it were alone: F, plus its KL over β."""
        return np.array([each[:, self.sources == j].mean() for j, each in enumerate(self.alone)])


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Proposals, and the share of the paths that each one draws."""

    model: Model
    proposals: Sequence[Proposal]
    shares: Sequence[float]

    @np.errstate(all="ignore")
    def sample(self, starts: np.ndarray, paths: int, rng: np.random.Generator) -> Draws:
        """`paths` from each start (E, N·d)."""
        beta, ends = (
            self.model.task.beta,
            np.rint(paths * np.cumsum(self.shares) / sum(self.shares)),
        )
        counts = np.diff(ends, prepend=0).astype(int)
        each = [
            self._actions(source, np.repeat(starts, count, 0), rng).reshape(-1, len(starts), count)
            for source, count in zip(self.proposals, counts, strict=True)
            if count
        ]
        alone, sources = np.concatenate(each, -1), np.repeat(np.arange(len(counts)), counts)
        mixed = logsumexp(beta * alone, 0, (counts / counts.sum())[:, None, None]) / beta
        return Draws(np.where(np.isfinite(mixed), mixed, np.inf), alone, sources)

    @np.errstate(all="ignore")
    def _actions(
        self, source: Proposal, starts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a path from each start under `source`. Returns its S under each proposal alone."""
        task = self.model.device_task

        def weigh(job: tuple[Batch, np.ndarray]) -> np.ndarray:
            trace, *_, cost, own = draw_batch(task, source, *job)
            ratios = (own if p is source else _log_ratio(task, p, trace) for p in self.proposals)
            return np.array([cost, own, *ratios], float)

        jobs = [(x, new_key(rng)) for x in start_batches(self.model, starts)]
        cost, own, *ratios = np.concatenate(on_all_cores(weigh, jobs), 1)[:, : len(starts)]
        # A path that diverged has no weight. One on which another proposal fails is beyond it.
        actions = cost + np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf) / self.model.task.beta
        return np.where(np.isfinite(cost + own), actions, np.inf)


_log_ratio = kernel()(log_ratio)
