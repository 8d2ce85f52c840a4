"""The one place that turns states into observations and back.

An observation is a float32 vector: the positions (N, d) in row-major order, and then the progress
k/n. The functions take NumPy's arrays and JAX's, with any leading axes unless they say otherwise.

Without feedback, an agent sees the progress alone. The package still records whole observations,
and passes them through `visible` before an agent gets them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from apic_gym._core.task import Task
from apic_gym._core.types import Batch


def visible_shape(task: Task) -> tuple[int, int]:
    """Return the shape of the positions that an agent sees: (N, d), or (0, d) without feedback."""
    return task.shape if task.feedback else (0, task.shape[1])


def visible(task: Task, observations: Any) -> Any:
    """Return the part of whole observations that the task's agent sees."""
    return observations if task.feedback else observations[..., -1:]


def size(shape: tuple[int, ...]) -> int:
    """Return the length of an observation of positions with this shape (N, d)."""
    return shape[0] * shape[1] + 1


def of_batch(x: Batch, progress: ArrayLike) -> Float[Array, "B N*d+1"]:
    """Return the observations of a JAX batch (N, d, B)."""
    clock = jnp.broadcast_to(progress, x.shape[-1])
    return jnp.vstack([x.reshape(-1, x.shape[-1]), clock]).T.astype(jnp.float32)


def of_coordinates(coordinates: np.ndarray, progress: Any) -> np.ndarray:
    """Return the observations of flattened NumPy positions (…, N·d), as a new array."""
    observations = np.empty((*coordinates.shape[:-1], coordinates.shape[-1] + 1), np.float32)
    observations[..., :-1] = coordinates
    observations[..., -1] = progress
    return observations


def coordinates(observations: Any) -> Any:
    """Return the flattened positions, (…, N·d)."""
    return observations[..., :-1]


def positions(observations: Any, shape: tuple[int, ...]) -> Any:
    """Return the positions, (…, N, d), where `shape` is (N, d)."""
    return coordinates(observations).reshape(*observations.shape[:-1], *shape)


def progress(observations: Any) -> Any:
    """Return the fraction k/n of the horizon that has passed."""
    return observations[..., -1]


def steps_taken(observations: Any, n_steps: int) -> Any:
    """Return the number of steps k that have been taken."""
    fraction = progress(observations)
    if isinstance(fraction, np.ndarray | np.generic):
        return np.rint(fraction.astype(float) * n_steps).astype(int)
    return jnp.rint(fraction * n_steps).astype(jnp.int32)


def with_progress_at_most(observations: Array, limit: ArrayLike) -> Array:
    """Return JAX observations whose last entry, the elapsed fraction k/n, is capped at `limit`.

    This freezes the clock of an episode that ended early. If it ended after 3 of 10 steps, a
    `limit` of 0.3 turns the clock 0, 0.1, …, 1 into 0, 0.1, 0.2, 0.3, 0.3, …, 0.3.
    """
    return observations.at[..., -1].min(jnp.float32(limit))
