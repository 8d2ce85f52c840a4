"""Exact solutions, for linear-quadratic tasks and for tasks whose cost is constant."""

import math
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.averaging import average_over_starts
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Uncontrolled
from apic_baselines._optimum.guides.tracking import Tracking, fits_dense_matrices
from apic_baselines._optimum.model import Fields, Model
from apic_baselines._optimum.probes import approximation_error, matches_at_every_step
from apic_baselines._optimum.problem import MATCHED, NO_STOP, Problem
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.unsuited import Unsuited
from apic_baselines._theory.riccati import riccati
from apic_gym._interface import fields

NEEDS = (MATCHED, NO_STOP)

_NOT_QUADRATIC = "it needs linear dynamics with quadratic costs, or a constant cost"


class ClosedFormSettings(NamedTuple):
    """The tolerances within which a task counts as having a closed-form solution.

    Attributes:
        constant_tolerance: the relative error within which a plain function counts as constant.
            It allows for the rounding of a value in single precision.
        quadratic_tolerance: the same for counting as quadratic. An expansion to second order has
            ten times as much rounding.
        expands_at_minimum: whether to expand the costs about the minimum of the terminal cost,
            where a stiff one has the smallest rounding error.
    """

    constant_tolerance: float = 1e-5
    quadratic_tolerance: float = 1e-4
    expands_at_minimum: bool = True


def solve(problem: Problem, settings: ClosedFormSettings) -> Solution:
    """Solve a task whose cost is constant or that is linear-quadratic, or raise `Unsuited`.

    Built-in parts declare their polynomial degree, which is infinite for a non-polynomial. A plain
    function has the degree None, and has to be tested at sample positions.
    """
    model, task = problem.model, problem.model.task
    potential, *costs = (
        fields.traits(field).degree
        for field in (task.potential, task.running_cost, task.terminal_cost)
    )
    if {*costs} <= {0, None} and (solution := _constant_cost(problem, settings)):
        return solution
    flow = 0 if task.flow is None else fields.traits(task.flow).degree
    # A flow that declares a degree of at most 2 may still be linear, so it is probed.
    degrees = potential, *costs, None if flow == 2 else flow
    if not model.has_constant_mobility or model.periods is not None or math.inf in degrees:
        raise Unsuited(_NOT_QUADRATIC)
    if not fits_dense_matrices(model):
        raise Unsuited("the feedback matrices of all the steps would take too much memory")
    return _linear_quadratic(problem, None not in degrees, settings)


def _constant_cost(problem: Problem, settings: ClosedFormSettings) -> Solution | None:
    """Return the solution if the running and terminal costs are constant, or else None.

    The optimal control is then zero.
    """
    model, points = problem.model, problem.probes.all
    _, running, terminal = model.fields(points[0])

    def constant(x: np.ndarray, t: np.ndarray) -> Fields:
        return Fields(model.fields(x, t).drift, np.full(len(x), running), np.full(len(x), terminal))

    tolerance = settings.constant_tolerance
    if not matches_at_every_step(model, constant, points, tolerance, problem.scales):
        return None
    doubts = {
        Doubt.NOT_QUADRATIC: approximation_error(model, constant, Uncontrolled(), problem.rng)
    }
    value = float(model.task.horizon * running + terminal)
    return Solution(value, 0.0, "closed form", Uncontrolled(), doubts)


def _linear_quadratic(
    problem: Problem, is_declared: bool, settings: ClosedFormSettings
) -> Solution:
    """Solve a task with linear dynamics and quadratic costs, by Riccati's recursion.

    `is_declared` says that the task's parts declare it to be of this form. Otherwise the task is
    first compared with its Taylor expansion, and `Unsuited` is raised if they differ.
    """
    model, points = problem.model, problem.probes.all
    with np.errstate(all="ignore"):
        taylor, tolerance = _TaylorExpansion(model, points[0]), settings.quadratic_tolerance
        if not (
            is_declared
            or matches_at_every_step(model, taylor.fields, points, tolerance, problem.scales)
        ):
            raise Unsuited(_NOT_QUADRATIC)
    if settings.expands_at_minimum:
        taylor = _TaylorExpansion(
            model, taylor.stationary_point(points, settings.constant_tolerance)
        )
    value, guide = taylor.solve()
    mean, stderr = average_over_starts(problem, lambda x: value.at(x - taylor.origin))
    doubts = {Doubt.NOT_QUADRATIC: approximation_error(model, taylor.fields, guide, problem.rng)}
    return Solution(mean, stderr, "closed form", guide, doubts)


class _Quadratic(NamedTuple):
    """The function level + slope·x + x·curvature·x/2."""

    level: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.level + np.sum((self.slope + x @ self.curvature / 2) * x, -1)


class _TaylorExpansion:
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
        self.running = _Quadratic(running, running_slope, self.step.hessian)
        self.terminal = _Quadratic(*model.terminal(origin), model.terminal_hessian(origin))
        self.scales = model.kick_scales

    def fields(self, x: np.ndarray, t: np.ndarray) -> Fields:
        """Return the expanded drift and costs at the positions x, (P, N·d), and times t, (P,)."""
        x = x - self.origin
        rows = np.rint(t / self.task.dt).astype(int) % len(self.drift)
        drift, running = np.empty_like(x), np.empty(len(x))
        for row in np.unique(rows):
            now = rows == row
            drift[now] = self.drift[row] + x[now] @ self.step.jacobian[row].T
            running[now] = self._running(row).at(x[now])
        return Fields(drift, running, self.terminal.at(x))

    def _running(self, row: int) -> _Quadratic:
        return _Quadratic(*(rows[row] for rows in self.running))

    def stationary_point(self, points: np.ndarray, rounding: float) -> np.ndarray:
        """Return the terminal cost's stationary point, clipped to the bounding box of `points`.

        Curvatures below `rounding` times the largest one count as zero.
        """
        step, *_ = np.linalg.lstsq(self.terminal.curvature, self.terminal.slope, rounding)
        point = np.clip(self.origin - step, points.min(0), points.max(0))
        return point.astype(np.float32).astype(float)

    def solve(self) -> tuple[_Quadratic, Tracking]:
        """Run the discrete-time Riccati recursion, backwards from the terminal cost.

        Returns the optimal cost as a function of the start's offset from `origin`, and the optimal
        feedback law. Raises ValueError if the cost has no lower bound.
        """
        task, scales, kick_jacobian = self.task, self.scales, self.step.kick_jacobian
        ratio, cost = task.dt / task.control_weight, self.terminal
        controls, gains = [], []
        for row in np.arange(task.n_steps)[::-1] % len(self.drift):
            state_jacobian, running = self.step.state_jacobian[row], self._running(row)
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
            after_drift = _Quadratic(
                cost.level - control_saving + noise_cost,
                compliance @ cost.slope,
                compliance @ cost.curvature,
            )
            costate = after_drift.slope + after_drift.curvature @ shift
            controls.append(-scales * costate / task.control_weight)
            gains.append(gain.astype(np.float32))
            cost = _Quadratic(
                level=after_drift.at(shift) + task.dt * running.level,
                slope=state_jacobian.T @ costate + task.dt * running.slope,
                curvature=curvature,
            )
        path = np.tile(self.origin, (task.n_steps, 1))
        return cost, Tracking(path, np.array(controls[::-1]), np.array(gains[::-1]))
