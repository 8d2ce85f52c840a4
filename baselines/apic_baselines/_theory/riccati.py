"""The Riccati recursion, which solves Eq. (4) (HJB) for linear dynamics and quadratic costs."""

from typing import Any, NamedTuple

from apic_gym import Task


class RiccatiStep(NamedTuple):
    """The result of one backward step of the Riccati recursion.

    Attributes:
        curvature: the Hessian of the cost-to-go before the step.
        gain: K, in the optimal feedback u = −K·x.
        compliance: (1 + P·B·Bᵀ·dt/γ)⁻¹, where P is the Hessian of the cost-to-go after the step, B
            the input matrix and γ the control weight. Applying the optimal control multiplies the
            gradient of the cost-to-go by this matrix.
    """

    curvature: Any
    gain: Any
    compliance: Any


def riccati(
    task: Task,
    next_hessian: Any,
    state_matrix: Any,
    running_hessian: Any,
    input_matrix: Any | None = None,
) -> RiccatiStep:
    """Take one backward step of the Riccati recursion, for the dynamics x → A·x + B·u·dt.

    The control u costs γ/2·|u|²·dt, with the task's control weight γ. Additive noise does not
    change the result. `next_hessian` is P, the Hessian of the cost-to-go after the step.
    `state_matrix` is A, and `input_matrix` is B, which defaults to the identity. `running_hessian`
    is the Hessian of the running cost per unit of time. The matrices may be NumPy's or JAX's.
    """
    xp = next_hessian.__array_namespace__()
    identity = xp.eye(len(next_hessian), dtype=next_hessian.dtype)
    pbb = next_hessian  # P·B·Bᵀ
    if input_matrix is not None:
        pbb = next_hessian @ input_matrix @ input_matrix.T
    compliance = xp.linalg.inv(identity + pbb * task.dt / task.control_weight)
    # Maps x to the gradient of the cost-to-go after an optimally controlled step from x.
    gradient_map = compliance @ next_hessian @ state_matrix
    hessian = state_matrix.T @ gradient_map + task.dt * running_hessian
    projected = gradient_map if input_matrix is None else input_matrix.T @ gradient_map
    gain = projected / task.control_weight
    return RiccatiStep((hessian + hessian.T) / 2, gain, compliance)
