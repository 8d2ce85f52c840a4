"""The value function of a task that is a sum of independent parts (blocks).

The limit on the control acts on each of the task's own coordinates. Blocks along rotated axes are
therefore independent only where it does not bind, and are solved without it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact import programme, quadratic, tables
from apic_baselines._optimum.exact.base import ExactSolution, ValueFunction, typical_paths
from apic_baselines._optimum.guides.base import Guide, Uncontrolled
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.methods.blocks import method as blocks
from apic_baselines._optimum.methods.blocks.settings import BlockSettings
from apic_baselines._optimum.methods.blocks.splitting import Block, Split, split
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.probes import approximation_error
from apic_baselines._optimum.problem import Problem, check_needs
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, Values

_UNLIMITED = 2.0**20  # Multiplies `max_control`, for blocks along rotated axes.
_BINDING = 1e-3  # The limit binds if it would clip this share of the optimal control's cost.


class Summand(eqx.Module):
    """A block's task and value function, and the axes of its C copies, (C, N', d', N·d)."""

    task: Task
    function: ValueFunction
    axes: np.ndarray

    def project(self, batch: Array) -> Batch:
        """Project a batch (…, B) of the whole task on the copies, giving (N', d', C·B)."""
        flat = batch.reshape(-1, batch.shape[-1])
        projected = jnp.einsum("cnds,sb->ndcb", self.axes, flat, precision="highest")
        return projected.reshape(*projected.shape[:2], -1)


class BlockSum(ValueFunction):
    """The sum of the blocks' value functions, and of a constant `running` and `terminal` cost."""

    summands: tuple[Summand, ...]
    running: float
    terminal: float
    is_rotated: bool = eqx.field(static=True)

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        return jnp.clip(self._unclipped_actions(task, k, x), -1, 1)

    def cost_after(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Values, Values]:
        cost = self.running * task.dt * (task.n_steps - k) + self.terminal
        error = jnp.zeros_like(cost)
        for each in self.summands:
            own = each.project(jnp.clip(actions, -1, 1)) * task.max_control / each.task.max_control
            costs, errors = each.function.cost_after(
                each.task,
                jnp.tile(k, len(each.axes)),
                each.project(x),
                own.reshape(-1, own.shape[2]),
            )
            cost += costs.reshape(len(each.axes), -1).sum(0)
            error += errors.reshape(len(each.axes), -1).sum(0)
        if self.is_rotated:
            is_limited = (jnp.abs(self._unclipped_actions(task, k, x)) > 1).any(0)
            error = jnp.where(is_limited, jnp.inf, error)
        return cost, error

    def covering(self, problem: Problem, states: States) -> "BlockSum":
        # Along rotated axes, a grid could not respect the limit either, so Riccati's answer stays.
        return self._for_each_block("widened" if self.is_rotated else "covering", problem, states)

    def widened(self, problem: Problem, states: States) -> "BlockSum":
        return self._for_each_block("widened", problem, states)

    def _for_each_block(self, method: str, problem: Problem, states: States) -> "BlockSum":
        def changed(each: Summand) -> Summand:
            block = Block(Model(each.task, problem.model.size), each.axes)
            own = Problem(block.model, problem.rng, problem.report, 1, 1 / len(self.summands))
            x = _on_copies(block, states.x)
            function = getattr(each.function, method)(
                own, States(states.k.repeat(len(each.axes)), x)
            )
            return dataclasses.replace(each, function=function)

        summands = tuple(map(changed, self.summands))
        is_same = all(
            a.function is b.function for a, b in zip(summands, self.summands, strict=True)
        )
        return self if is_same else dataclasses.replace(self, summands=summands)

    def _unclipped_actions(self, task: Task, k: Array, x: Batch) -> Array:
        total: Any = 0
        for each in self.summands:
            own = each.function.actions(each.task, jnp.tile(k, len(each.axes)), each.project(x))
            own = own.reshape(*each.task.shape, len(each.axes), -1) * each.task.max_control
            total += jnp.einsum("cnds,ndcb->sb", each.axes, own, precision="highest")
        return total / task.max_control


def solve(problem: Problem, guide: Callable[[], Guide]) -> ExactSolution:
    """Solve each block exactly, and add them up. Raise `Unsuited` if that is not possible.

    `guide` returns a nearly optimal feedback law, whose paths show where to put the grids.
    """
    model, task = problem.model, problem.model.task
    check_needs(problem, blocks.NEEDS)
    found = _solvable_split(problem, BlockSettings())
    episodes, clipping = typical_paths(problem, guide()), 0.0
    if _is_rotated(found):
        work, allowed = (
            np.sum(np.minimum(np.abs(episodes.controls), limit) ** 2.0)
            for limit in (np.inf, task.max_control)
        )
        clipping = task.control_weight / 2 * task.dt * (work - allowed) / len(episodes.controls)
        if work - allowed > _BINDING * work:
            found, clipping = _solvable_split(problem, BlockSettings(rotation_tries=0)), 0.0
    limit = task.max_control * (_UNLIMITED if _is_rotated(found) else 1)
    starts = model.starts(problem.rng, programme.EPISODES)
    positions = starts, episodes.paths, typical_paths(problem, Uncontrolled()).paths
    summands, solutions = [], []
    for block in found.blocks:
        own_task = block.model.task.replace(max_control=limit)
        block = Block(Model(own_task, model.size), block.axes)
        own = blocks.block_problem(problem, block, len(found.blocks), problem.report)
        try:
            solution = quadratic.solve(own)
        except Unsuited:
            if block.model.size > programme.MOST_COORDINATES:
                raise
            own_starts, paths, free = (_on_copies(block, x) for x in positions)
            box = programme.extended(programme.bounds(paths), free)
            solution = tables.solve(own, own_starts, paths, box)
        summands.append(Summand(own_task, solution.function, block.axes))
        solutions.append(solution)
    pairs = [*zip(found.blocks, solutions, strict=True)]

    def at_starts(x: np.ndarray) -> np.ndarray:
        values = (each.at_starts(_on_copies(block, x)).reshape(len(x), -1) for block, each in pairs)
        return np.hstack([*values]).sum(1) + task.horizon * found.running + found.terminal

    error = clipping + approximation_error(model, found.fields, guide(), problem.rng)
    methods = " and ".join(sorted({each.method for each in solutions}))
    return ExactSolution(
        BlockSum(tuple(summands), found.running, found.terminal, _is_rotated(found)),
        at_starts,
        error + sum(len(block.axes) * each.error for block, each in pairs),
        f"{methods}, on independent blocks",
    )


def _solvable_split(problem: Problem, settings: BlockSettings) -> Split:
    """Split the task into blocks that are each small or linear-quadratic, or raise `Unsuited`."""
    found = split(problem.model, problem.probes, problem.rng, settings)
    if found is None:
        raise Unsuited("the task is not a sum of independent blocks")
    for block in found.blocks:
        if block.model.size > programme.MOST_COORDINATES:
            own = blocks.block_problem(problem, block, len(found.blocks), problem.report)
            closed_form.solve(own, closed_form.ClosedFormSettings())
    return found


def _is_rotated(found: Split) -> bool:
    """Return whether any block's coordinate mixes those of the task."""
    return any((np.count_nonzero(each.axes, axis=-1) > 1).any() for each in found.blocks)


def _on_copies(block: Block, x: np.ndarray) -> np.ndarray:
    """Project positions (…, N·d) on the block's C copies, which gives C rows for each."""
    return block.coordinates(x.reshape(-1, x.shape[-1])).reshape(-1, block.model.size)
