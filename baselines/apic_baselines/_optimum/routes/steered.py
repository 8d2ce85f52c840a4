"""Relaxing paths by way of their controls, where the direct method cannot."""

from typing import Any

import jax
import numpy as np

from apic_baselines._optimum.model import Model, nearest
from apic_baselines._optimum.routes import ddp
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.unsuited import Unsuited

_MOST_COORDINATES = 64  # Each step of each iteration takes the eigenvalues of a dense matrix.
_AT_ONCE = 4  # Paths. More share the overhead, but all wait for the slowest.
_MOST_PATHS, _MOST_STEPS = 24, 6000  # Of a population: some seconds for a search.
_PULLED = 8  # Iterations in which a guess draws the undriven coordinates after it.
_SLOWER = 5  # An iteration takes about this many times as long as one of the direct method.
_QUICKNESS = 20  # A stray coordinate is drawn back within this fraction of the horizon.
_ROUNDING = 1e-6  # Of a cost in single precision.


class SteeredSolver:
    """Relaxes paths (S, m + 1, N·d), even impossible ones, keeping their first points."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        if model.size > _MOST_COORDINATES:
            raise Unsuited(
                f"with a stop, a surface or undriven coordinates, routes are solved for up to "
                f"{_MOST_COORDINATES} coordinates, and this task has {model.size}"
            )
        self.model, self._rng = model, rng
        self.most_paths = min(_MOST_PATHS, _MOST_STEPS // model.task.n_steps)

    def relax(
        self, paths: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the relaxed paths and their costs."""
        pulled = 0 if self.model.driven.all() else _PULLED
        trial, _ = self._relaxed(paths, pulled, iterations // _SLOWER, tolerance)
        costs = np.where(np.isfinite(trial.merit), trial.merit, np.inf).astype(float)
        return self._unwrapped(trial.path, paths), costs

    def route(self, path: np.ndarray) -> Route:
        """Describe a relaxed path."""
        task, steps = self.model.task, len(path) - 1
        trial, advice = jax.tree.map(lambda rows: rows[0], self._relaxed(path[None], 0, 3, 0.0))
        merit = float(trial.merit)
        if task.stop is not None:
            aim = jax.tree.map(lambda rows: rows[0], self._aims(path[None]))
            trial = jax.device_get(ddp.slowed(self.model.device_task, aim, trial))
        controls, cost = trial.controls[-steps:].astype(float), float(trial.cost)
        size = max(abs(cost), task.control_weight / 2 * np.sum(controls**2) * task.dt, 1e-30)
        return Route(
            path=self._unwrapped(trial.path[None], path[None])[0],
            controls=controls,
            costates=advice.costates[-steps:].astype(float),
            cost=cost,
            residual=float(advice.promise) / size,
            length=int(trial.end) - task.n_steps + steps,
            overshoot=abs(cost - merit),
        )

    def _relaxed(
        self, paths: np.ndarray, pulled: int, iterations: int, tolerance: float
    ) -> tuple[ddp.Trial, ddp.Advice]:
        limits = np.int32(pulled), np.int32(iterations), np.float32(max(tolerance, _ROUNDING))
        groups = np.resize(paths, (-(-len(paths) // _AT_ONCE), _AT_ONCE, *paths.shape[1:]))
        found = [ddp.relaxed(self.model.device_task, self._aims(g), *limits) for g in groups]
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(paths)], *found)

    def _aims(self, paths: np.ndarray) -> ddp.Aim:
        """A guess for the driven coordinates may contradict that for the others, or bear it out."""
        task, driven = self.model.task, self.model.driven
        first = task.n_steps + 1 - paths.shape[1]
        firmness = task.control_weight * (_QUICKNESS / task.horizon) ** 2 / self.model.mobility
        on_driven = self._rng.choice([0, 0, 1], (len(paths), 1))
        return ddp.Aim(
            guess=np.pad(paths, [(0, 0), (first, 0), (0, 0)], "edge").astype(np.float32),
            pull=(firmness * np.where(driven, on_driven, 1)).astype(np.float32),
            first=np.full(len(paths), first, np.int32),
        )

    def _unwrapped(self, found: Any, like: np.ndarray) -> np.ndarray:
        found = found[:, -like.shape[1] :].astype(float)
        if self.model.periods is None:
            return found
        moves = nearest(np.diff(found, axis=1, prepend=like[:, :1]), self.model.periods)
        return like[:, :1] + moves.cumsum(1)
