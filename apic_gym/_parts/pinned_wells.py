"""Random landscapes, whose wells are represented by particles that never move.

Because the wells are particles, the task's random start draws a new landscape for each episode, and
the observation includes it. A new landscape needs no recompilation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, PartContext, Sum
from apic_gym._core.pinning import PinsParticles
from apic_gym._core.task import ROLES, Task, count_pinned, driven_mask, start_of
from apic_gym._core.terms import terms
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.mobile_wells import MobileWells
from apic_gym._parts.modifiers import Only
from apic_gym._parts.radial import radial_gradients


class PinnedWells(MobileWells, PinsParticles):
    """A `GaussianMixture` whose centres are the last particles, which stay where they start.

    These particles are called pinned. With a random start, they give each episode a new landscape.
    Exclude them from the control (with the task's `driven`), and use `Only` to restrict all other
    parts of the task to the remaining particles.

    Args:
        carriers: the indices of the particles that are the centres, counted from 0.
        amplitude: the Gaussians' factor ν, one number or one per carrier. Negative makes a well.
        variance: the Gaussians' variance σ².
    """

    name = "pinned-wells"

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x)
        return self._landscape_at(jax.lax.stop_gradient(x))(x[: self.carriers[0]])

    def _gradients(self, x: Batch) -> Batch:
        """Return the energy's gradient, with zeros for the particles that are the wells' centres.

        x (N, d, B) holds B configurations of N particles in d dimensions. The centres are the last
        particles, and must feel no force so that they stay in place.
        """
        free = x[: self.carriers[0]]
        centres = jax.lax.stop_gradient(x[self.carriers[0] :])
        mixture = self._landscape_at(x[..., 0])
        strengths = jnp.broadcast_to(mixture._strengths(), len(centres))
        slopes = radial_gradients(free, centres, strengths, mixture._slope, self._space)
        return jnp.pad(slopes, [(0, len(centres)), (0, 0), (0, 0)])

    @property
    def _n_pinned(self) -> int:
        return len(self.carriers)

    def _check(self, setting: PartContext) -> None:
        """Check that the wells' centres are the task's last particles, and not all of them."""
        count = setting.shape[0]
        last = tuple(range(count - len(self.carriers), count))
        if self.carriers != last or not last[0]:
            raise ValueError(
                "the carriers of PinnedWells must be the last particles, in order, "
                "and others must come before them"
            )


def fixed_landscape(task: Task, observation: ArrayLike) -> Task:
    """Return the task of one episode, with its `PinnedWells` replaced by a fixed landscape.

    `PinnedWells` are Gaussian wells centred on extra particles that never move, so an observation
    shows where an episode's wells lie. The new task has those wells as a `GaussianMixture`, and
    only the particles that move. A task without `PinnedWells` raises a ValueError.

    Args:
        task: a task with `PinnedWells`.
        observation: any observation from the episode, or its positions (N, d).
    """
    if not (pinned := count_pinned(task)):
        raise ValueError("the task has no PinnedWells, so its landscape is fixed already")
    count, d = task.shape
    n_free = count - pinned
    given = checks.finite_array("observation", observation, (count * d + 1,), task.shape)
    # Drop the time that ends an observation, and round to single precision as the envs do.
    x = given.ravel()[: count * d].reshape(task.shape).astype(np.float32).astype(float)
    changes: dict[str, Any] = {
        name: _remove_pinned_particles(getattr(task, name), x, n_free)
        for name in ROLES
        if callable(getattr(task, name))
    }
    for name in "mobility", "ambient_diffusion":
        if isinstance(values := getattr(task, name), np.ndarray):
            changes[name] = np.broadcast_to(values, task.shape)[:n_free]
    changes["actuator"] = task.actuator._for_first_particles(n_free)
    driven = driven_mask(task)[:n_free]
    changes["driven"] = None if driven.all() else driven
    return task.replace(
        start=start_of(task)._for_first_particles(n_free), landscapes=None, **changes
    )


def _remove_pinned_particles(field: Any, x: np.ndarray, n_free: int) -> Part:
    """Rewrite a potential, cost or other field of a task for the first `n_free` particles alone.

    The later particles are pinned: they never move, and serve as the centres of `PinnedWells`.
    Those wells become a `GaussianMixture` with its centres taken from the positions x (N, d). An
    `Only` that selects exactly the first `n_free` particles is no longer needed, and is removed.
    """
    parts = []
    for factor, part in terms(field):
        if isinstance(part, PinnedWells):
            part = part._landscape_at(x)
        elif isinstance(part, Only) and (part.particles, part.axes) == (tuple(range(n_free)), None):
            part = part.part
        parts.append(part if factor == 1 else factor * part)
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))
