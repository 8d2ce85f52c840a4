"""The compiled calls behind the envs. Each takes the task as one array and returns little."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym import _dynamics
from apic_gym._compile import kernel, on_device
from apic_gym._envs.contract import POSITION_LIMIT
from apic_gym._task import Task
from apic_gym._types import Batch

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


class PackedTask:
    """A task, packed when first used. Once JAX has started, a process can no longer fork."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @functools.cached_property
    def arguments(self) -> tuple[Layout, Array]:
        """The first two arguments of the kernels."""
        return pack(self.task)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedTask, (self.task,)


@kernel("layout")
def starts(layout: Layout, numbers: Array, keys: Array) -> Array:
    """The start of each episode, (B, N, d)."""
    task = layout.unpack(numbers)
    return jax.vmap(lambda key: _dynamics.draw_start(task, _dynamics.episode_key(key)))(keys)


@kernel("layout")
def noises(layout: Layout, keys: Array, k: Array) -> Batch:
    """ξ[k] for each pair of a key and a step."""
    return _noises(layout, keys, k)


def step_inputs(layout: Layout, keys: np.ndarray, k: int, n_steps: int) -> np.ndarray:
    """The inputs of `step_one` from step k on, one for each key, with room for x and the action."""
    steps = np.arange(k, k + len(keys), dtype=np.int32)
    noise = np.asarray(noises(layout, keys, steps)).reshape(-1, len(keys))
    inputs = np.empty((len(keys), 3 * len(noise) + 1), np.float32)
    inputs[:, 2 * len(noise) : -1], inputs[:, -1] = noise.T, steps + 1 == n_steps
    return inputs


@kernel("layout")
def step_one(layout: Layout, numbers: Array, packed: Array) -> Array:
    """Step one episode, with one array in and one out.

    In go x, the action, the noise, and whether this step is the last. Out come x, the four `Costs`,
    and whether the action and the result are sound.
    """
    task = layout.unpack(numbers)
    x, action, noise = packed[:-1].reshape(3, *task.shape, 1)
    after, costs = _dynamics.transition(task, x, action, noise, packed[-1] > 0)
    sound = jnp.all((jnp.abs(after) < POSITION_LIMIT) & jnp.isfinite(action))
    outputs = [after.ravel(), *costs, sound & jnp.isfinite(costs.cost)]
    return jnp.concatenate(outputs, dtype=jnp.float32)


@kernel("layout", style="threaded")
def step_many(
    layout: Layout, numbers: Array, x: Batch, action: Batch, keys: Array, k: Array, n_steps: int
) -> tuple[Batch, _dynamics.Costs]:
    """Step a batch. The host transposes and joins the results: XLA would not vectorise that."""
    noise = _noises(layout, keys, k)
    return _dynamics.transition(layout.unpack(numbers), x, action, noise, k + 1 == n_steps)


def _noises(layout: Layout, keys: Array, k: Array) -> Batch:
    def draw(key: Array, k: Array) -> Array:
        return _dynamics.draw_noise(_dynamics.episode_key(key), k, layout.shape)

    return jax.vmap(draw, out_axes=-1)(keys, k)
