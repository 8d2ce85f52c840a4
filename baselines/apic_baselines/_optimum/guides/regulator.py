"""Two simple guides that steer towards a minimum of the terminal cost Ψ.

The linear-quadratic regulator is optimal if there is no potential or running cost, and Ψ is
quadratic. `Descent` follows the gradient of Ψ itself.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.linalg import LinearOperator, eigsh

from apic_baselines._optimum.guides.base import Guide, GuideInputs
from apic_baselines._optimum.model import Model, zero_non_finite
from apic_baselines._optimum.routes.lbfgs import minimise
from apic_gym._interface import Batch, periodic

# A minimisation of Ψ that moves this many times the task's length scale has found no minimum.
_RUNAWAY_FACTOR = 1e6
# With more coordinates, a full eigendecomposition of ∇²Ψ takes too long. Only the eigenvectors with
# the largest eigenvalues are then computed.
_MAX_DENSE_SIZE = 2048
_TOP_EIGENVECTORS = 64


class Regulator(Guide):
    """The linear-quadratic regulator for the terminal cost Ψ, expanded about its minimum x*.

    The control is u = −(γ + τ·∇²Ψ)⁻¹·(∇Ψ + ∇²Ψ·(x − x*)), where γ is the control weight, τ is the
    time left, and the derivatives are taken at x*. A mobility μ multiplies u by √μ and τ by μ.

    Attributes:
        target: x*, (N·d,).
        slope: ∇Ψ at x*, in the basis `axes`. It is zero unless Ψ has no minimum.
        curvature: the eigenvalues of ∇²Ψ, with negative ones raised to zero.
        axes: the eigenvectors of ∇²Ψ as columns, or None if ∇²Ψ is diagonal.
        time_left: τ at each step, (n,).
        control_weight: γ.
        scales: √μ for each coordinate. If there are `axes`, all entries are the largest √μ.
        periods: the period of each coordinate, as in `Model`.
    """

    target: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    axes: np.ndarray | None
    time_left: np.ndarray
    control_weight: np.ndarray
    scales: np.ndarray
    periods: np.ndarray | None

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        columns = inputs.x.reshape(-1, inputs.x.shape[-1])
        return self.law(columns, jnp.asarray(self.time_left)[k]).reshape(inputs.x.shape)

    def law(self, x: Any, time_left: Any) -> Any:
        """Return the controls for flat positions x (N·d, B), which may be NumPy or JAX arrays."""
        offset = periodic.minimum_image(x.T - self.target, self.periods).T
        if self.axes is not None:
            offset = self.axes.T @ offset
        slope, curvature, scales = (a[:, None] for a in (self.slope, self.curvature, self.scales))
        denominator = self.control_weight + time_left * curvature * scales**2
        u = -scales * (slope + curvature * offset) / denominator
        return u if self.axes is None else self.axes @ u


class Descent(Guide):
    """A feedback law that follows the gradient of the terminal cost Ψ to the nearest minimum.

    The control is u = −∇Ψ(x)/(γ + τ·c), where γ is the control weight, τ is the time left and c is
    the largest curvature at Ψ's minimum. `gains` holds the factor of −∇Ψ for each step.
    """

    gains: np.ndarray

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        return jnp.asarray(self.gains)[k] * inputs.downhill


def descent(quadratic: Regulator) -> Descent:
    """Return the `Descent` whose gain matches the regulator's along its stiffest direction."""
    scale, curvature = quadratic.scales.max(), quadratic.curvature.max()
    return Descent(scale / (quadratic.control_weight + quadratic.time_left * curvature * scale**2))


def regulator(model: Model, rng: np.random.Generator | None = None) -> Regulator:
    """Build the linear-quadratic regulator about a minimum of the terminal cost Ψ.

    The minimum is the one that lies downhill from one of the task's starts. If the descent runs
    away, Ψ is expanded about that start instead.
    """
    task, rng = model.task, rng or np.random.default_rng(0)
    start = model.starts(rng, 1)
    # Perturb the start, in case it lies on a saddle point of Ψ, where the gradient is zero.
    nudged = start + 1e-4 * (np.abs(start).max() or model.length) * rng.standard_normal(start.shape)
    step_size = task.horizon / task.control_weight

    # The tolerance is as tight as rounding allows, since a stiff Ψ magnifies any error in x*.
    (target,) = minimise(
        lambda x, _: model.terminal(x), nudged, 300, 1e-14, lambda g: step_size * g
    ).points
    if not np.abs(target - start).max() < _RUNAWAY_FACTOR * (model.length + np.abs(start).max()):
        target = start[0]
    curvature, axes = _diagonalise_terminal_hessian(model, target, rng)
    slope = zero_non_finite(model.terminal(target).slope)
    return Regulator(
        target=target,
        slope=slope if axes is None else slope @ axes,
        curvature=np.maximum(curvature, 0),
        axes=axes,
        time_left=task.dt * np.arange(task.n_steps, 0, -1),
        control_weight=np.asarray(task.control_weight),
        scales=model.kick_scales if axes is None else np.full(len(curvature), model.mobility**0.5),
        periods=model.periods,
    )


def _diagonalise_terminal_hessian(
    model: Model, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the eigenvalues of the terminal cost's Hessian at x, and its eigenvectors.

    The eigenvectors are columns, or None if the Hessian is diagonal. For a large Hessian that is
    not diagonal, only the largest eigenvalues and their eigenvectors are returned.
    """

    def hessian_times(v: np.ndarray) -> np.ndarray:
        return zero_non_finite(model.terminal_curvature(x, v))

    # If the Hessian is diagonal, then its product with a vector of ones is its diagonal.
    diagonal, probe = hessian_times(np.ones(model.size)), rng.standard_normal(model.size)
    if np.allclose(hessian_times(probe), diagonal * probe, rtol=1e-4, atol=0):
        return diagonal, None
    if model.size <= _MAX_DENSE_SIZE:
        return np.linalg.eigh(hessian_times(np.eye(model.size)))
    operator = LinearOperator(
        (model.size,) * 2, matvec=lambda v: hessian_times(v.ravel()), dtype=float
    )
    return eigsh(operator, k=_TOP_EIGENVECTORS, which="LA", v0=probe, tol=1e-4)
