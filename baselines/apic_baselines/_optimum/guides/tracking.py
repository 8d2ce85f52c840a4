"""Linear feedback around a route."""

from typing import Literal, cast, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, Situation, best_guide
from apic_baselines._optimum.model import Model, finite, nearest, one_blas_thread
from apic_baselines._optimum.routes.route import Route
from apic_baselines._theory.riccati import riccati
from apic_gym._interface import Batch

_DENSE_ENTRIES = 2**23  # With more entries than this in all its matrices, a gain is one number.
_HOLDING = 10  # A path that strays is drawn back within this fraction of the route's duration.
Kind = Literal["exact", "restoring", "flat", "holding"]


class Tracking(Guide):
    """u = ū[k] − K[k]·(x − x̄[k]). The gains K are matrices, or numbers on a large task."""

    path: np.ndarray
    controls: np.ndarray
    gains: np.ndarray
    periods: np.ndarray | None = None

    def __call__(self, k: Array, seen: Situation) -> Batch:
        path, controls, gain = (jnp.asarray(a)[k] for a in (self.path, self.controls, self.gains))
        offset = nearest(seen.x.reshape(-1, seen.x.shape[-1]).T - path, self.periods).T
        return (controls[:, None] - jnp.dot(gain, offset)).reshape(seen.x.shape)


def is_dense(model: Model) -> bool:
    """Whether an N·d × N·d matrix for each step is affordable."""
    return model.task.n_steps * model.size**2 <= _DENSE_ENTRIES


def best_tracking(model: Model, route: Route, rng: np.random.Generator) -> Tracking:
    """The feedback around `route` that costs the least in a trial with the task's noise."""
    if not model.task.diffusion or not is_dense(model):
        return restoring_tracking(model, route)
    kinds = [kind for kind in get_args(Kind) if kind != "holding" or not model.is_invertible]
    guides = _trackings(model, route, kinds)
    return cast(Tracking, best_guide(model, guides, rng, route.path[:1]))


def restoring_tracking(model: Model, route: Route) -> Tracking:
    """The feedback that is optimal close to `route`, except that it never pushes away from it."""
    return _trackings(model, route, ["restoring"])[0]


@one_blas_thread()
def _trackings(model: Model, route: Route, kinds: list[Kind]) -> list[Tracking]:
    """Riccati feedback, from second-order expansions of the cost about `route`.

    "exact" is best close to the route, but pushes away from it where the cost-to-go bends down.
    "restoring" flattens those directions. "flat" leaves out V and q, which is the safest where the
    noise carries particles farther than the landscape's curvature holds. "holding" also charges for
    straying, since a route to a stop or for a passive load may be good only if it is kept to.
    """
    task, x = model.task, route.path
    if not is_dense(model):
        probe = np.random.default_rng(0).choice([-1.0, 1.0], model.size)
        curvature = abs(np.nan_to_num(model.terminal_curvature(x[-1], probe)) @ probe) / model.size
        time_left = task.dt * np.arange(len(x) - 1, 0, -1)
        yielding = task.control_weight + curvature * time_left * model.mobility
        gains = model.mobility**0.5 * curvature / yielding
        return [Tracking(x[:-1], route.controls, gains, model.periods) for _ in kinds]

    steps = model.expand(x[:-1], route.costates, model.times(len(x) - 1), route.controls)
    flows, hessians, final = map(finite, (steps.flow, steps.hessian, model.terminal_hessian(x[-1])))
    # At twice this, the control of one step would no longer have a best value.
    most_concave = -task.control_weight / (2 * task.dt * model.mobility)
    holding = task.control_weight * (_HOLDING / (route.length * task.dt)) ** 2 / model.mobility
    identity = np.eye(model.size)

    def gains_of(kind: Kind) -> np.ndarray:
        gains, curvature = np.zeros(flows.shape, np.float32), final
        for k in reversed(range(route.length)):
            bends, axes = np.linalg.eigh(curvature)
            after = (axes * np.maximum(bends, most_concave if kind == "exact" else 0)) @ axes.T
            flow, running = (identity, 0 * after) if kind == "flat" else (flows[k], hessians[k])
            running = running + holding * identity if kind == "holding" else running
            steering = None if steps.steering is None else finite(steps.steering[k])
            curvature, gains[k], _ = riccati(task, after, flow, running, steering)
        return gains

    return [Tracking(x[:-1], route.controls, gains_of(kind), model.periods) for kind in kinds]
