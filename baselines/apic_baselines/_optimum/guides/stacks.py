"""Combine the guides of a task's independent blocks into one guide for the whole task."""

import collections
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, GuideInputs
from apic_gym._interface import Batch


class Stack(eqx.Module):
    """G feedback laws (guides) with the same array shapes, stacked for one vectorised call.

    Each guide controls C identical copies of a block, which is an independent part of the task with
    N' particles in d' dimensions.

    Attributes:
        axes: each copy's coordinate axes in the whole task's space, (G, C, N', d', N·d).
        guide: one guide whose arrays have an extra first axis of length G.
    """

    axes: np.ndarray
    guide: Guide


class BlockGuide(Guide):
    """A feedback law that sums the controls of a task's independent parts (blocks)."""

    stacks: tuple[Stack, ...]

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        # Indices: g is a guide, c a copy of its block, n and d the block's particle and dimension,
        # s a coordinate of the whole task, and b a member of the batch. Copies join the batch.
        def project(axes: np.ndarray, v: Batch) -> Array:
            projected = jnp.einsum("gcnds,sb->gndcb", axes, v.reshape(-1, v.shape[-1]))
            return projected.reshape(*projected.shape[:3], -1)

        total = jnp.zeros_like(inputs.x)
        for stack in self.stacks:
            block_inputs = GuideInputs(*(project(stack.axes, v) for v in inputs))
            u = jax.vmap(lambda guide, inputs: guide(k, inputs))(stack.guide, block_inputs)
            u = u.reshape(*u.shape[:3], -1, total.shape[-1])
            total += jnp.einsum("gcnds,gndcb->sb", stack.axes, u).reshape(total.shape)
        return total


def combine_block_guides(axes: Sequence[np.ndarray], guides: Sequence[Guide]) -> BlockGuide:
    """Combine the feedback laws of a task's independent parts (blocks) into one for the task.

    For each block, `axes` holds the coordinate axes of its C copies, (C, N', d', N·d). Guides with
    the same structure and array shapes go into one `Stack`, so they compile only once.
    """
    groups = collections.defaultdict(list)
    for each in map(Stack, axes, guides):
        leaves, structure = jax.tree.flatten(each)
        groups[structure, *map(np.shape, leaves)].append(each)
    stacks = (jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups.values())
    return BlockGuide(tuple(stacks))
