"""Independent blocks: F is the sum of their own, even if their starts are not independent."""

import collections
from collections.abc import Callable

import numpy as np

from apic_baselines._optimum.guides.stacks import side_by_side
from apic_baselines._optimum.methods.closed_form import in_closed_form
from apic_baselines._optimum.methods.grid import MOST_COORDINATES
from apic_baselines._optimum.methods.probes import misfit, typical_sizes
from apic_baselines._optimum.methods.problem import ADDITIVE, NO_STOP, OPEN, STEADY, Need, Problem
from apic_baselines._optimum.methods.splitting import Block, split
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution

_SIZE_LIMIT = 512  # The search takes dense Hessians.
_COUPLED = "the particles are only nearly independent"

NEEDS = (
    Need("a whole task, and no block", lambda problem: problem.scales is None),
    Need(f"2 to {_SIZE_LIMIT} coordinates", lambda problem: 1 < problem.model.size <= _SIZE_LIMIT),
    ADDITIVE,
    NO_STOP,
    OPEN,
    STEADY,
)


def by_blocks(problem: Problem, solve: Callable[[Problem], Solution]) -> Solution | None:
    """Split the task if it can be, and `solve` each distinct block."""
    model, rng = problem.model, problem.rng
    parts = split(model, problem.probes, rng)
    if parts is None:
        return None
    blocks, solutions = parts.blocks, list[Solution]()
    scales = typical_sizes(model, problem.probes)

    def report(line: str) -> None:
        problem.report(f"block {len(solutions) + 1} of {len(blocks)}: {line}")

    def posed(block: Block) -> Problem:
        inherited = block.coordinates(problem.probes.special)[:, 0]
        return Problem(block.model, rng, report, problem.effort, 1 / len(blocks), scales, inherited)

    largest = max(blocks, key=lambda block: block.model.size)
    if _hides_particles(model, largest.model) and in_closed_form(posed(largest)) is None:
        return None
    for block in blocks:
        solutions.append(solve(posed(block)))
    copies = [len(block.axes) for block in blocks]
    guide = side_by_side([block.axes for block in blocks], [each.guide for each in solutions])

    doubts = collections.defaultdict(float, {_COUPLED: misfit(model, parts.fields, guide, rng)})
    for count, solution in zip(copies, solutions, strict=True):
        for text, size in solution.doubts.items():
            doubts[text] += count * size
    value = np.dot(copies, [each.value for each in solutions])
    value += model.task.horizon * parts.running + parts.terminal
    stderr = np.linalg.norm(np.multiply(copies, [each.stderr for each in solutions]))
    methods = " and ".join(sorted({each.method for each in solutions}))
    method = f"{methods}, on {sum(copies)} independent blocks"
    return Solution(float(value), float(stderr), method, guide, dict(doubts))


def _hides_particles(whole: Model, block: Model) -> bool:
    """A rotation that takes little off a network only hides its particles from the sampler."""
    n_particles, dimension = whole.task.shape
    is_rotated = block.task.shape[0] == 1 < n_particles and dimension > 1
    return is_rotated and block.size > max(MOST_COORDINATES, whole.size / 2)
