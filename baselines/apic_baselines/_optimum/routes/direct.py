"""The direct method: minimise the noise-free cost over the path itself.

A path fixes its controls, √μ·u[k] = (x[k+1] − x[k])/dt − drift(x[k]). So nothing is integrated,
and neither stiff landscapes nor long horizons can blow up, as they do in shooting.
"""

import numpy as np
from scipy.linalg import solveh_banded

from apic_baselines._optimum.model import Model, Stage
from apic_baselines._optimum.routes.lbfgs import minimise
from apic_baselines._optimum.routes.route import Route

_PROBE = 1e-3  # Of a path's extent: short beside its features, and long beside rounding.


class PathSolver:
    """Relaxes paths (S, m + 1, N·d) to local optima, keeping their first points."""

    most_paths = 160  # Of a population.

    @np.errstate(all="ignore")
    def __init__(self, model: Model, typical: np.ndarray, rng: np.random.Generator) -> None:
        """`typical` paths set the preconditioner."""
        self.model = model
        task, points = model.task, typical[:, 1:]
        probes = rng.choice([-1.0, 1.0], points.shape)
        # The drift's change by differences, which spares a compilation: only its size matters.
        extent = max(float(np.ptp(typical, axis=1).max()), _PROBE * np.abs(typical).max())
        reach = _PROBE * (extent or model.length)  # A path may rest at the origin.
        rest, t = np.zeros_like(points), model.times(points.shape[1])
        bend = model.stage(points + reach * probes, rest, t).control
        bend -= model.stage(points, rest, t).control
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
        cost, gradient, stage = self._cost(path[None])
        task, controls = self.model.task, stage.control[0]
        size = max(abs(cost[0]), task.control_weight / 2 * np.sum(controls**2) * task.dt, 1e-30)
        residual = np.sum(gradient * self._precondition(gradient)) / (2 * size)
        return Route(
            path, controls, stage.costate[0], float(cost[0]), float(residual), len(controls)
        )

    def _cost(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, Stage]:
        velocities, t = (
            np.diff(paths, axis=1) / self.model.task.dt,
            self.model.times(paths.shape[1] - 1),
        )
        stage = self.model.stage(paths[:, :-1], velocities, t)
        final, final_slope = self.model.terminal(paths[:, -1])
        gradient = -stage.costate
        gradient[:, :-1] += stage.slope[:, 1:] + stage.costate[:, 1:]
        gradient[:, -1] += final_slope
        return stage.cost.sum(1) + final, gradient.reshape(len(paths), -1), stage

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        """Divide by the Hessian that the cost has on a landscape of uniform, typical curvature."""
        size, task = self.model.size, self.model.task
        link = task.control_weight / (task.dt * self.model.mobility)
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
