"""`pontryagin`: the best route of the task without noise, and feedback around it."""

import dataclasses
import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller
from apic_baselines._optimum.guides.base import Guide, Situation, Uncontrolled, best_guide
from apic_baselines._optimum.guides.tracking import Tracking, best_tracking
from apic_baselines._optimum.model import nearest
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.routes.shooting import shoot
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch

_RESIDUAL_LIMIT = 1e-4  # The share of a route's cost that further descent may still save.
_NARROW = 0.2  # Of a route's length: linear feedback still serves a start this far from it.
_ON_ROUTE = 1e-3  # Of a route's length: without noise, only rounding leaves it by so little.
_LIBRARY_BYTES = 2**29
_STARTS = 16  # The routes that cover a random start, when there is noise.
_TRIAL_BATCHES = 16  # Of paths, which tell a gain of about 1% over no control.


class Pontryagin(Controller):
    """Follows the nearest of the routes that it has solved.

    Without noise, positions off every route mean a new start, so it solves the route from there.
    With noise, the cheapest route may be a ledge that no linear feedback holds. So it takes the
    route that does best in a trial, and no control at all if that does better.

    Attributes:
        residual: the largest residual of any route so far.
        converged: whether that is below 10⁻⁴. If not, the controller has warned.
    """

    _is_expert = True

    def __init__(self, task: Task, seed: int = 0, hard_target: bool = False) -> None:
        super().__init__(task, seed)
        self._hard_target, self._rng = hard_target, np.random.default_rng(seed)
        self.residual, self.converged = 0.0, True
        self._library: list[Tracking] = []
        self._hints: list[np.ndarray] = []
        starts = self._model.starts(self._rng, _STARTS)
        self._learn(starts[:1], task.n_steps)
        # Feedback makes up for a start that is a little off, so a narrow one needs a single route.
        _, misses = self._nearest(starts, task.n_steps)
        if task.diffusion > 0 and not hard_target and misses.max() > _NARROW:
            self._learn(starts[1:], task.n_steps)
        if task.diffusion > 0 and not hard_target and not self._beats_no_control():
            first = self._library[0]
            self._library = [
                dataclasses.replace(first, controls=0 * first.controls, gains=0 * first.gains)
            ]

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        x = x.reshape(len(x), -1)
        u = np.empty_like(x)
        for step in np.unique(k).tolist():
            left, here = self.task.n_steps - step, x[k == step]
            guides, miss = self._nearest(here, left)
            if self.task.diffusion == 0 and (miss > _ON_ROUTE).any():
                self._learn(np.unique(here[miss > _ON_ROUTE], axis=0).astype(float), left)
                guides, _ = self._nearest(here, left)
            u[k == step] = [
                guide.controls[-left]
                - np.dot(guide.gains[-left], nearest(row - guide.path[-left], guide.periods))
                for guide, row in zip(guides, here, strict=True)
            ]
        return u.reshape(-1, *self.task.shape)

    def _nearest(self, x: np.ndarray, left: int) -> tuple[list[Tracking], np.ndarray]:
        """The nearest route to each row of x, and the distance relative to the task's extent."""
        guides = [guide for guide in self._library if len(guide.path) >= left]
        offsets = (nearest(x - guide.path[-left], guide.periods) for guide in guides)
        distances = np.stack([np.linalg.norm(each, axis=1) for each in offsets], 1)
        path = self._hints[0]
        extent = max(np.linalg.norm(np.ptp(path, axis=0)), 1e-2 * np.abs(path).max())
        extent = extent or self._model.length
        return [guides[i] for i in distances.argmin(1)], distances.min(1) / extent

    def _beats_no_control(self) -> bool:
        law = _Nearest(jax.tree.map(lambda *each: np.stack(each), *self._library))
        guides = law, Uncontrolled()
        return best_guide(self._model, guides, self._rng, batches=_TRIAL_BATCHES) is law

    def _feedback(self, routes: list[Route]) -> Tracking:
        """Around one of a start's routes, of which the first is the cheapest without noise."""
        if not self.task.diffusion or len(routes) == 1:
            return best_tracking(self._model, routes[0], self._rng)
        guides = [best_tracking(self._model, route, self._rng) for route in routes]
        return cast(Tracking, best_guide(self._model, guides, self._rng, routes[0].path[:1]))

    def _learn(self, starts: np.ndarray, steps: int) -> None:
        if self._hard_target:
            found = [[self._shoot(start, steps)] for start in starts]
        else:
            hints = [path[-steps - 1 :] for path in self._hints]
            # In mid-episode, the hints are nearly the answer.
            effort = 1.0 if steps == self.task.n_steps else 0.1
            found = find_routes(self._model, starts, self._rng, steps, 3, hints, effort)
        self._hints = self._hints or [route.path for route in found[0]]
        # The first route spans the whole horizon, so it always stays.
        known = self._library
        room = _LIBRARY_BYTES // known[0].gains.nbytes if known else 1
        self._library = known[:1] + known[1:][-min(room, 2000) :]
        self._library += [self._feedback(routes) for routes in found]

        self.residual = max(self.residual, *(best.residual for best, *_ in found))
        if self.converged and not self.residual < _RESIDUAL_LIMIT:
            self.converged = False
            warnings.warn(
                f"pontryagin has not converged (residual {self.residual:.1e}), so a cheaper route "
                "may exist: check that V, q and Ψ are smooth and that the cost is bounded below",
                RuntimeWarning,
                stacklevel=2,
            )

    def _shoot(self, start: np.ndarray, steps: int) -> Route:
        if steps < self.task.n_steps and not self._model.is_steady:
            raise Unsuited("hard_target plans only from the start of a task that depends on time")
        task = self.task.replace(horizon=steps * self.task.dt)
        extremal = shoot(task, hard_target=True, start=start.reshape(task.shape))
        path = extremal.positions.reshape(steps + 1, -1)
        # These controls put the discrete chain on the continuous path.
        t = self._model.times(steps)
        controls = self._model.stage(path[:-1], np.diff(path, axis=0) / task.dt, t).control
        costates = extremal.costates.reshape(path.shape)[1:]
        return Route(path, controls, costates, extremal.cost, extremal.residual, steps)


class _Nearest(Guide):
    """The controller's law as a guide, for a trial. It holds the routes' feedback, stacked."""

    stack: Tracking

    def __call__(self, k: Array, seen: Situation) -> Batch:
        x = seen.x.reshape(-1, seen.x.shape[-1]).T

        def answer(guide: Tracking) -> tuple[Array, Batch]:
            return jnp.sum(nearest(x - guide.path[k], guide.periods) ** 2, 1), guide(k, seen)

        distances, controls = jax.vmap(answer)(self.stack)
        return jnp.choose(distances.argmin(0), controls, mode="clip")


build = Pontryagin
