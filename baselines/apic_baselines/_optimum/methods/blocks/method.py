"""Solve a task block by block. F is the sum over the blocks, even with correlated starts."""

import collections
from collections.abc import Callable

import numpy as np

from apic_baselines._optimum.diagnostics import of_subproblems
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.stacks import combine_block_guides
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.methods.blocks.settings import BlockSettings
from apic_baselines._optimum.methods.blocks.splitting import Block, split
from apic_baselines._optimum.methods.grid.method import MOST_COORDINATES
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.probes import approximation_error, typical_sizes
from apic_baselines._optimum.problem import (
    ADDITIVE,
    MATCHED,
    NO_STOP,
    NOT_PERIODIC,
    STEADY,
    Need,
    Problem,
)
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.unsuited import Unsuited

_SIZE_LIMIT = 512  # The search for blocks computes dense Hessians.

NEEDS = (
    MATCHED,
    Need("a task that is not itself a block", lambda problem: problem.scales is None),
    Need(f"2 to {_SIZE_LIMIT} coordinates", lambda problem: 1 < problem.model.size <= _SIZE_LIMIT),
    ADDITIVE,
    NO_STOP,
    NOT_PERIODIC,
    STEADY,
)


def solve(
    problem: Problem,
    solve_block: Callable[[Problem], Solution],
    settings: BlockSettings,
) -> Solution:
    """Split the task into independent parts (blocks), solve each, and add up their optima.

    `solve_block` is called once for each set of identical blocks. Raises `Unsuited` if the task
    does not split, or if its largest block would be no easier than the whole.
    """
    model, rng = problem.model, problem.rng
    decomposition = split(model, problem.probes, rng, settings)
    if decomposition is None:
        raise Unsuited("the task is not a sum of independent blocks")
    blocks, solutions = decomposition.blocks, list[Solution]()

    def report(line: str) -> None:
        problem.report(f"block {len(solutions) + 1} of {len(blocks)}: {line}")

    def problem_of(block: Block) -> Problem:
        return block_problem(problem, block, len(blocks), report)

    largest = max(blocks, key=lambda block: block.model.size)
    if _mixes_particles(model, largest.model) and not _has_closed_form(problem_of(largest)):
        raise Unsuited("the task's largest block mixes the particles, and would be no easier")
    for block in blocks:
        solutions.append(solve_block(problem_of(block)))
    copies = [len(block.axes) for block in blocks]
    guide = combine_block_guides(
        [block.axes for block in blocks], [each.guide for each in solutions]
    )

    doubts = collections.defaultdict[Doubt, float](float)
    doubts[Doubt.COUPLED_BLOCKS] = approximation_error(model, decomposition.fields, guide, rng)
    for count, solution in zip(copies, solutions, strict=True):
        for kind, size in solution.doubts.items():
            doubts[kind] += count * size
    value = np.dot(copies, [each.value for each in solutions])
    value += model.task.horizon * decomposition.running + decomposition.terminal
    stderr = np.linalg.norm(np.multiply(copies, [each.stderr for each in solutions]))
    methods = " and ".join(sorted({each.method for each in solutions}))
    method = f"{methods}, on {sum(copies)} independent blocks"
    diagnostics = of_subproblems([each.all_diagnostics() for each in solutions])
    return Solution(float(value), float(stderr), method, guide, dict(doubts), diagnostics)


def block_problem(
    whole: Problem, block: Block, n_blocks: int, report: Callable[[str], None]
) -> Problem:
    """Return the problem of one of `n_blocks` distinct blocks, with its share of the resources."""
    scales = typical_sizes(whole.model, whole.probes)
    inherited = block.coordinates(whole.probes.special)[:, 0]
    return Problem(block.model, whole.rng, report, whole.effort, 1 / n_blocks, scales, inherited)


def _mixes_particles(whole: Model, block: Model) -> bool:
    """Return whether `block` is most of a task of several particles, along rotated axes.

    A block is an independent part of the task. One like this remains when only the centre of mass
    splits off. It is hardly smaller than the task, and the sampler's network can no longer treat it
    particle by particle.
    """
    n_particles, dimension = whole.task.shape
    is_rotated = block.task.shape[0] == 1 < n_particles and dimension > 1
    return is_rotated and block.size > max(MOST_COORDINATES, whole.size / 2)


def _has_closed_form(problem: Problem) -> bool:
    try:
        closed_form.solve(problem, closed_form.ClosedFormSettings())
    except Unsuited:
        return False
    return True
