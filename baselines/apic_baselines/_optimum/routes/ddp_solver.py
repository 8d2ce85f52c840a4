"""Finding routes by optimising the controls, with differential dynamic programming (DDP).

The direct method optimises the positions, so it needs every path to be feasible. This solver has
the same interface, and handles tasks with undriven coordinates, a surface or a stopping region.
"""

from typing import Any

import jax
import numpy as np

from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes import ddp
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface import periodic

_MAX_COORDINATES = 64  # DDP diagonalises a dense N·d × N·d matrix at each step of each iteration.
_BATCH_SIZE = 4  # A larger batch of paths shares more overhead, but all wait for the slowest.
# Limits on a search's paths and on their total number of steps, so that it takes some seconds.
_MAX_PATHS, _MAX_TOTAL_STEPS = 24, 6000
_TRACKING_ITERATIONS = 8  # These first iterations pull the undriven coordinates towards the guess.
_ITERATION_COST = 5  # A DDP iteration takes about as long as this many of the direct method.
_TRACKING_RATE = 20  # The tracking penalty corrects a deviation in about 1/20 of the horizon.
_MIN_TOLERANCE = 1e-6  # The relative rounding error of a cost in single precision.


class DdpSolver:
    """Turns guessed paths into locally optimal ones, by differential dynamic programming (DDP).

    A batch of S paths over the task's last m steps has the shape (S, m + 1, N·d). The guesses need
    not be feasible, and the first point of each stays fixed. `most_paths` is how many paths one
    search should start from. The constructor raises `Unsuited` for a task that is too large.
    """

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        if model.size > _MAX_COORDINATES:
            raise Unsuited(
                f"with a stop, a surface or undriven coordinates, routes are solved for up to "
                f"{_MAX_COORDINATES} coordinates, and this task has {model.size}"
            )
        self.model, self._rng = model, rng
        self.most_paths = min(_MAX_PATHS, _MAX_TOTAL_STEPS // model.task.n_steps)

    def relax(
        self, paths: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Optimise each path locally, and return the new paths and their costs (S,).

        `iterations` is a budget in iterations of `DirectSolver`, which are cheaper than DDP's.
        A cost counts the last step only up to the stopping region, and is inf if the path diverged.
        """
        tracking_iterations = 0 if self.model.driven.all() else _TRACKING_ITERATIONS
        found, _ = self._run_ddp(
            paths, tracking_iterations, iterations // _ITERATION_COST, tolerance
        )
        costs = np.where(np.isfinite(found.merit), found.merit, np.inf).astype(float)
        return self._unwrap(found.path, paths), costs

    def route(self, path: np.ndarray) -> Route:
        """Return the `Route` for one path (m + 1, N·d) that `relax` has optimised.

        A few more DDP iterations recover the path's controls and costates. With a stopping region,
        the controls are then weakened slightly if a shorter overshoot into the region costs less.
        """
        task, steps = self.model.task, len(path) - 1
        batch = self._run_ddp(path[None], tracking_iterations=0, iterations=3, tolerance=0.0)
        found, gains = jax.tree.map(lambda rows: rows[0], batch)
        merit = float(found.merit)
        if task.stop is not None:
            reference = jax.tree.map(lambda rows: rows[0], self._make_references(path[None]))
            found = jax.device_get(ddp.trim_overshoot(self.model.device_task, reference, found))
        controls, cost = found.controls[-steps:].astype(float), float(found.cost)
        control_cost = task.control_weight / 2 * np.sum(controls**2) * task.dt
        cost_scale = max(abs(cost), control_cost, 1e-30)
        return Route(
            path=self._unwrap(found.path[None], path[None])[0],
            controls=controls,
            costates=gains.costates[-steps:].astype(float),
            cost=cost,
            residual=float(gains.expected_decrease) / cost_scale,
            length=int(found.end_step) - task.n_steps + steps,
            overshoot=abs(cost - merit),
        )

    def _run_ddp(
        self, paths: np.ndarray, tracking_iterations: int, iterations: int, tolerance: float
    ) -> tuple[ddp.Trajectory, ddp.Gains]:
        """Run `ddp.optimise` from each path, in batches of one size so that it compiles once."""
        limits = (
            np.int32(tracking_iterations),
            np.int32(iterations),
            np.float32(max(tolerance, _MIN_TOLERANCE)),
        )
        n_batches = -(-len(paths) // _BATCH_SIZE)  # Rounded up. Repeated paths fill the last batch.
        batches = np.resize(paths, (n_batches, _BATCH_SIZE, *paths.shape[1:]))
        task = self.model.device_task
        results = [ddp.optimise(task, self._make_references(batch), *limits) for batch in batches]
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(paths)], *results)

    def _make_references(self, paths: np.ndarray) -> ddp.Reference:
        """Return the paths as DDP's reference trajectories, padded at the front to n + 1 points.

        The tracking penalty always covers the undriven coordinates. A guess for the driven ones may
        or may not be consistent with them, so they are tracked in a random third of the paths.
        """
        task, driven = self.model.task, self.model.driven
        first_step = task.n_steps + 1 - paths.shape[1]
        weight = task.control_weight * (_TRACKING_RATE / task.horizon) ** 2 / self.model.mobility
        tracks_driven = self._rng.choice([0, 0, 1], (len(paths), 1))
        return ddp.Reference(
            path=np.pad(paths, [(0, 0), (first_step, 0), (0, 0)], "edge").astype(np.float32),
            tracking_weights=(weight * np.where(driven, tracks_driven, 1)).astype(np.float32),
            first_step=np.full(len(paths), first_step, np.int32),
        )

    def _unwrap(self, found: Any, guesses: np.ndarray) -> np.ndarray:
        """Return the paths that DDP found, without their padding and without periodic jumps.

        In a periodic box, each result continues from the first point of its path in `guesses`.
        """
        found = found[:, -guesses.shape[1] :].astype(float)
        if self.model.periods is None:
            return found
        return periodic.unwrap(found, self.model.periods, guesses[:, :1], axis=1)
