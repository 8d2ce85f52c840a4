"""The direct method: minimise the noise-free cost with the positions as the unknowns.

A path determines its controls, √μ·u[k] = (x[k+1] − x[k])/dt − drift(x[k]). The dynamics are never
integrated, so stiff landscapes and long horizons do not make errors grow as they do in shooting.
"""

import numpy as np
from scipy.linalg import solveh_banded

from apic_baselines._optimum.model import InverseStep, Model
from apic_baselines._optimum.routes.lbfgs import minimise
from apic_baselines._optimum.routes.route import Route

# The finite-difference step, as a fraction of the paths' extent. It is small compared with the
# landscape's features, and large compared with rounding errors.
_DIFFERENCE_STEP = 1e-3


class DirectSolver:
    """Turns guessed paths into locally optimal ones, by preconditioned L-BFGS on their positions.

    A batch of S paths over the task's last m steps has the shape (S, m + 1, N·d). The first point
    of each path stays fixed.
    """

    most_paths = 160  # The largest number of random paths that a search tries from one start.

    @np.errstate(all="ignore")
    def __init__(self, model: Model, sample_paths: np.ndarray, rng: np.random.Generator) -> None:
        """Estimate the cost's typical curvature along `sample_paths`, for the preconditioner.

        Only its magnitude matters, so finite differences in random directions are enough. Exact
        derivatives would need another compilation.
        """
        self.model = model
        task, points = model.task, sample_paths[:, 1:]
        directions = rng.choice([-1.0, 1.0], points.shape)
        extent = max(
            float(np.ptp(sample_paths, axis=1).max()), _DIFFERENCE_STEP * np.abs(sample_paths).max()
        )
        # Paths at rest at the origin have extent 0.
        h = _DIFFERENCE_STEP * (extent or model.length)

        # At zero velocity the control cancels the drift, so it changes as the drift does.
        zero_velocity, t = np.zeros_like(points), model.times(points.shape[1])
        control_change = model.inverse_step(points + h * directions, zero_velocity, t).control
        control_change -= model.inverse_step(points, zero_velocity, t).control
        squared_rate = _finite_median(np.mean((control_change / h) ** 2, -1))
        self._step_curvature = squared_rate * task.control_weight * task.dt

        ends, directions = points[:, -1], directions[:, -1]
        slope_change = model.terminal(ends + h * directions).slope - model.terminal(ends).slope
        curvatures = np.abs(np.mean(slope_change * directions, -1)) / h
        self._terminal_curvature = _finite_median(curvatures)

    def relax(
        self, paths: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Optimise each path locally, and return the new paths and their costs (S,).

        `iterations` and `tolerance` are passed to `minimise`. A cost that is not finite is inf.
        """
        starts = paths[:, :1]

        def prepend_starts(unknowns: np.ndarray, indices: np.ndarray) -> np.ndarray:
            later_points = unknowns.reshape(len(unknowns), -1, self.model.size)
            return np.concatenate([starts[indices], later_points], 1)

        unknowns, costs = minimise(
            lambda unknowns, indices: self._evaluate(prepend_starts(unknowns, indices))[:2],
            paths[:, 1:].reshape(len(paths), -1),
            iterations,
            tolerance,
            self._precondition,
        )
        return prepend_starts(unknowns, np.arange(len(paths))), costs

    def route(self, path: np.ndarray) -> Route:
        """Return the `Route` for one path (m + 1, N·d) that `relax` has optimised."""
        cost, gradient, steps = self._evaluate(path[None])
        task, controls = self.model.task, steps.control[0]
        control_cost = task.control_weight / 2 * np.sum(controls**2) * task.dt
        cost_scale = max(abs(cost[0]), control_cost, 1e-30)
        # A Newton step, with the preconditioner as its inverse Hessian, would save this fraction.
        residual = np.sum(gradient * self._precondition(gradient)) / (2 * cost_scale)
        return Route(
            path, controls, steps.costate[0], float(cost[0]), float(residual), len(controls)
        )

    def _evaluate(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, InverseStep]:
        """Return the paths' costs (S,), the gradients, and the controls and costates of each step.

        The gradients are with respect to all points but the first, flattened to (S, m·N·d).
        """
        velocities = np.diff(paths, axis=1) / self.model.task.dt
        t = self.model.times(paths.shape[1] - 1)
        steps = self.model.inverse_step(paths[:, :-1], velocities, t)
        terminal_cost, terminal_gradient = self.model.terminal(paths[:, -1])
        # Each point ends one step. It also starts the next step, or else it ends the path.
        gradient = -steps.costate
        gradient[:, :-1] += steps.slope[:, 1:] + steps.costate[:, 1:]
        gradient[:, -1] += terminal_gradient
        return steps.cost.sum(1) + terminal_cost, gradient.reshape(len(paths), -1), steps

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply gradients (S, m·N·d) by the inverse of an approximate Hessian of the cost.

        The approximation assumes that the landscape has its typical curvature everywhere. It is
        tridiagonal in time, because the control cost couples consecutive points, and it is the
        same for every coordinate.
        """
        size, task = self.model.size, self.model.task
        coupling = task.control_weight / (task.dt * self.model.mobility)
        steps = gradient.shape[1] // size
        bands = np.array([[-coupling], [2 * coupling + self._step_curvature]]).repeat(steps, 1)
        bands[1, -1] += self._terminal_curvature - coupling
        if steps == 1:
            return gradient / bands[1]
        columns = gradient.reshape(-1, steps, size).swapaxes(1, 2).reshape(-1, steps).T
        solved = solveh_banded(bands, columns, check_finite=False)
        return solved.T.reshape(-1, size, steps).swapaxes(1, 2).reshape(gradient.shape)


def _finite_median(samples: np.ndarray) -> float:
    """Return the median of the finite samples, or 0 if there are none."""
    finite = samples[np.isfinite(samples)]
    return float(np.median(finite)) if finite.size else 0.0
