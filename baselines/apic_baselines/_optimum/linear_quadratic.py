"""A task's expansion to linear dynamics and quadratic costs, and Riccati's recursion for it."""

from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.tracking import Tracking
from apic_baselines._optimum.model import Fields, Model
from apic_baselines._theory.riccati import riccati


class Quadratic(NamedTuple):
    """The function level + slope·x + x·curvature·x/2."""

    level: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.level + np.sum((self.slope + x @ self.curvature / 2) * x, -1)


class RiccatiSolution(NamedTuple):
    """The solution of a linear-quadratic task, with no limit on the control.

    Attributes:
        costs: the lower bound F on the cost-to-go before each step and at the horizon, as functions
            of the offset from the expansion's origin.
        guide: the optimal feedback law.
    """

    costs: list[Quadratic]
    guide: Tracking


class TaylorExpansion:
    """A task's Taylor expansion about `origin`: first order in the drift, second in the costs.

    The drift and the running cost have a row for each step, or a single row if the task does not
    depend on time.
    """

    def __init__(self, model: Model, origin: np.ndarray) -> None:
        self.task, self.origin = model.task, origin
        t = model.times(self.task.n_steps)[: 1 if model.is_steady else None]
        x = np.tile(origin, (len(t), 1))
        self.step = model.expand(x, t=t)
        self.drift, running, _ = model.fields(x, t)
        # Moving with the drift takes no control, so this slope is that of the running cost alone.
        running_slope = model.inverse_step(x, self.drift, t).slope / self.task.dt
        self.running = Quadratic(running, running_slope, self.step.hessian)
        self.terminal = Quadratic(*model.terminal(origin), model.terminal_hessian(origin))
        self.scales = model.kick_scales

    def fields(self, x: np.ndarray, t: np.ndarray) -> Fields:
        """Return the expanded drift and costs at the positions x, (P, N·d), and times t, (P,)."""
        x = x - self.origin
        rows = np.rint(t / self.task.dt).astype(int) % len(self.drift)
        drift, running = np.empty_like(x), np.empty(len(x))
        for row in np.unique(rows):
            now = rows == row
            drift[now] = self.drift[row] + x[now] @ self.step.jacobian[row].T
            running[now] = self.running_at(row).at(x[now])
        return Fields(drift, running, self.terminal.at(x))

    def running_at(self, row: int) -> Quadratic:
        """Return the running cost of one row."""
        return Quadratic(*(rows[row] for rows in self.running))

    def stationary_point(self, points: np.ndarray, rounding: float) -> np.ndarray:
        """Return the terminal cost's stationary point, clipped to the bounding box of `points`.

        Curvatures below `rounding` times the largest one count as zero.
        """
        step, *_ = np.linalg.lstsq(self.terminal.curvature, self.terminal.slope, rounding)
        point = np.clip(self.origin - step, points.min(0), points.max(0))
        return point.astype(np.float32).astype(float)

    def solve(self) -> RiccatiSolution:
        """Run the discrete-time Riccati recursion, backwards from the terminal cost.

        Raises ValueError if the cost has no lower bound.
        """
        task, scales, kick_jacobian = self.task, self.scales, self.step.kick_jacobian
        ratio, cost = task.dt / task.control_weight, self.terminal
        controls, gains, costs = [], [], [cost]
        for row in np.arange(task.n_steps)[::-1] % len(self.drift):
            state_jacobian, running = self.step.state_jacobian[row], self.running_at(row)
            shift = task.dt * self.drift[row]
            stiffness = 1 + ratio * np.linalg.eigvalsh(scales[:, None] * cost.curvature * scales)
            if stiffness.min() <= 0:
                raise ValueError(
                    "the cost has no lower bound, since q or Ψ falls faster than the work grows: "
                    "raise control_weight, or shorten the horizon"
                )
            curvature, gain, compliance = riccati(
                task,
                cost.curvature,
                state_jacobian,
                running.curvature,
                None if kick_jacobian is None else kick_jacobian[row],
            )
            # The cost-to-go after the step's drift, and before its control and noise.
            control_saving = ratio / 2 * (scales**2 * cost.slope) @ compliance @ cost.slope
            noise_cost = np.log(stiffness).sum() / (2 * task.beta)
            after_drift = Quadratic(
                cost.level - control_saving + noise_cost,
                compliance @ cost.slope,
                compliance @ cost.curvature,
            )
            costate = after_drift.slope + after_drift.curvature @ shift
            controls.append(-scales * costate / task.control_weight)
            gains.append(gain.astype(np.float32))
            cost = Quadratic(
                level=after_drift.at(shift) + task.dt * running.level,
                slope=state_jacobian.T @ costate + task.dt * running.slope,
                curvature=curvature,
            )
            costs.append(cost)
        path = np.tile(self.origin, (task.n_steps, 1))
        guide = Tracking(path, np.array(controls[::-1]), np.array(gains[::-1]))
        return RiccatiSolution(costs[::-1], guide)
