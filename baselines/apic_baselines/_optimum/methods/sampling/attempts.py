"""Independent attempts to cover the optimal paths, each by a learned guide and by searched routes.

Even weights say nothing of a route that no path took. A guide finds routes by trial and a search by
descent, so each may find what the other misses. Two attempts that share nothing check each other.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from apic_baselines._optimum.cores import on_all_cores
from apic_baselines._optimum.guides.base import Guide, Uncontrolled, best_guide, sample, trial_width
from apic_baselines._optimum.guides.proposal import Proposal, narrowed
from apic_baselines._optimum.guides.regulator import descent, regulator
from apic_baselines._optimum.guides.symmetrised import symmetrised
from apic_baselines._optimum.guides.tracking import best_tracking, restoring_tracking
from apic_baselines._optimum.learning.layout import layout_of
from apic_baselines._optimum.learning.lessons import TEMPERING, Lesson, examples
from apic_baselines._optimum.learning.network import Blend, Learned, untrained
from apic_baselines._optimum.learning.training import Easing, Pupil, trained
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.sampling.mixture import Draws, Mixture
from apic_baselines._optimum.methods.sampling.weights import estimate, normalised
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface.xla import on_device

_STARTS = 4  # From which routes are sought, if they are random.
_ROUTES = 8  # Kept of each search. Every path is weighed under every proposal, which takes time.
_EASINGS = Easing(friction=10), Easing(friction=4, diffusion=2)  # So that the attempts differ.
_MISSED = 5.0  # A path that would weigh e⁵ times the mean is one that a guide draws too seldom.
_WORTH_TEACHING = 0.2  # To imitate costs a network some of its polish, so it must miss this share.
_NEGLIGIBLE = 0.01  # A proposal is dropped if it adds less than this share to the guide's weight.


@dataclasses.dataclass
class _Attempt:
    """What one attempt has found.

    Attributes:
        blend: the simple guide that its networks correct.
        network: the latest.
        proposals: that network's first, with the task's symmetries, and then what it would miss.
    """

    rng: np.random.Generator
    blend: Blend
    easing: Easing
    proposals: list[Proposal]
    network: Learned | None = None


class Attempts:
    """Two attempts, which advance side by side.

    Attributes:
        layout: what their networks know of the task.
        least_route_cost: that of the best route that the first searches found, if any.
    """

    def __init__(self, problem: Problem) -> None:
        model, rng = problem.model, problem.rng
        self._problem, self._model, self._regulator = problem, model, regulator(model)
        self._starts = model.starts(rng, _STARTS if callable(model.task.start) else 1)
        rngs = rng.spawn(len(_EASINGS))
        searches = self._search(rngs)
        best = sorted(itertools.chain(*searches), key=lambda route: route.cost)[:1]
        self.least_route_cost = best[0].cost if best else np.inf
        starts = model.starts(rng, trial_width(model.task))
        guides = self._regulator, *(best_tracking(model, route, rng) for route in best)
        self.layout, self._symmetries = layout_of(
            model, [sample(model, g, starts, rng) for g in guides], rng
        )

        unbiased = {(0.0, 1.0): descent(self._regulator), (0.0, 0.0): Uncontrolled()}
        # The regulator heads for just one of Ψ's minima, so the second attempt does without it.
        choices = {(1.0, 0.0): self._regulator} | unbiased, unbiased
        self._attempts = [
            _Attempt(own, self._best_blend(simple), easing, self._around(routes, own))
            for own, simple, easing, routes in zip(rngs, choices, _EASINGS, searches, strict=True)
        ]

    @property
    def proposals(self) -> list[list[Proposal]]:
        """Those of each attempt."""
        return [attempt.proposals for attempt in self._attempts]

    def explore(self, rounds: int) -> None:
        """Train new networks."""
        for attempt in self._attempts:
            attempt.network = None
        self.train(rounds)

    def train(self, rounds: int) -> None:
        """Train the networks further, and keep of the other proposals what those would miss."""
        pupils = [self._pupil(attempt) for attempt in self._attempts]
        networks = trained(self._model, pupils, rounds, self._problem.report)
        for each, network in zip(self._attempts, networks, strict=True):
            guide = symmetrised(self._model, network, self._symmetries, each.rng)
            each.network = network
            each.proposals = self._pruned([on_device(Proposal(guide)), *each.proposals], each.rng)

    def try_again(self) -> None:
        """Search anew, and let the attempt that trails start over, by the other's recipe."""
        searches, values = self._search([each.rng for each in self._attempts]), []
        for each, routes in zip(self._attempts, searches, strict=True):
            each.proposals = self._pruned(each.proposals + self._around(routes, each.rng), each.rng)
            trial = self._trial(each.proposals, each.rng)
            values.append(estimate(trial.actions, self._model.task.beta).values.mean())
        leading, trailing = (self._attempts[i] for i in np.argsort(values))
        trailing.blend, trailing.easing = leading.blend, leading.easing
        # What only a search has found must be taught, so then the network has work left to do.
        if not self._missed(trailing)[1:].sum() > _WORTH_TEACHING:
            trailing.network = None

    def _pupil(self, attempt: _Attempt) -> Pupil:
        """A new network starts on an easier task, and an old one with the routes that it misses."""
        if attempt.network:
            return Pupil(attempt.network, attempt.rng, False, examples=self._examples(attempt))
        network = untrained(self._regulator, attempt.blend, self.layout, attempt.rng)
        if not attempt.proposals or (self._model.driven.all() and self._model.task.stop is None):
            return Pupil(network, attempt.rng, True, attempt.easing)
        # No simple guide finds a stop or moves a passive load, so it begins by imitating routes.
        shares = self._missed(attempt) ** TEMPERING
        taught = (
            examples(self._model, attempt.proposals, shares, attempt.rng) if shares.any() else None
        )
        return Pupil(network, attempt.rng, True, examples=taught)

    def _search(self, rngs: Sequence[np.random.Generator]) -> list[list[Route]]:
        """The best routes from all starts, once for each source of randomness."""
        self._problem.report("searching for routes")
        keep = _ROUTES // len(self._starts)

        def search(rng: np.random.Generator) -> list[Route]:
            found = find_routes(
                self._model, self._starts, rng, keep=keep, effort=self._problem.effort, rough=True
            )
            return [route for routes in found for route in routes]

        try:
            return on_all_cores(search, rngs)
        except Unsuited:  # The networks must then find their own way.
            return [[] for _ in rngs]

    def _around(self, routes: list[Route], rng: np.random.Generator) -> list[Proposal]:
        return [self._tracking(route, rng) for route in routes]

    def _tracking(self, route: Route, rng: np.random.Generator) -> Proposal:
        """The best policy around the route, or stiff feedback if that samples clearly better.

        A policy cannot hit a well that is narrower than the noise, so the best one ignores such a
        well. A proposal can hit it, since it narrows the noise too.
        """
        guides = best_tracking(self._model, route, rng), restoring_tracking(self._model, route)
        both = [narrowed(self._model, guide, rng) for guide in guides]
        paths = len(both) * trial_width(self._model.task)
        costs = (
            Mixture(self._model, both, [1.0, 1.0]).sample(route.path[:1], paths, rng).own_means()
        )
        return both[int(costs[1] < costs[0] - 1 / self._model.task.beta)]

    def _best_blend(self, guides: Mapping[Blend, Guide]) -> Blend:
        best = best_guide(self._model, list(guides.values()), self._problem.rng)
        return next(blend for blend, guide in guides.items() if guide is best)

    def _examples(self, attempt: _Attempt) -> Lesson | None:
        """If the network misses much: its own paths, without their images, and those it misses."""
        assert attempt.network
        added = self._missed(attempt)
        if not added[1:].sum() > _WORTH_TEACHING:
            return None
        teachers = [on_device(Proposal(attempt.network)), *attempt.proposals[1:]]
        return examples(self._model, teachers, added**TEMPERING, attempt.rng)

    def _missed(self, attempt: _Attempt) -> np.ndarray:
        return self._added(self._trial(attempt.proposals, attempt.rng))

    def _pruned(self, proposals: list[Proposal], rng: np.random.Generator) -> list[Proposal]:
        """The first, the best, and those that add the most to the first."""
        trial = self._trial(proposals, rng)
        added = self._added(trial)
        needed = [i for i in np.argsort(-added)[:_ROUTES].tolist() if added[i] > _NEGLIGIBLE]
        return [proposals[i] for i in sorted({0, int(trial.own_means().argmin()), *needed})]

    def _trial(self, proposals: list[Proposal], rng: np.random.Generator) -> Draws:
        paths = max(trial_width(self._model.task) // len(self._starts), 1) * len(proposals)
        return Mixture(self._model, proposals, [1.0] * len(proposals)).sample(
            self._starts, paths, rng
        )

    @np.errstate(all="ignore")
    def _added(self, trial: Draws) -> np.ndarray:
        """The first proposal's share of the weight, and the share that each other one adds."""
        beta = self._model.task.beta
        values = estimate(trial.actions, beta).values[:, None]
        credited = np.where(beta * (values - trial.alone[0]) > _MISSED, trial.sources, 0)
        weights = normalised(trial.actions, beta) / len(values)
        return np.bincount(credited.ravel(), weights.ravel(), len(trial.alone))
