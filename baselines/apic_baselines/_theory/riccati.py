"""Eq. (4), of Hamilton, Jacobi and Bellman, for a linear step and quadratic costs."""

from typing import NamedTuple

import numpy as np

from apic_gym import Task


class RiccatiStep(NamedTuple):
    """One step back in time.

    Attributes:
        curvature: the Hessian of the cost-to-go before the step.
        gain: K, in the feedback u = −K·x.
        compliance: (1 + P·B·Bᵀ·dt/γ)⁻¹, the share of a slope that the control leaves.
    """

    curvature: np.ndarray
    gain: np.ndarray
    compliance: np.ndarray


def riccati(
    task: Task,
    after: np.ndarray,
    flow: np.ndarray,
    running: np.ndarray,
    steering: np.ndarray | None = None,
) -> RiccatiStep:
    """From the Hessian P `after` a step x → A·x + B·kick.

    A is the `flow`, B the `steering` or else the identity, and ∇²q is `running`.
    """
    steered = after if steering is None else after @ steering @ steering.T
    compliance = np.linalg.inv(np.eye(len(after)) + steered * task.dt / task.control_weight)
    pull = compliance @ after @ flow
    before = flow.T @ pull + task.dt * running
    gain = (pull if steering is None else steering.T @ pull) / task.control_weight
    return RiccatiStep((before + before.T) / 2, gain, compliance)
