"""The adjoint of guided paths: the gradient of the path cost S with respect to each kick."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.base import Guide, law_of, step_path_cost
from apic_gym import Task
from apic_gym._interface import Batch, Values, dynamics, take_step, vectors


class Tape(NamedTuple):
    """The record of a batch of sampled paths that the backward pass needs.

    It holds the positions, the drift and the noise ξ at each of the n steps, and the final
    positions.
    """

    x: Float[Array, "n N d B"]
    drift: Float[Array, "n N d B"]
    noise: Float[Array, "n N d B"]
    end: Batch


class Costates(NamedTuple):
    """The gradients of the path cost from step j onwards.

    They are with respect to the positions x[j], and to the step's kick (its input of control and
    noise).
    """

    by_position: Batch
    by_kick: Batch


def step_back(task: Task, guide: Guide, tape: Tape, j: Array, costate: Batch) -> Costates:
    """Backpropagate the gradient of a path's cost through step j of the paths on `tape`.

    `costate` is the gradient with respect to the positions after the step. The derivative includes
    the response of the feedback law `guide`. The step depends on x both directly and through the
    drift. The drift is read from the tape, so its contribution to the gradient is added separately.
    """
    x, drift, noise = (vectors.read_row(rows, j) for rows in (tape.x, tape.drift, tape.noise))

    def next_position_and_cost(x: Batch, drift: Batch, extra_kick: Batch) -> tuple[Batch, Values]:
        step = take_step(task, law_of(task, guide), j, x, noise, drift, extra_kick)
        return step.after, step_path_cost(task, step)

    (_, cost), pull_back = jax.vjp(next_position_and_cost, x, drift, jnp.zeros_like(x))
    by_x, by_drift, by_kick = pull_back((costate, jnp.ones_like(cost)))
    through_drift = dynamics.drift_pullback(
        task, dynamics.time_of(task, j), x, vectors.prevent_fusion(by_drift)
    )
    return Costates(vectors.prevent_fusion(by_x) + through_drift, by_kick)
