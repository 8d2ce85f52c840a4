"""Importance sampling under the guide from a grid that was too coarse to give F itself.

A grid that resolves the task's fields has seen every route, even if its value is not precise.
Paths under its guide therefore cover all that matters, and no guide has to be learned.
"""

import dataclasses
from typing import NamedTuple

from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.proposal import narrowed_proposal
from apic_baselines._optimum.methods.sampling.sample import ImportanceSample
from apic_baselines._optimum.methods.sampling.settings import SampleSettings
from apic_baselines._optimum.problem import Need, Problem
from apic_baselines._optimum.result import Solution

NEEDS = (
    Need(
        "a grid that resolves the task's fields",
        lambda problem: any(each.covering_guide is not None for each in problem.earlier),
    ),
)


class GridSamplingSettings(NamedTuple):
    """The tuning of importance sampling under the feedback law from a grid.

    Attributes:
        steps: the most time steps to sample, summed over all paths. They take some ten seconds.
        sample: how the sample grows.
    """

    steps: float = 5e7
    sample: SampleSettings = SampleSettings()


def solve(problem: Problem, settings: GridSamplingSettings) -> Solution:
    """Estimate the optimal cost by importance sampling under the feedback law from the grid.

    The grid's solution is the last of `problem.earlier`. Its error from coarseness is replaced by
    the part of the difference between the two values that this error does not explain.
    """
    model, grid = problem.model, problem.earlier[-1]
    assert grid.covering_guide is not None
    most_paths = int(settings.steps * problem.effort * problem.share / model.task.n_steps)
    proposal = narrowed_proposal(model, grid.covering_guide, problem.rng)
    sample = ImportanceSample(problem, [[proposal]], most_paths, settings.sample)
    sample.grow()
    sampled = sample.solution()
    unexplained = max(abs(sampled.value - grid.value) - grid.doubts[Doubt.COARSE_GRID], 0)
    return dataclasses.replace(
        sampled,
        method="sampling under a grid's guide",
        guide=grid.guide,
        doubts=grid.doubts | sampled.doubts | {Doubt.COARSE_GRID: unexplained},
        diagnostics=grid.diagnostics | sampled.diagnostics,
    )
