"""One attempt to find proposals that cover the optimal paths: a learned guide, and searched routes.

Even importance weights say nothing about a route that no path took. A learned guide finds routes by
trial and a search finds them by descent, so each can find what the other misses.

The method makes two attempts and compares them. That is evidence only if they are independent, so
an attempt is given nothing but the task, its settings and its own random numbers.
"""

import numpy as np

from apic_baselines._optimum.guides.base import (
    Guide,
    Uncontrolled,
    best_guide,
    sample,
    trial_batch_size,
)
from apic_baselines._optimum.guides.proposal import Proposal, narrowed_proposal
from apic_baselines._optimum.guides.regulator import descent, regulator
from apic_baselines._optimum.guides.symmetrised import symmetrise
from apic_baselines._optimum.guides.tracking import best_tracking, restoring_tracking
from apic_baselines._optimum.learning.batches import TrainingBatch, demonstrations
from apic_baselines._optimum.learning.network import Blend, LearnedGuide, untrained_guide
from apic_baselines._optimum.learning.structure import structure_of
from apic_baselines._optimum.learning.training import TrainingRun
from apic_baselines._optimum.methods.sampling.mixture import Draws, Mixture
from apic_baselines._optimum.methods.sampling.settings import Recipe, SamplingSettings
from apic_baselines._optimum.methods.sampling.weights import estimate, normalised
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface import on_device


