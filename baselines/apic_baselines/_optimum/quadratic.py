"""Closed forms: V, q and Ψ are quadratic, or nothing that the particles do changes the cost."""

import math

import numpy as np

from apic_baselines._guides.base import Uncontrolled
from apic_baselines._guides.tracking import Tracking, is_dense
from apic_baselines._model import Model
from apic_baselines._optimum.probes import matches, misfit
from apic_baselines._optimum.result import Job, Solution
from apic_baselines._optimum.starts import average
from apic_gym._parts.base import degree

_NEARLY = "the task is only nearly quadratic"


def closed_form(model: Model, points: np.ndarray, job: Job) -> Solution | None:
    """Solve the task if it has one of the two forms, as its parts or the probe `points` show."""
    task, fields = model.task, model.fields(points)
    running, terminal = fields[1][0], fields[2][0]
    degrees = [degree(field) for field in (task.potential, task.running_cost, task.terminal_cost)]

    def level(x: np.ndarray) -> list[np.ndarray]:
        return [model.fields(x)[0], np.full(len(x), running), np.full(len(x), terminal)]

    if {*degrees[1:]} <= {0, None} and matches(fields, level(points), 1e-5, job.scales):
        doubts = {_NEARLY: misfit(model, level, Uncontrolled(), job.rng)}
        return Solution(
            task.horizon * running + terminal, 0.0, "closed form", Uncontrolled(), doubts
        )
    if math.inf in degrees or not is_dense(model):
        return None
    if not all(np.isfinite(field).all() for field in fields):
        return None
    expansion = _Expansion(model, points[0])
    if None in degrees and not matches(fields, expansion.fields(points), 1e-4, job.scales):
        return None
    expansion = _Expansion(model, expansion.lowest_point(points))
    value, guide = expansion.riccati()
    mean, stderr = average(model, lambda x: _quadratic(value, x - expansion.origin), job, 2**19)
    doubts = {_NEARLY: misfit(model, expansion.fields, guide, job.rng)}
    return Solution(mean, stderr, "closed form", guide, doubts)


# A constant, a gradient and a Hessian.
_Quadratic = tuple[np.ndarray, np.ndarray, np.ndarray]


def _quadratic(form: _Quadratic, x: np.ndarray) -> np.ndarray:
    return form[0] + np.sum((form[1] + x @ form[2] / 2) * x, -1)


class _Expansion:
    """The drift to first order about `origin`, and the costs to second order."""

    def __init__(self, model: Model, origin: np.ndarray) -> None:
        self.task, self.origin = model.task, origin
        self.drift, running, terminal = model.fields(origin)
        self.jacobian, curvature = model.stage_hessians(origin, np.zeros_like(origin))
        self.running = running, model.stage(origin, self.drift)[1] / self.task.dt, curvature
        self.terminal = terminal, model.terminal(origin)[1], model.terminal_hessian(origin)

    def fields(self, x: np.ndarray) -> list[np.ndarray]:
        x = x - self.origin
        costs = (_quadratic(form, x) for form in (self.running, self.terminal))
        return [self.drift + x @ self.jacobian, *costs]

    def lowest_point(self, points: np.ndarray) -> np.ndarray:
        """Where Ψ is stationary, if that is among the points: there, a stiff Ψ rounds the least."""
        step = np.linalg.lstsq(self.terminal[2], self.terminal[1], 1e-5)[0]
        return (
            np.clip(self.origin - step, points.min(0), points.max(0))
            .astype(np.float32)
            .astype(float)
        )

    def riccati(self) -> tuple[_Quadratic, Tracking]:
        """F about the origin, and the optimal feedback, from the exact recursion of the chain."""
        task, identity = self.task, np.eye(len(self.origin))
        ratio, flow = task.dt / task.control_weight, identity + task.dt * self.jacobian
        shift, (level, slope, curvature) = task.dt * self.drift, self.terminal
        controls, gains = [], []
        for _ in range(task.n_steps):
            stiffness, axes = np.linalg.eigh(identity + ratio * curvature)
            if stiffness.min() <= 0:
                raise ValueError(
                    "the cost has no lower bound, since q or Ψ falls faster than the work grows: "
                    "raise control_weight, or shorten the horizon"
                )
            # Average over the noise, with the best control.
            give = (axes / stiffness) @ axes.T
            level = (
                level - ratio / 2 * slope @ give @ slope + np.log(stiffness).sum() / 2 / task.beta
            )
            slope, curvature = give @ slope, give @ curvature
            # Step back along the drift.
            level = _quadratic((level, slope, curvature), shift) + task.dt * self.running[0]
            slope, curvature = slope + curvature @ shift, curvature @ flow
            controls.append(-slope / task.control_weight)
            gains.append((curvature / task.control_weight).astype(np.float32))
            slope = flow.T @ slope + task.dt * self.running[1]
            curvature = flow.T @ curvature + task.dt * self.running[2]
            curvature = (curvature + curvature.T) / 2
        path = np.tile(self.origin, (task.n_steps, 1))
        return (level, slope, curvature), Tracking(
            path, np.array(controls[::-1]), np.array(gains[::-1])
        )
