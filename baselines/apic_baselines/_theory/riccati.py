"""Eq. (4), of Hamilton, Jacobi and Bellman, for a linear step and quadratic costs."""

from typing import NamedTuple

import numpy as np

from apic_gym import Task


class RiccatiStep(NamedTuple):
    """One step back in time.

    Attributes:
        curvature: the Hessian of the cost-to-go before the step.
        gain: K, in the feedback u = −K·x.
        compliance: (1 + P·dt/γ)⁻¹, the share of a slope that is left once the control has acted.
    """

    curvature: np.ndarray
    gain: np.ndarray
    compliance: np.ndarray


def riccati(task: Task, after: np.ndarray, flow: np.ndarray, running: np.ndarray) -> RiccatiStep:
    """From the Hessian P `after` a step x → A·x + kick, with A the `flow` and ∇²q `running`."""
    compliance = np.linalg.inv(np.eye(len(after)) + after * task.dt / task.control_weight)
    pull = compliance @ after @ flow
    before = flow.T @ pull + task.dt * running
    return RiccatiStep((before + before.T) / 2, pull / task.control_weight, compliance)
