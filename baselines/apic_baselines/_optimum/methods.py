"""Choosing among the methods: the exact ones first, and each only until one is reliable."""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np

from apic_baselines._guides.stacks import side_by_side
from apic_baselines._model import Model
from apic_baselines._optimum.blocks import split
from apic_baselines._optimum.grid import on_grid
from apic_baselines._optimum.noiseless import by_search
from apic_baselines._optimum.probes import misfit, probes, typical_sizes
from apic_baselines._optimum.quadratic import closed_form
from apic_baselines._optimum.result import Job, Solution, one_percent
from apic_baselines._optimum.sampling import by_sampling

_COUPLED = "the particles are only nearly independent"
_DISAGREE = "two methods disagree: smooth the landscape, or raise the diffusion"


def solve(model: Model, job: Job, whole: bool = True) -> Solution:
    """The best answer that the methods give, for a `whole` task or for one block."""
    found: list[Solution] = []
    for solution in filter(None, _attempts(model, job, whole)):
        found.append(solution)
        # Another method would face the same spread of starts.
        if solution.doubt <= one_percent(model.task, solution.value) * 0.7:
            break
    best = min(reversed(found), key=lambda solution: solution.error)
    clash = max(abs(other.value - best.value) - 3 * other.error - best.error for other in found)
    return dataclasses.replace(best, doubts=best.doubts | {_DISAGREE: clash}) if clash > 0 else best


def _attempts(model: Model, job: Job, whole: bool) -> Iterator[Solution | None]:
    job.report("looking for structure")
    points = probes(model, job.rng)
    yield closed_form(model, points, job)
    if whole:
        yield _by_blocks(model, points, job)
    if model.task.diffusion:
        yield on_grid(model, job)
        yield by_sampling(model, job)
    else:
        yield by_search(model, job)


def _by_blocks(model: Model, points: np.ndarray, job: Job) -> Solution | None:
    """F is the sum of the blocks' own, even if their starts are not independent."""
    parts = split(model, points, job.rng)
    if parts is None:
        return None
    blocks, solutions = parts.blocks, list[Solution]()

    def report(line: str) -> None:
        job.report(f"block {len(solutions) + 1} of {len(blocks)}: {line}")

    inner = Job(job.rng, report, 1 / len(blocks), typical_sizes(model, points))
    # A rotation that takes little off a network only hides its particles from the other methods.
    largest = max((block.model for block in blocks), key=lambda block: block.size)
    hidden = largest.task.shape[0] == 1 < model.task.shape[0] and model.task.shape[1] > 1
    hidden &= largest.size > max(3, model.size / 2)
    if hidden and closed_form(largest, probes(largest, job.rng), inner) is None:
        return None
    for block in blocks:
        solutions.append(solve(block.model, inner, whole=False))
    copies = [len(block.axes) for block in blocks]
    guide = side_by_side([block.axes for block in blocks], [each.guide for each in solutions])

    doubts = collections.defaultdict(float, {_COUPLED: misfit(model, parts.fields, guide, job.rng)})
    for count, solution in zip(copies, solutions, strict=True):
        for text, size in solution.doubts.items():
            doubts[text] += count * size
    value = np.dot(copies, [each.value for each in solutions])
    value += model.task.horizon * parts.running + parts.terminal
    stderr = np.linalg.norm(np.multiply(copies, [each.stderr for each in solutions]))
    methods = " and ".join(sorted({each.method for each in solutions}))
    method = f"{methods}, on {sum(copies)} independent blocks"
    return Solution(float(value), float(stderr), method, guide, dict(doubts))
