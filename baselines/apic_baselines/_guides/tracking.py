"""Linear feedback around a route."""

from typing import Literal, cast, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._guides.base import Guide, best_guide
from apic_baselines._model import Model, one_blas_thread
from apic_baselines._routes.direct import Route
from apic_gym._types import Batch

_DENSE_ENTRIES = 2**23  # With more entries than this in all its matrices, a gain is one number.
Expansion = Literal["exact", "restoring", "flat"]


class Tracking(Guide):
    """u = ū[k] − K[k]·(x − x̄[k]). The gains K are matrices, or numbers on a large task."""

    path: np.ndarray
    controls: np.ndarray
    gains: np.ndarray

    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch:
        path, controls, gain = (jnp.asarray(a)[k] for a in (self.path, self.controls, self.gains))
        offset = x.reshape(-1, x.shape[-1]) - path[:, None]
        return (controls[:, None] - jnp.dot(gain, offset)).reshape(x.shape)


def is_dense(model: Model) -> bool:
    """Whether an N·d × N·d matrix for each step is affordable."""
    return model.task.n_steps * model.size**2 <= _DENSE_ENTRIES


def best_tracking(model: Model, route: Route, rng: np.random.Generator) -> Tracking:
    """The feedback around `route` that costs the least in a trial with the task's noise."""
    if not model.task.diffusion or not is_dense(model):
        return _trackings(model, route, ["restoring"])[0]
    guides = _trackings(model, route, list(get_args(Expansion)))
    return cast(Tracking, best_guide(model, guides, rng, route.path[:1]))


@one_blas_thread()
def _trackings(model: Model, route: Route, expansions: list[Expansion]) -> list[Tracking]:
    """Riccati feedback, from second-order expansions of the cost about `route`.

    "exact" is best close to the route, but pushes away from it where the cost-to-go bends down.
    "restoring" flattens those directions. "flat" leaves out V and q, which is the safest where the
    noise carries particles farther than the landscape's curvature holds.
    """
    task, x = model.task, route.path
    if not is_dense(model):
        probe = np.random.default_rng(0).choice([-1.0, 1.0], model.size)
        curvature = abs(np.nan_to_num(model.terminal_curvature(x[-1], probe)) @ probe) / model.size
        time_left = task.dt * np.arange(len(x) - 1, 0, -1)
        gains = curvature / (task.control_weight + curvature * time_left)
        return [Tracking(x[:-1], route.controls, gains) for _ in expansions]

    costates = -task.control_weight * route.controls
    jacobians, hessians, final = (
        np.nan_to_num(matrices, posinf=0, neginf=0)
        for matrices in (*model.stage_hessians(x[:-1], costates), model.terminal_hessian(x[-1]))
    )
    ratio = task.dt / task.control_weight

    def riccati(expansion: Expansion) -> np.ndarray:
        dt, value = 0 if expansion == "flat" else task.dt, final
        gains = np.empty(jacobians.shape, np.float32)
        for k in reversed(range(len(gains))):
            curvature, axes = np.linalg.eigh(value)
            curvature = np.maximum(curvature, -0.5 / ratio if expansion == "exact" else 0)
            softened = (axes * (curvature / (1 + ratio * curvature))) @ axes.T
            flow = np.eye(model.size) + dt * jacobians[k]
            gains[k] = softened @ flow / task.control_weight
            value = dt * hessians[k] + flow.T @ softened @ flow
        return gains

    return [Tracking(x[:-1], route.controls, riccati(expansion)) for expansion in expansions]
