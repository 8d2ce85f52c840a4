"""One time step of the dynamics and its costs, on batches (N, d, B). Eqs. (1), (2) of the paper.

    x[k+1] = x[k] + (drift + the actuator's velocity)·dt + √μ·√(2·(D + Dₐ)·dt)·ξ[k]
    cost   = Σ_k (the actuator's cost + q(x[k], t)·dt) + Ψ(x[end]),        t = k·dt

`step_end` is that step. D counts on the driven coordinates only, and the ambient diffusion Dₐ on
all. With the actuator `Force`, the velocity is √μ·u and the cost γ/2·|u|²·dt. If Dₐ is 0 too, the
task is matched: its control and its noise enter together, as the kick.

    kick   = u[k]·dt + √(2·D·dt)·ξ[k]
    x[k+1] = advance(task, t, x[k], kick)

The path-integral lower bound on the cost rests on that alone, so it holds whatever `advance` does.

With a `PotentialControl`, the actuator's cost is the thermodynamic work on its energy U(x, λ):

    W = −U(x[0], initial) + Σ_k (U(x[k], λ[k]) − U(x[k+1], λ[k])) + U(x[end], final)

`step_costs` charges the first term in step 0, and `with_end_costs` charges the last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.cubature import normal_cubature
from apic_gym._core.fields import gradients, hessian_products, values
from apic_gym._core.mobility import mobility_of
from apic_gym._core.mobility import scale_by_mobility as scale_by_mobility
from apic_gym._core.noise import diffusions, zero_noiseless
from apic_gym._core.noise import kick_widths as kick_widths
from apic_gym._core.noise import noise_scale as noise_scale
from apic_gym._core.part import as_part
from apic_gym._core.task import Task, space_of
from apic_gym._core.types import Batch, Field, Values

_HALF_BITS = 12  # Half of single precision's 24 bits. The product of two such halves is exact.


class Costs(NamedTuple):
    """The three terms of the cost, and the work, for one step or summed over several.

    For a force u, the work is Σ|u|²·dt and the control cost is γ/2·work, with the control weight γ.
    For a `PotentialControl`, both are the thermodynamic work.
    """

    work: Array
    control_cost: Array
    running_cost: Array
    terminal_cost: Array

    @property
    def cost(self) -> Array:
        """The total cost: the sum of the control, running and terminal costs."""
        return self.control_cost + self.running_cost + self.terminal_cost


def step_end(task: Task, t: ArrayLike, x: Batch, velocity: Batch, control: Any, kick: Any) -> Batch:
    """Return the positions after one step from x at time t, wrapped into any periodic box.

    x is a batch (N, d, B) of B configurations of N particles in d dimensions. `velocity` is the
    drift at x, which is the velocity without control and noise. The task's actuator turns `control`
    into a further velocity. `kick` is the noise's displacement `kick_widths`·ξ, without the
    control's.
    """
    move = control_move(task, t, x, control) + kick_to_displacement(task, x, kick)
    return space_of(task).wrapped((x + _displacement(task, x, velocity, move)).astype(x.dtype))


def control_move(task: Task, t: ArrayLike, x: Batch, control: Any) -> Batch:
    """Return the displacement that the task's actuator adds to one step from x."""
    return task.actuator._velocity(task, t, x, control) * task.dt


def advance(
    task: Task, t: ArrayLike, x: Batch, kick: ArrayLike, known_drift: Batch | None = None
) -> Batch:
    """Return the positions after one step from x at time t, wrapped into any periodic box.

    x is a batch (N, d, B) of B configurations of N particles in d dimensions. `kick` is the
    displacement due to control and noise, u·dt + √(2·D·dt)·ξ, before it is scaled by the square
    root of the mobility. A caller that has already computed the drift at x may pass it as
    `known_drift`.
    """
    return space_of(task).wrapped((x + displacement(task, t, x, kick, known_drift)).astype(x.dtype))


