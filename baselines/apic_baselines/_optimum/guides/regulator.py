"""The linear-quadratic regulator: optimal if V = 0, q = 0 and Ψ is quadratic."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.linalg import LinearOperator, eigsh

from apic_baselines._optimum.guides.base import Guide, Situation
from apic_baselines._optimum.model import Model, finite, nearest
from apic_baselines._optimum.routes.lbfgs import minimise
from apic_gym._interface import Batch

_RUNAWAY = 1e6  # A descent that ends this many times farther out has found no minimum.
_DENSE_SIZE = 2048  # Beyond this, all eigenvectors take too long, so only the stiffest are found.
_STIFFEST = 64


class Regulator(Guide):
    """u = −(γ + τ·∇²Ψ)⁻¹·(∇Ψ + ∇²Ψ·(x − x*)), with Ψ expanded about its minimum x*.

    Attributes:
        target: x*, flat.
        slope: ∇Ψ at x*, which is zero unless Ψ has no minimum.
        curvature: the eigenvalues of ∇²Ψ.
        axes: its eigenvectors as columns, or None if it is diagonal.
        time_left: τ at each step.
        scales: √μ for each coordinate, or the highest of them along eigenvectors. It scales u, and
            μ scales τ.
        periods: as in `Model`.
    """

    target: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    axes: np.ndarray | None
    time_left: np.ndarray
    control_weight: np.ndarray
    scales: np.ndarray
    periods: np.ndarray | None

    def __call__(self, k: Array, seen: Situation) -> Batch:
        columns = seen.x.reshape(-1, seen.x.shape[-1])
        return self.law(columns, jnp.asarray(self.time_left)[k]).reshape(seen.x.shape)

    def law(self, x: Any, time_left: Any) -> Any:
        """The control for columns x (N·d, B), in NumPy or in JAX."""
        offset = nearest(x.T - self.target, self.periods).T
        if self.axes is not None:
            offset = self.axes.T @ offset
        slope, curvature, scales = (a[:, None] for a in (self.slope, self.curvature, self.scales))
        yielding = self.control_weight + time_left * curvature * scales**2
        u = -scales * (slope + curvature * offset) / yielding
        return u if self.axes is None else self.axes @ u


class Descent(Guide):
    """u = −∇Ψ(x)/(γ + τ·c), with c the largest curvature at Ψ's minimum: on to the nearest one."""

    gains: np.ndarray

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return jnp.asarray(self.gains)[k] * seen.downhill


def descent(quadratic: Regulator) -> Descent:
    """The descent that is nowhere stiffer than `quadratic`."""
    scale, curvature = quadratic.scales.max(), quadratic.curvature.max()
    return Descent(scale / (quadratic.control_weight + quadratic.time_left * curvature * scale**2))


def regulator(model: Model, rng: np.random.Generator | None = None) -> Regulator:
    """Expand Ψ about the minimum downhill from a typical start, or else about that start."""
    task, rng = model.task, rng or np.random.default_rng(0)
    start = model.starts(rng, 1)
    # The nudge takes a start off a saddle of Ψ.
    nudged = start + 1e-4 * (np.abs(start).max() or model.length) * rng.standard_normal(start.shape)
    unit = task.horizon / task.control_weight

    # As tight a tolerance as rounding allows, since a stiff Ψ magnifies any error in its minimum.
    (target,) = minimise(
        lambda x, _: model.terminal(x), nudged, 300, 1e-14, lambda g: unit * g
    ).points
    if not np.abs(target - start).max() < _RUNAWAY * (model.length + np.abs(start).max()):
        target = start[0]
    curvature, axes = _spectrum(model, target, rng)
    slope = finite(model.terminal(target).slope)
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


def _spectrum(
    model: Model, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    def product(v: np.ndarray) -> np.ndarray:
        return finite(model.terminal_curvature(x, v))

    diagonal, probe = product(np.ones(model.size)), rng.standard_normal(model.size)
    if np.allclose(product(probe), diagonal * probe, rtol=1e-4, atol=0):
        return diagonal, None
    if model.size <= _DENSE_SIZE:
        return np.linalg.eigh(product(np.eye(model.size)))
    operator = LinearOperator((model.size,) * 2, matvec=lambda v: product(v.ravel()), dtype=float)
    return eigsh(operator, k=_STIFFEST, which="LA", v0=probe, tol=1e-4)
