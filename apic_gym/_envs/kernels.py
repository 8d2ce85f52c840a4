"""The compiled calls behind the envs. Each takes the task as one array and returns little."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym import _dynamics
from apic_gym._compile import kernel, on_device
from apic_gym._envs.contract import POSITION_LIMIT
from apic_gym._task import Task

_KNOWN_LAYOUTS: dict[Any, "Layout"] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How a task's numbers lie in one array. It hashes by identity, which is quick."""

    shape: tuple[int, int]
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def unpack(self, numbers: Array) -> Task:
        """Rebuild the task inside a compiled call."""
        leaves, begin = [], 0
        for shape, dtype in self.leaves:
            end = begin + int(np.prod(shape))
            leaves.append(numbers[begin:end].reshape(shape).astype(dtype))
            begin = end
        return jax.tree.unflatten(self.structure, leaves)


def pack(task: Task) -> tuple[Layout, Array]:
    """Turn a task into one argument, since each array in a call costs about a microsecond.

    Tasks that differ in their numbers alone, the horizon included, share a layout.
    """
    children, (_, shape) = task.tree_flatten()
    leaves, structure = jax.tree.flatten(on_device(Task.tree_unflatten((0, shape), children)))
    key = shape, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    numbers = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(np.float32)
    return _KNOWN_LAYOUTS.setdefault(key, Layout(*key)), jax.device_put(numbers)


@kernel("layout")
def starts(layout: Layout, numbers: Array, keys: Array) -> Array:
    """The start of each episode, (B, N, d)."""
    task = layout.unpack(numbers)
    return jax.vmap(lambda key: _dynamics.draw_start(task, _dynamics.episode_key(key)))(keys)


@kernel("layout")
def noises(layout: Layout, keys: Array, k: Array) -> Array:
    """ξ[k] for each pair of a key and a step, (B, N·d).

    Apart from the step, or else XLA would draw it again for every use that the step makes of it.
    """
    shape = layout.shape
    return jax.vmap(lambda key, k: _dynamics.draw_noise(_dynamics.episode_key(key), k, shape))(
        keys, k
    ).reshape(len(k), -1)


@kernel("layout")
def step(layout: Layout, numbers: Array, packed: Array) -> Array:
    """Step a batch, with one column for each episode, or one episode given as a vector.

    The rows that go in are x, the action, the noise, and whether this step is the last. The rows
    that come out are x, the four `Costs`, and whether the action and the result are sound.
    """
    task = layout.unpack(numbers)
    x, action, noise = packed[:-1].reshape(3, *task.shape, -1)
    after, costs = _dynamics.transition(task, x, action, noise, packed[-1] > 0)
    sound = jnp.all((jnp.abs(after) < POSITION_LIMIT) & jnp.isfinite(action), (0, 1))
    rows = [after.reshape(-1, x.shape[-1]), *costs, sound & jnp.isfinite(costs.cost)]
    return jnp.vstack(rows, dtype=jnp.float32).reshape(-1, *packed.shape[1:])
