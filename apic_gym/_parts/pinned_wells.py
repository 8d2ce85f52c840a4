"""A landscape that each episode draws anew: its wells are particles that never move.

So the start draws the landscape, the observation holds it, and a new one is only new numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.fields import terms
from apic_gym._core.part import Part, Setting, Sum
from apic_gym._core.task import ROLES, Task, count_pinned, driven_mask, start_of
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.mobile_wells import MobileWells
from apic_gym._parts.modifiers import Only
from apic_gym._parts.radial import radial_gradients


class PinnedWells(MobileWells):
    """A `GaussianMixture` whose centres are the last particles, which stay where they start.

    Leave those undriven, and limit all other parts to the rest with `Only`.

    Args:
        carriers: the particles that are the centres, which count from 0.
        amplitude: ν, one number or one for each carrier. Negative values make wells.
        variance: σ².
    """

    name = "pinned-wells"

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x)
        return self._alone(jax.lax.stop_gradient(x))(x[: self.carriers[0]])

    def _gradients(self, x: Batch) -> Batch:
        free, centres = x[: self.carriers[0]], jax.lax.stop_gradient(x[self.carriers[0] :])
        mixture = self._alone(x[..., 0])
        strengths = jnp.broadcast_to(mixture._strengths(), len(centres))
        slopes = radial_gradients(free, centres, strengths, mixture._slope, self._space)
        return jnp.pad(slopes, [(0, len(centres)), (0, 0), (0, 0)])

    def _count_pinned(self) -> int:
        return len(self.carriers)

    def _check(self, setting: Setting) -> None:
        count = setting.shape[0]
        last = tuple(range(count - len(self.carriers), count))
        if self.carriers != last or not last[0]:
            raise ValueError(
                "the carriers of PinnedWells must be the last particles, in order, "
                "and others must come before them"
            )


def fixed_landscape(task: Task, observation: ArrayLike) -> Task:
    """The ordinary task of one episode of a task with `PinnedWells`.

    Args:
        observation: any of that episode, or its positions (N, d).
    """
    if not (pinned := count_pinned(task)):
        raise ValueError("the task has no PinnedWells, so its landscape is fixed already")
    (count, d), free = task.shape, task.shape[0] - pinned
    given = checks.shaped("observation", observation, (count * d + 1,), task.shape)
    x = given.ravel()[: count * d].reshape(task.shape).astype(np.float32).astype(float)
    changes: dict[str, Any] = {
        name: _without_carriers(getattr(task, name), x, free)
        for name in ROLES
        if callable(getattr(task, name))
    }
    if isinstance(task.mobility, np.ndarray):
        changes["mobility"] = np.broadcast_to(task.mobility, task.shape)[:free]
    driven = driven_mask(task)[:free]
    changes["driven"] = None if driven.all() else driven
    return task.replace(start=start_of(task)._first(free), landscapes=None, **changes)


def _without_carriers(field: Any, x: np.ndarray, free: int) -> Part:
    parts = []
    for factor, part in terms(field):
        if isinstance(part, PinnedWells):
            part = part._alone(x)
        elif isinstance(part, Only) and (part.particles, part.axes) == (tuple(range(free)), None):
            part = part.part
        parts.append(part if factor == 1 else factor * part)
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))
