"""Guided sampling, where no exact method fits: learn guides until the weights are even."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from apic_baselines._optimum.learning.training import round_size
from apic_baselines._optimum.methods.problem import GOOD_ENOUGH, NOISE, Problem
from apic_baselines._optimum.methods.sampling.attempts import Attempts
from apic_baselines._optimum.methods.sampling.pace import steps_per_second
from apic_baselines._optimum.methods.sampling.resolution import with_resolution_doubt
from apic_baselines._optimum.methods.sampling.survey import UNCONFIRMED, Survey
from apic_baselines._optimum.result import Solution, one_percent

NEEDS = (NOISE,)

_USUAL_COORDINATES = 30  # The most on which the stated error has been checked against known values.
_FEWEST_ROUNDS = 10  # Even a huge task gains from so many.
_WORTHWHILE_ROUNDS = 50  # If the last stage cannot afford these, the first is the only one.
_FINEST_PERCENT = 0.05  # In units of 1/β. No guide is trained to within less than a few of these.


class _Stage(NamedTuple):
    """Training for each attempt, and then a survey.

    Attributes:
        rounds: the most that are of use.
        learning, sampling: the most time for each, in nominal seconds of one core.
        gap: by how many percent the guide's paths may cost more than F, to stop here. No policy
            could save all of that, since some of it is noise that the widths cannot narrow.
    """

    train: Callable[[Attempts, int], None]
    rounds: int
    learning: float
    sampling: float
    gap: float = 0.0


# Easy tasks end with the first. All three take up to four minutes on two cores.
STAGES = (
    _Stage(Attempts.explore, rounds=100, learning=5, sampling=10, gap=2),
    _Stage(Attempts.explore, rounds=500, learning=30, sampling=20, gap=3),
    _Stage(Attempts.train, rounds=1000, learning=55, sampling=65),
)


def by_sampling(problem: Problem) -> Solution:
    """Estimate F by importance sampling. Warns first if the task is far too large for that."""
    model = problem.model
    warn_if_too_large(model.size)
    attempts = Attempts(problem)
    return with_resolution_doubt(model, _in_stages(problem, attempts), attempts.least_route_cost)


def warn_if_too_large(coordinates: int) -> None:
    """Warn if so many coupled coordinates are far more than the sampler is made for."""
    if coordinates > 2 * _USUAL_COORDINATES:
        warnings.warn(
            f"{coordinates} coupled coordinates are beyond the range of the optimum's solver, "
            f"which is made for up to about {_USUAL_COORDINATES}. It will take minutes, and "
            "its answer will probably not be reliable. Use fewer particles if you need the optimum",
            RuntimeWarning,
            stacklevel=2,
        )


def _in_stages(problem: Problem, attempts: Attempts) -> Solution:
    """Go through ever longer stages, until F is precise and the guide is near the optimum."""
    task = problem.model.task
    pace = problem.effort * problem.share**0.5 * steps_per_second(problem.model, attempts.layout)

    def survey_after(stage: _Stage) -> Survey:
        rounds = min(stage.learning * pace / round_size(task), stage.rounds * problem.effort)
        stage.train(attempts, max(int(rounds), _FEWEST_ROUNDS))
        return Survey(problem, attempts.proposals, int(stage.sampling * pace / task.n_steps))

    is_in_reach = STAGES[-1].learning * pace / round_size(task) >= _WORTHWHILE_ROUNDS
    *earlier, last = STAGES if is_in_reach else STAGES[:1]
    for stage in earlier:
        survey = survey_after(stage)
        percent = max(one_percent(task, survey.value), _FINEST_PERCENT / task.beta)
        is_guided_well = survey.gap <= stage.gap * percent
        if is_guided_well:
            survey.grow()
            found = survey.solution()
            if found.error <= GOOD_ENOUGH * problem.tolerance(found.value):
                return found
        allowed = GOOD_ENOUGH * problem.tolerance(survey.value)
        # Short attempts often differ. If longer ones still do, one of them was unlucky.
        if stage is earlier[-1] and survey.doubts()[UNCONFIRMED] > allowed / 2:
            attempts.try_again()
    survey = survey_after(last)
    survey.grow()
    return survey.solution()
