"""Guides that track a route, a locally optimal noise-free trajectory, by linear feedback."""

from typing import Literal, cast, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, GuideInputs, best_guide
from apic_baselines._optimum.model import Model, one_blas_thread, zero_non_finite
from apic_baselines._optimum.routes.route import Route
from apic_baselines._theory.riccati import riccati
from apic_gym._interface import Batch, periodic

# If the gain matrices of all steps would have more entries than this, scalar gains are used.
_MAX_GAIN_ENTRIES = 2**23
_HOLDING_RATE = 10  # "holding" feedback corrects a deviation in about 1/10 of the route's duration.
FeedbackKind = Literal["exact", "restoring", "flat", "holding"]


class Tracking(Guide):
    """Linear feedback around a reference trajectory: u = ū[k] − K[k]·(x − x̄[k]).

    Attributes:
        path: the reference positions x̄, (n, N·d).
        controls: the reference controls ū, (n, N·d).
        gains: the feedback gains K, (n, N·d, N·d). On a large task they are scalars, (n,).
        periods: the period of each coordinate, as in `Model`.
    """

    path: np.ndarray
    controls: np.ndarray
    gains: np.ndarray
    periods: np.ndarray | None = None

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        path, controls, gain = (jnp.asarray(a)[k] for a in (self.path, self.controls, self.gains))
        offset = periodic.minimum_image(
            inputs.x.reshape(-1, inputs.x.shape[-1]).T - path, self.periods
        ).T
        return (controls[:, None] - jnp.dot(gain, offset)).reshape(inputs.x.shape)


def fits_dense_matrices(model: Model) -> bool:
    """Return whether the task is small enough to store an N·d × N·d matrix for each step."""
    return model.task.n_steps * model.size**2 <= _MAX_GAIN_ENTRIES


def best_tracking(model: Model, route: Route, rng: np.random.Generator) -> Tracking:
    """Return the cheapest of several linear feedback laws that track the noise-free `route`.

    The laws are compared by simulation with the task's noise. A task without noise, or one too
    large for gain matrices, gets the law of `restoring_tracking` without a comparison.
    """
    if not model.task.diffusion or not fits_dense_matrices(model):
        return restoring_tracking(model, route)
    kinds = [
        kind for kind in get_args(FeedbackKind) if kind != "holding" or not model.is_invertible
    ]
    guides = _tracking_guides(model, route, kinds)
    return cast(Tracking, best_guide(model, guides, rng, route.path[:1]))


def restoring_tracking(model: Model, route: Route) -> Tracking:
    """Return the locally optimal feedback around `route`, ignoring concavity of the cost-to-go.

    Where the cost-to-go is concave, the exact feedback would push a path away from the route.
    """
    return _tracking_guides(model, route, ["restoring"])[0]


@one_blas_thread()
def _tracking_guides(model: Model, route: Route, kinds: list[FeedbackKind]) -> list[Tracking]:
    """Return a linear feedback law of each kind around the noise-free trajectory `route`.

    The gains come from a Riccati recursion on the cost expanded about the route. The kinds are:
        "exact": optimal close to the route. It pushes paths away from the route in directions where
            the cost-to-go is concave.
        "restoring": sets the curvature in those directions to zero.
        "flat": also ignores the potential and the running cost. This is the safest kind if the
            noise carries particles beyond the range in which the expansion is accurate.
        "holding": is "restoring" with a penalty on deviations. A route to a stopping region, or one
            that moves undriven coordinates, may be good only if it is followed closely.

    On a task too large for gain matrices, all kinds get the same scalar gains. These come from the
    mean curvature of the terminal cost, estimated along one random direction.
    """
    task, x = model.task, route.path
    if not fits_dense_matrices(model):
        probe = np.random.default_rng(0).choice([-1.0, 1.0], model.size)
        curvature = abs(np.nan_to_num(model.terminal_curvature(x[-1], probe)) @ probe) / model.size
        time_left = task.dt * np.arange(len(x) - 1, 0, -1)
        denominator = task.control_weight + curvature * time_left * model.mobility
        gains = model.mobility**0.5 * curvature / denominator
        return [Tracking(x[:-1], route.controls, gains, model.periods) for _ in kinds]

    steps = model.expand(x[:-1], route.costates, model.times(len(x) - 1), route.controls)
    state_jacobians, hessians, terminal_hessian = map(
        zero_non_finite, (steps.state_jacobian, steps.hessian, model.terminal_hessian(x[-1]))
    )
    # At twice this negative curvature, the cost of a step would have no minimum over the control.
    min_curvature = -task.control_weight / (2 * task.dt * model.mobility)
    deviation_penalty = (
        task.control_weight * (_HOLDING_RATE / (route.length * task.dt)) ** 2 / model.mobility
    )
    identity = np.eye(model.size)

    def gains_of(kind: FeedbackKind) -> np.ndarray:
        gains, curvature = np.zeros(state_jacobians.shape, np.float32), terminal_hessian
        for k in reversed(range(route.length)):
            eigenvalues, axes = np.linalg.eigh(curvature)
            after = (
                axes * np.maximum(eigenvalues, min_curvature if kind == "exact" else 0)
            ) @ axes.T
            state_jacobian, running = (
                (identity, 0 * after) if kind == "flat" else (state_jacobians[k], hessians[k])
            )
            running = running + deviation_penalty * identity if kind == "holding" else running
            kick_jacobian = (
                None if steps.kick_jacobian is None else zero_non_finite(steps.kick_jacobian[k])
            )
            curvature, gains[k], _ = riccati(task, after, state_jacobian, running, kick_jacobian)
        return gains

    return [Tracking(x[:-1], route.controls, gains_of(kind), model.periods) for kind in kinds]
