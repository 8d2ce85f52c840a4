"""The guide of a task that falls into independent blocks: each block's own, side by side."""

import collections
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, Situation
from apic_gym._interface import Batch


class Stack(eqx.Module):
    """G guides of one form, each of which serves C copies of a block of shape (N', d').

    Attributes:
        axes: the directions of each copy's coordinates, (G, C, N', d', N·d).
        guide: the guides, stacked along a first axis.
    """

    axes: np.ndarray
    guide: Guide


class SideBySide(Guide):
    """The sum of the blocks' controls."""

    stacks: tuple[Stack, ...]

    def __call__(self, k: Array, seen: Situation) -> Batch:
        def project(axes: np.ndarray, v: Batch) -> Array:
            inner = jnp.einsum("gcnds,sb->gndcb", axes, v.reshape(-1, v.shape[-1]))
            return inner.reshape(*inner.shape[:3], -1)

        total = jnp.zeros_like(seen.x)
        for stack in self.stacks:
            shares = Situation(*(project(stack.axes, v) for v in seen))
            u = jax.vmap(lambda guide, share: guide(k, share))(stack.guide, shares)
            u = u.reshape(*u.shape[:3], -1, total.shape[-1])
            total += jnp.einsum("gcnds,gndcb->sb", stack.axes, u).reshape(total.shape)
        return total


def side_by_side(axes: Sequence[np.ndarray], guides: Sequence[Guide]) -> SideBySide:
    """Join the guides of blocks with `axes` (C, N', d', N·d). Alike ones compile only once."""
    alike = collections.defaultdict(list)
    for each in map(Stack, axes, guides):
        leaves, structure = jax.tree.flatten(each)
        alike[structure, *map(np.shape, leaves)].append(each)
    stacks = (jax.tree.map(lambda *leaves: np.stack(leaves), *same) for same in alike.values())
    return SideBySide(tuple(stacks))
