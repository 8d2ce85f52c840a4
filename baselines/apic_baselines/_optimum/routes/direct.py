"""The direct method: minimise the noise-free cost over the path itself.

A path fixes its controls, u[k] = (x[k+1] − x[k])/dt − drift(x[k]). So nothing is integrated, and
neither stiff landscapes nor long horizons can blow up, as they do in shooting.
"""

import dataclasses

import numpy as np
from scipy.linalg import solveh_banded

from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes.lbfgs import minimise

_PROBE = 1e-3  # Of a path's extent: short beside its features, and long beside rounding.


@dataclasses.dataclass(frozen=True)
class Route:
    """A local optimum of the task without noise, over its last m steps.

    Attributes:
        path: the positions, (m + 1, N·d).
        controls: (m, N·d).
        cost: the total cost.
        residual: the share of the cost that the gradient still promises to save.
    """

    path: np.ndarray
    controls: np.ndarray
    cost: float
    residual: float


class PathSolver:
    """Relaxes paths (S, m + 1, N·d) to local optima, keeping their first points."""

    def __init__(self, model: Model, typical: np.ndarray, rng: np.random.Generator) -> None:
        """`typical` paths set the preconditioner."""
        self.model = model
        task, points = model.task, typical[:, 1:]
        probes = rng.choice([-1.0, 1.0], points.shape)
        # The drift's change by differences, which spares a compilation: only its size matters.
        extent = max(float(np.ptp(typical, axis=1).max()), _PROBE * np.abs(typical).max())
        reach = _PROBE * max(extent, 1e-9)  # A path may rest at the origin.
        rest = np.zeros_like(points)
        bend = (
            model.stage(points + reach * probes, rest).control - model.stage(points, rest).control
        )
        ends, probes = points[:, -1], probes[:, -1]
        pull = model.terminal(ends + reach * probes).slope - model.terminal(ends).slope
        self._stiffness = _typical(np.mean((bend / reach) ** 2, -1)) * task.control_weight * task.dt
        self._end_stiffness = _typical(np.abs(np.mean(pull * probes, -1)) / reach)

    def relax(
        self, paths: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the relaxed paths and their costs."""
        first = paths[:, :1]

        def join(free: np.ndarray, which: np.ndarray) -> np.ndarray:
            return np.concatenate([first[which], free.reshape(len(free), -1, self.model.size)], 1)

        free, costs = minimise(
            lambda free, which: self._cost(join(free, which))[:2],
            paths[:, 1:].reshape(len(paths), -1),
            iterations,
            tolerance,
            self._precondition,
        )
        return join(free, np.arange(len(paths))), costs

    def route(self, path: np.ndarray) -> Route:
        """Describe a relaxed path."""
        cost, gradient, controls = self._cost(path[None])
        task = self.model.task
        size = max(abs(cost[0]), task.control_weight / 2 * np.sum(controls**2) * task.dt, 1e-30)
        residual = np.sum(gradient * self._precondition(gradient)) / (2 * size)
        return Route(path, controls[0], float(cost[0]), float(residual))

    def _cost(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        task = self.model.task
        stage, slope, u = self.model.stage(paths[:, :-1], np.diff(paths, axis=1) / task.dt)
        final, final_slope = self.model.terminal(paths[:, -1])
        gradient = task.control_weight * u
        gradient[:, :-1] += slope[:, 1:] - task.control_weight * u[:, 1:]
        gradient[:, -1] += final_slope
        return stage.sum(1) + final, gradient.reshape(len(paths), -1), u

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        """Divide by the Hessian that the cost has on a landscape of uniform, typical curvature."""
        size, link = self.model.size, self.model.task.control_weight / self.model.task.dt
        steps = gradient.shape[1] // size
        bands = np.array([[-link], [2 * link + self._stiffness]]).repeat(steps, 1)
        bands[1, -1] += self._end_stiffness - link
        if steps == 1:
            return gradient / bands[1]
        columns = gradient.reshape(-1, steps, size).swapaxes(1, 2).reshape(-1, steps).T
        solved = solveh_banded(bands, columns, check_finite=False)
        return solved.T.reshape(-1, size, steps).swapaxes(1, 2).reshape(gradient.shape)


def _typical(samples: np.ndarray) -> float:
    finite = samples[np.isfinite(samples)]
    return float(np.median(finite)) if finite.size else 0.0
