"""The adjoint of guided paths: how their action S answers a nudge to one kick."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.base import Guide, law_of, path_action
from apic_gym import Task
from apic_gym._interface import Batch, Values, drift_pullback, take_step, time_of
from apic_gym._interface.xla import apart, read_row


class Tape(NamedTuple):
    """What the adjoint needs of sampled paths."""

    x: Float[Array, "n N d B"]
    drift: Float[Array, "n N d B"]
    noise: Float[Array, "n N d B"]
    end: Batch


class Costates(NamedTuple):
    """The derivatives of the action from step j on, by x[j] and by kick[j]."""

    by_position: Batch
    by_kick: Batch


def step_back(task: Task, guide: Guide, tape: Tape, j: Array, costate: Batch) -> Costates:
    """From ∂S/∂x[j + 1]. A step depends on x directly, and through its stored drift."""
    x, drift, noise = (read_row(rows, j) for rows in (tape.x, tape.drift, tape.noise))

    def outcome(x: Batch, drift: Batch, nudge: Batch) -> tuple[Batch, Values]:
        step = take_step(task, law_of(task, guide), j, x, noise, drift, nudge)
        return step.after, path_action(task, step)

    (_, cost), pull_back = jax.vjp(outcome, x, drift, jnp.zeros_like(x))
    by_x, by_drift, by_kick = pull_back((costate, jnp.ones_like(cost)))
    through_drift = drift_pullback(task, time_of(task, j), x, apart(by_drift))
    return Costates(apart(by_x) + through_drift, by_kick)