def displacement(
    task: Task, t: ArrayLike, x: Batch, kick: ArrayLike, known_drift: Batch | None = None
) -> Batch:
    """Return the change of position in one step from x at time t, before any periodic wrapping.

    The arguments are those of `advance`: `kick` is the displacement due to control and noise, and
    `known_drift` is the drift at x, if already computed. Differentiate this function instead of
    `advance` if the step is so much smaller than x that adding the two would round the step away.
    """
    velocity = drift(task, t, x) if known_drift is None else known_drift
    return _displacement(task, x, velocity, kick_to_displacement(task, x, kick))


def drift(task: Task, t: ArrayLike, x: Batch) -> Batch:
    """Return the velocity in the absence of control and noise: −μ·∇V/η + D·∂μ + b.

    Here μ is the mobility, V the potential, η the friction, D the diffusion and b the flow.
    """
    force = -gradients(task.potential, x, t) / task.friction
    if not _has_flow_or_mobility(task):
        return force
    return scale_by_mobility(task, x, force, 1) + _force_free_drift(task, t, x)


def drift_pullback(task: Task, t: ArrayLike, x: Batch, v: Batch) -> Batch:
    """Return (∂drift/∂x)ᵀ·v, the vector-Jacobian product of the drift.

    The drift is the velocity without control and noise, and x and v are batches of the same shape.
    The result equals that of `jax.vjp`. If the drift is only −∇V/η, for the potential V and the
    friction η, the result comes from V's Hessian-vector product. Some built-in potentials have a
    faster closed form for that product.
    """
    if _has_flow_or_mobility(task):
        return jax.vjp(lambda x: drift(task, t, x), x)[1](v.astype(x.dtype))[0]
    return -hessian_products(task.potential, x, v, t) / task.friction


def kick_to_displacement(task: Task, x: Batch, kick: ArrayLike) -> Any:
    """Return the displacement √μ·kick that a kick causes, with 0 where no noise can act.

    A kick is u·dt + √(2·D·dt)·ξ, the control and the noise of one step, and μ is the mobility at x.
    As a linear map of the kick, this function is symmetric, so it is also its own transpose.
    """
    return scale_by_mobility(task, x, zero_noiseless(task, kick), 0.5)


def displacement_to_kick(task: Task, x: Batch, move: Batch) -> Batch:
    """Return the kick that causes the displacement `move`, where a kick can act.

    This is the inverse of `kick_to_displacement`. The result is 0 on the other coordinates.
    """
    return scale_by_mobility(task, x, zero_noiseless(task, move), -0.5)


def in_stop_region(task: Task, x: Batch) -> Any:
    """Return whether each configuration in x lies in the task's stopping region, (B,).

    For a task without a `stop`, the result is a scalar False.
    """
    return np.False_ if task.stop is None else values(task.stop, x) > 0


def is_running(task: Task, k: Any, x: Batch) -> Any:
    """Return whether each path, at positions x, still takes step k rather than having stopped.

    A stopped path stays inside the stopping region, so its position is enough to tell. The first
    step is always taken. For a task without a `stop`, the result is a scalar True.
    """
    return np.True_ if task.stop is None else (k == 0) | ~in_stop_region(task, x)


def while_running(task: Task, k: Any, x: Batch, new: Any, old: Any = 0) -> Any:
    """Select `new` for the paths that still take step k, and `old` for the paths that stopped."""
    return new if task.stop is None else jnp.where(is_running(task, k, x), new, old)


def mask_inactive(task: Task, k: Any, x: Batch, v: Batch) -> Batch:
    """Zero v where no noise can act: on noiseless coordinates and on stopped paths."""
    return while_running(task, k, x, zero_noiseless(task, v))


def noise_widths(task: Task, x: Batch) -> Batch:
    """Return the standard deviation of one step's noise on each coordinate of x, (N, d, B)."""
    return kick_to_displacement(task, x, kick_widths(task) * jnp.ones_like(x))


def step_costs(task: Task, t: ArrayLike, x: Batch, u: Batch, after: Batch | None = None) -> Costs:
    """Return the costs of one step from x under the control u. The terminal cost is left at 0.

    The work of a `PotentialControl` depends on the positions `after` the step. Without them, the
    result is its mean over the step's noise.
    """
    if (actuator := potential_control_of(task)) is None:
        work, control_cost = task.actuator._work_and_cost(task, t, x, u)
    else:
        weights, ends = _likely_ends(task, t, x, u) if after is None else (np.ones(1), after[None])
        work = control_cost = actuator._step_work(task, t, x, u, weights, ends)
    running = values(task.running_cost, x, t) * task.dt
    return Costs(work, control_cost, running, jnp.zeros_like(work))


