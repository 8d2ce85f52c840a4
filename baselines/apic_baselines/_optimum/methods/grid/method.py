"""Solve a task on a grid: choose a box that holds the optimal paths, and refine the grid in it."""

import dataclasses
import math

import numpy as np

from apic_baselines._optimum.averaging import average_over_starts
from apic_baselines._optimum.diagnostics import Diagnostics
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Guide, best_guide, path_costs
from apic_baselines._optimum.guides.proposal import narrowed_proposal
from apic_baselines._optimum.methods.grid.box import enlarged, first_lattice
from apic_baselines._optimum.methods.grid.lattice import Lattice
from apic_baselines._optimum.methods.grid.settings import LEVELS, GridSettings
from apic_baselines._optimum.methods.grid.sweep import HUGE
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.problem import CONSTANT_MOBILITY, MATCHED, NOISE, Need, Problem
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.unsuited import Unsuited

MOST_COORDINATES = max(LEVELS)
NEEDS = (
    MATCHED,
    NOISE,
    Need(f"at most {MOST_COORDINATES} coordinates", lambda problem: problem.model.size in LEVELS),
    CONSTANT_MOBILITY,
)


def solve(problem: Problem, settings: GridSettings) -> Solution:
    """Compute the optimal cost on ever finer grids, until two agree and sampling confirms them.

    Refining also ends if the next grid would take too long, or if a well or a hill is too narrow
    even for the finest grids, or if paths that matter leave every box tried. The solution's
    `doubts` (estimates of systematic error) then say how far it may be off. Raises `Unsuited` if
    even the first refinement would take too long, or if no path has a finite cost.
    """
    model, task = problem.model, problem.model.task
    coarsest, *finer = LEVELS[model.size]
    lattice, guide = first_lattice(problem, coarsest, settings)
    affordable = settings.operations * problem.effort * problem.share**0.5
    doubts, policy_lattice, misses_landmark = None, None, False
    for points in finer:
        if dataclasses.replace(lattice, points=points).operations > affordable:
            break
        problem.report(f"solving on a grid of {'×'.join([str(points)] * model.size)} points")
        coarse, leak = enlarged(lattice)
        if coarse.value > HUGE * task.dt / 2:
            raise Unsuited("no path on the grid has a finite cost")
        if not leak < settings.hopeless * one_percent(task, coarse.value):
            return Solution(coarse.value, 0.0, "grid", guide, {Doubt.SMALL_BOX: leak})
        stride = _table_stride(problem, points, settings)
        lattice = dataclasses.replace(
            coarse, points=points, budget=coarse.next_budget, stride=stride
        )
        if stride:  # With 0, this grid stores no tables, so the previous guide is kept.
            guide = lattice.guide
            if policy_lattice is None or lattice.operations < settings.policy_operations:
                policy_lattice = lattice
        error, has_converged = _refinement_error(problem, coarse, lattice, guide)
        doubts = {
            Doubt.COARSE_GRID: error,
            Doubt.SMALL_BOX: leak,
            Doubt.UNRESOLVED_LANDMARK: coarse.missed_saving(coarse.points),
        }
        hopeless = settings.hopeless * one_percent(task, lattice.value)
        # Refining is pointless if even the finest grids would miss a landmark.
        misses_landmark = coarse.missed_saving(finer[-2]) > hopeless
        if has_converged or misses_landmark:
            break
    if doubts is None:
        raise Unsuited(
            "even a coarse grid would take too long: raise the effort, or use fewer steps"
        )
    return Solution(
        *average_over_starts(problem, lattice.value_at),
        method="grid",
        guide=guide if policy_lattice is None else _best_policy(problem, guide, policy_lattice),
        doubts=doubts,
        diagnostics=Diagnostics(grid_points=lattice.points),
        covering_guide=guide if not misses_landmark and lattice.resolves_fields else None,
    )


def _best_policy(problem: Problem, guide: Guide, lattice: Lattice) -> Guide:
    """Return the feedback law `guide`, or the dynamic programming policy if that costs less.

    The policy is computed only if `guide` costs well above the grid's optimum. That happens near a
    jump in the cost. The optimal paths of the path integral pass close to the jump, because their
    noise is narrowed. A law that follows their mean control keeps all its noise, and often crosses
    it.
    """
    model, rng, settings = problem.model, problem.rng, lattice.settings
    starts = np.resize(lattice.starts, (settings.trial_paths, model.size))
    excess = np.mean(path_costs(model, guide, starts, rng) - lattice.value_at(starts))
    if excess <= settings.poor_guide * (lattice.value - lattice.floor + 1 / model.task.beta):
        return guide
    problem.report("solving for the best policy")
    return best_guide(model, [guide, lattice.policy], rng, batches=16)


def _table_stride(problem: Problem, points: int, settings: GridSettings) -> int:
    """Return how many steps apart to store the cost-to-go tables, so that they fit in memory.

    The tables define the feedback law. The result is 0, for no tables, if steps would have to be
    skipped and the task does not allow that. The law from a coarser grid is then better.
    """
    model, task = problem.model, problem.model.task
    stride = math.ceil(task.n_steps * points**model.size / (settings.table_entries * problem.share))
    # When a stop ends most episodes, the time left matters little, and the tables hardly change.
    changes_slowly = task.stop is not None and model.is_steady
    can_skip_steps = changes_slowly and task.n_steps >= settings.fewest_tables * stride
    return stride if stride == 1 or can_skip_steps else 0


def _refinement_error(
    problem: Problem, coarse: Lattice, fine: Lattice, guide: Guide
) -> tuple[float, bool]:
    """Return how far the optimal cost on the `fine` grid may be off, and whether to stop.

    The error comes from the change since the `coarse` grid. Once that is small, any disagreement
    with paths sampled under the feedback law `guide` is added.
    """
    # If the error shrinks only as fast as the spacing, twice the last change is still left.
    error = 2 * abs(fine.value - coarse.value)
    if coarse.missed_saving(coarse.points) > fine.tolerance:
        return error, False  # Two grids agree if both miss the same well.
    converged = fine.settings.converged * fine.tolerance
    if error <= max(one_percent(problem.model.task, fine.value), converged):
        error += _disagreement_with_sampling(problem, fine, guide)
    return error, error <= converged / problem.effort**0.5 and fine.resolves_fields


def _disagreement_with_sampling(problem: Problem, lattice: Lattice, guide: Guide) -> float:
    """Return how far the grid's optimal cost F is from an importance sampling estimate of it.

    The paths are sampled under the feedback law `guide`. If the grid resolves the drift and the
    costs, the sample's own error is subtracted from the gap. Otherwise that error is added.
    """
    model, starts = problem.model, lattice.starts[:8]
    mixture = Mixture(model, [narrowed_proposal(model, guide, problem.rng)], [1.0])
    paths = int(max(4096 * problem.share, 512)) // len(starts)
    sampled = estimate(mixture.sample(starts, paths, problem.rng).path_costs, model.task.beta)
    gap = float(np.mean(sampled.values - lattice.value_at(starts)))
    noise = 3 * np.sqrt(np.mean(sampled.stderrs**2) / len(starts))
    # A poor sample overestimates F. That can explain a gap only if the grid resolves the fields.
    if lattice.resolves_fields:
        return float(max(abs(gap) - noise - (gap > 0) * sampled.tail_biases.mean(), 0))
    return float(abs(gap) + noise + sampled.tail_biases.mean())
