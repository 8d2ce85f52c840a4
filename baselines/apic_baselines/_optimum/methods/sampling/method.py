"""Estimate F by importance sampling, and train the guides for longer until the weights are even."""

import warnings

import numpy as np

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.learning.training import round_size, train_guides
from apic_baselines._optimum.methods.sampling.attempt import Attempt
from apic_baselines._optimum.methods.sampling.resolution import with_resolution_doubt
from apic_baselines._optimum.methods.sampling.sample import ImportanceSample
from apic_baselines._optimum.methods.sampling.settings import SamplingSettings, Stage
from apic_baselines._optimum.methods.sampling.speed import steps_per_second
from apic_baselines._optimum.problem import GOOD_ENOUGH, MATCHED, NOISE, Problem
from apic_baselines._optimum.result import Solution, one_percent

NEEDS = (MATCHED, NOISE)

_USUAL_COORDINATES = 30  # The most on which the stated error has been checked against known values.


def solve(problem: Problem, settings: SamplingSettings) -> Solution:
    """Estimate the optimal cost by importance sampling under learned feedback laws.

    Several independent attempts each train a network and search for noise-free trajectories. The
    paths are drawn from the mixture of all that they find.
    """
    model = problem.model
    warn_if_too_large(model.size)
    problem.report("searching for routes")
    jobs = list(zip(problem.rng.spawn(len(settings.recipes)), settings.recipes, strict=True))
    attempts = parallel_map(lambda job: Attempt(model, *job, settings, problem.effort), jobs)
    solution = _run_stages(problem, attempts, settings)
    return with_resolution_doubt(model, solution, min(each.least_route_cost for each in attempts))


def warn_if_too_large(coordinates: int) -> None:
    """Warn if this many coupled coordinates are far more than the sampler is made for."""
    if coordinates > 2 * _USUAL_COORDINATES:
        warnings.warn(
            f"{coordinates} coupled coordinates are beyond the range of the optimum's solver, "
            f"which is made for up to about {_USUAL_COORDINATES}. It will take minutes, and "
            "its answer will probably not be reliable. Use fewer particles if you need the optimum",
            RuntimeWarning,
            stacklevel=2,
        )


def _run_stages(problem: Problem, attempts: list[Attempt], settings: SamplingSettings) -> Solution:
    """Train and sample in ever longer stages, and return the estimate of the optimal cost.

    A stage ends the method if its estimate is precise, and its best proposal costs little more than
    that estimate. The last stage's estimate is returned however imprecise it is. On a task too slow
    for the last stage to be worthwhile, only the first stage runs.
    """
    model, task = problem.model, problem.model.task
    slowest = min(steps_per_second(model, attempt.structure) for attempt in attempts)
    speed = problem.effort * problem.share**0.5 * slowest  # In time steps per nominal second.

    def affordable_rounds(stage: Stage) -> float:
        return stage.training_seconds * speed / round_size(task, settings.training)

    def train_and_sample(stage: Stage) -> ImportanceSample:
        rounds = int(min(affordable_rounds(stage), stage.rounds * problem.effort))
        rounds = max(rounds, settings.fewest_rounds)
        runs = [attempt.next_training(stage.is_new) for attempt in attempts]
        networks = train_guides(model, runs, rounds, settings.training, problem.report)
        for attempt, network in zip(attempts, networks, strict=True):
            attempt.adopt(network)
        proposals = [attempt.proposals for attempt in attempts]
        most_paths = int(stage.sampling_seconds * speed / task.n_steps)
        return ImportanceSample(problem, proposals, most_paths, settings.sample)

    is_affordable = affordable_rounds(settings.stages[-1]) >= settings.worthwhile_rounds
    *earlier, last = settings.stages if is_affordable else settings.stages[:1]
    for stage in earlier:
        sample = train_and_sample(stage)
        percent = max(one_percent(task, sample.value), settings.finest_percent / task.beta)
        if sample.gap <= stage.largest_gap * percent:
            sample.grow()
            solution = sample.solution()
            if solution.error <= GOOD_ENOUGH * problem.tolerance(solution.value):
                return solution
        # Briefly trained attempts often disagree. If longer ones still do, one of them was unlucky.
        allowed = GOOD_ENOUGH * problem.tolerance(sample.value) / 2
        disagree = sample.doubts()[Doubt.MISSED_ROUTES] > allowed
        if settings.restarts and stage is earlier[-1] and disagree:
            problem.report("searching for routes")
            values = parallel_map(Attempt.search_again, attempts)
            attempts[int(np.argmax(values))].restart()
    sample = train_and_sample(last)
    sample.grow()
    return sample.solution()