def with_end_costs(task: Task, costs: Costs, x: Batch, ends: Any) -> Costs:
    """Add the costs of ending at x to the `costs` of a step, wherever `ends` is true."""
    costs = costs._replace(terminal_cost=jnp.where(ends, values(task.terminal_cost, x), 0))
    if (actuator := potential_control_of(task)) is None:
        return costs
    work = costs.work + jnp.where(ends, values(actuator._final_energy, x), 0)
    return costs._replace(work=work, control_cost=work)


def end_cost_function(task: Task) -> Field:
    """Return all that an episode pays at its end: Ψ, and any energy of a `PotentialControl`."""
    actuator = potential_control_of(task)
    return as_part(task.terminal_cost) + actuator._final_energy if actuator else task.terminal_cost


def terminal_cost(task: Task, x: Batch) -> Values:
    """Return the cost of ending at each configuration in x, (B,), which is usually just Ψ."""
    return values(end_cost_function(task), x)


def time_of(task: Task, k: Any) -> Array:
    """Return the time t = k·dt at which step k begins. k may be an array of steps.

    The plain product is rounded twice, since dt is rounded first. With dt = 0.02, step 5 would then
    begin just before t = 0.1, and a cost that applies while t < 0.1 would be charged for it.

    In single precision this uses Dekker's exact product: k and dt are each split into a high and a
    low half, whose partial products need no rounding. The task's `_dt_rounding`, the relative error
    of rounding dt to single precision, is added back too.
    """
    dt = jnp.asarray(task.dt)
    if dt.dtype != np.float32:
        return k * dt
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(dt), jnp.int32)
    # `leading` is dt with its low 12 bits cleared, and `trailing` is the rest of the exact dt.
    leading = jax.lax.bitcast_convert_type(bits >> _HALF_BITS << _HALF_BITS, jnp.float32)
    trailing = (dt - leading) + dt * vars(task)["_dt_rounding"]
    k = jnp.asarray(k, jnp.float32)
    k_low = k % 2**_HALF_BITS
    large, small = (k - k_low) * leading, k_low * leading
    total = large + small
    rounding_error = small - (total - large)  # What the addition above lost.
    return total + (rounding_error + k * trailing)


def _likely_ends(task: Task, t: ArrayLike, x: Batch, u: Batch) -> tuple[np.ndarray, Array]:
    """Return weights (K,) and ends (K, N, d, B) of a step, which average over its noise."""
    weights, nodes = normal_cubature(x.shape[0] * x.shape[1])
    kicks = kick_widths(task) * jnp.asarray(nodes.reshape(-1, *x.shape[:2], 1), x.dtype)
    velocity = drift(task, t, x)
    return weights, jax.vmap(lambda kick: step_end(task, t, x, velocity, u, kick + 0 * x))(kicks)


def _has_flow_or_mobility(task: Task) -> bool:
    return task.flow is not None or mobility_of(task) is not None


def _force_free_drift(task: Task, t: ArrayLike, x: Batch) -> Any:
    """Return D·∂μ + b, the part of the drift that does not come from the potential.

    D is each coordinate's total diffusion, and b the flow. ∂μ holds the derivative of each
    coordinate's mobility along that coordinate. With no flow and a constant mobility, the result
    is the scalar 0.
    """
    velocity = 0.0 if task.flow is None else values(task.flow, x, t)
    if callable(mobility := mobility_of(task)):
        totals = jnp.asarray(diffusions(task), x.dtype)[..., None]
        velocity += totals * zero_noiseless(task, mobility._diagonal_derivatives(x).astype(x.dtype))
    return velocity


def _displacement(task: Task, x: Batch, velocity: Batch, move: Any) -> Batch:
    """Return velocity·dt + move, corrected so that the step from x stays on any curved surface."""
    return space_of(task).allowed(x, velocity * task.dt + move)