class Attempt:
    """One independent search for proposals, the path distributions of importance sampling.

    A proposal follows either a trained network or a route, which is a locally optimal noise-free
    trajectory. Creating an attempt runs its first search for routes.

    Attributes:
        proposals: once a network is trained, its proposal comes first. The others follow routes,
            or are earlier networks, and cover the paths that the first one misses.
        least_route_cost: the cost of the best route of the first search, or infinity.
        structure: what the attempt's networks are told about the task.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        recipe: Recipe,
        settings: SamplingSettings,
        effort: float = 1.0,
    ) -> None:
        """Search for routes, build a proposal around each, and prepare for training a network."""
        self._model, self._rng, self._effort = model, rng, effort
        self._recipe, self._settings = recipe, settings
        self._starts = model.starts(rng, settings.route_starts if callable(model.task.start) else 1)
        self._regulator = regulator(model, rng)
        routes = self._search()
        best = sorted(routes, key=lambda route: route.cost)[:1]
        self.least_route_cost = best[0].cost if best else np.inf
        starts = model.starts(rng, trial_batch_size(model.task))
        guides = self._regulator, *(best_tracking(model, route, rng) for route in best)
        typical = [sample(model, guide, starts, rng) for guide in guides]
        self.structure, self._symmetries = structure_of(model, typical, rng, settings.network)
        self._blend = self._best_simple_guide()
        self.proposals = [self._proposal_around(route) for route in routes]
        self._network: LearnedGuide | None = None

    def next_training(self, is_new: bool) -> TrainingRun:
        """Return the training to run next: of the last network, or of a new one if `is_new`.

        A network is also new if there is no last one. A new network starts on an easier task or,
        with a stopping region or undriven coordinates, by imitating the noise-free routes. An old
        one first imitates the routes that it misses.
        """
        model, rng, settings = self._model, self._rng, self._settings
        if self._network and not is_new:
            return TrainingRun(self._network, rng, False, demonstrations=self._missed_routes())
        network = untrained_guide(
            self._regulator, self._blend, self.structure, rng, settings.network
        )
        is_direct = model.driven.all() and model.task.stop is None
        if is_direct or not (self.proposals and settings.imitates_at_first):
            return TrainingRun(network, rng, True, self._recipe.annealing)
        # No simple guide finds a stopping region or steers undriven coordinates, so imitate routes.
        examples = self._demonstrations(self.proposals, self._added_weights(self.proposals))
        return TrainingRun(network, rng, True, demonstrations=examples)

    def adopt(self, network: LearnedGuide) -> None:
        """Make a trained network the first proposal, and drop the proposals that it covers."""
        symmetries = self._symmetries if self._settings.symmetrises else None
        guide = symmetrise(self._model, network, symmetries, self._rng)
        self._network = network
        self.proposals = self._pruned([on_device(Proposal(guide)), *self.proposals])

    def search_again(self) -> float:
        """Add the routes of a new search, and return a rough estimate of F from this attempt."""
        found = [self._proposal_around(route) for route in self._search()]
        self.proposals = self._pruned(self.proposals + found)
        trial = self._trial(self.proposals)
        return float(estimate(trial.path_costs, self._model.task.beta).values.mean())

    def restart(self) -> None:
        """Discard the network, unless it can still improve by imitating routes that it misses."""
        if not self._added_weights(self.proposals)[1:].sum() > self._settings.imitation_threshold:
            self._network = None

    def _search(self) -> list[Route]:
        """Return the best noise-free trajectories (routes) from each of the attempt's starts.

        The list is empty if the settings keep no routes, or if no route solver suits the task.
        """
        keep = self._settings.routes // len(self._starts)
        if not keep:
            return []
        try:
            found = find_routes(
                self._model,
                self._starts,
                self._rng,
                keep=keep,
                effort=self._effort,
                rough=True,
                settings=self._settings.search,
            )
        except Unsuited:  # No route solver applies, so the network must find the routes alone.
            return []
        return [route for routes in found for route in routes]

    def _proposal_around(self, route: Route) -> Proposal:
        """Return a proposal that tracks a noise-free route with linear feedback and narrowed noise.

        The feedback is the best policy around the route, or a stiffer one if that samples clearly
        better. A policy cannot hit a well that is narrower than the noise, so the best policy
        ignores such a well. A proposal can hit it, since a proposal also narrows the noise.
        """
        model, rng = self._model, self._rng
        usual = narrowed_proposal(model, best_tracking(model, route, rng), rng)
        if not self._settings.tries_stiff_feedback:
            return usual
        stiff = narrowed_proposal(model, restoring_tracking(model, route), rng)
        mixture = Mixture(model, [usual, stiff], [1.0, 1.0])
        trial = mixture.sample(route.path[:1], 2 * trial_batch_size(model.task), rng)
        usual_cost, stiff_cost = trial.own_means()
        return stiff if stiff_cost < usual_cost - 1 / model.task.beta else usual

    def _best_simple_guide(self) -> Blend:
        """Return the cheapest of the simple feedback laws that the network may build on.

        The candidates are the regulator, descent on the terminal cost, and no control.
        """
        guides: dict[Blend, Guide] = {}
        if self._settings.builds_on_simple_guide:
            if self._recipe.may_use_regulator:
                guides[Blend(regulator=1.0)] = self._regulator
            guides[Blend(descent=1.0)] = descent(self._regulator)
        guides[Blend()] = Uncontrolled()
        best = best_guide(self._model, list(guides.values()), self._rng)
        return next(blend for blend, guide in guides.items() if guide is best)

    def _missed_routes(self) -> TrainingBatch | None:
        """Return training paths along the routes that the network misses, for it to imitate.

        The result is None if those routes carry too little of the importance weight. The batch
        includes the network's own paths, so that the network keeps the routes that it already
        takes.
        """
        assert self._network
        added = self._added_weights(self.proposals)
        if not added[1:].sum() > self._settings.imitation_threshold:
            return None
        # The network's own paths are drawn without their images under the symmetries.
        return self._demonstrations(
            [on_device(Proposal(self._network)), *self.proposals[1:]], added
        )

    def _demonstrations(self, sources: list[Proposal], weights: np.ndarray) -> TrainingBatch | None:
        training = self._settings.training
        shares = weights**training.targets.tempering * (weights > 0)
        if not shares.any():
            return None
        return demonstrations(
            self._model, sources, shares, training.demonstration_batches, self._rng
        )

    def _pruned(self, proposals: list[Proposal]) -> list[Proposal]:
        """Keep the first proposal, the best one, and those that add the most to the first."""
        trial, settings = self._trial(proposals), self._settings
        added = self._added_weights(proposals, trial)
        largest = np.argsort(-added)[: settings.routes].tolist()
        needed = [i for i in largest if added[i] > settings.negligible_weight]
        return [proposals[i] for i in sorted({0, int(trial.own_means().argmin()), *needed})]

    def _trial(self, proposals: list[Proposal]) -> Draws:
        """Draw a small sample, with equally many paths from each proposal."""
        paths = max(trial_batch_size(self._model.task) // len(self._starts), 1) * len(proposals)
        mixture = Mixture(self._model, proposals, [1.0] * len(proposals))
        return mixture.sample(self._starts, paths, self._rng)

    @np.errstate(all="ignore")
    def _added_weights(self, proposals: list[Proposal], trial: Draws | None = None) -> np.ndarray:
        """Return the fraction of the importance weight that is credited to each proposal.

        A path of the sample `trial` is credited to the first proposal, unless that one is very
        unlikely to draw it. The path is then credited to the proposal that drew it. If `trial` is
        None, a new sample is drawn.
        """
        beta, trial = self._model.task.beta, trial or self._trial(proposals)
        values = estimate(trial.path_costs, beta).values[:, None]
        is_missed = beta * (values - trial.alone[0]) > self._settings.missed_log_weight
        credited = np.where(is_missed, trial.sources, 0)
        weights = normalised(trial.path_costs, beta) / len(values)
        return np.bincount(credited.ravel(), weights.ravel(), len(proposals))
