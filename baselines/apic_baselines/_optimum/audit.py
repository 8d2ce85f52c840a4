"""Checking a solution against episodes of its own best policy, whichever method found it.

Each method estimates its own error, but that estimate cannot include a feature of the task that the
method has missed. The checks here rely only on the simulator.
"""

import dataclasses

import numpy as np

from apic_baselines._optimum.averaging import Mean, mean_of, target_stderr
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Guide, Sample, path_costs, sample, trial_batch_size
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.remarks import control_sizes, task_warnings
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.time_step import time_step_warning
from apic_gym._interface import periodic

# The most coordinates to simulate, over all steps and paths, when measuring a policy's cost. They
# take about a second.
_MEASURED_COORDINATES = 1e7
_FIRST_PATHS = 1024  # Enough for the first batch to include a failure of one path in hundreds.
_OVERHEAD_COORDINATES = 4  # A smaller task takes as long as one of this size, due to overhead.
# The margin for a mean cost, in standard errors. Chance exceeds it once in 30,000 times.
_MEAN_MARGIN = 4
# A path integral needs a wider margin, since one path may carry all its weight. Its standard error
# is then 1/β, and by Markov's inequality it lies 7/β too low at most once in 1,000 times.
_INTEGRAL_MARGIN = 7


def audit_solution(problem: Problem, found: Solution) -> Solution:
    """Simulate the solution's policy, and return a copy of the solution with the findings added.

    The findings are the policy's measured cost, warnings for the user, and two doubts (estimates of
    systematic error). One doubt is for rounding. The other is for a policy that costs less than the
    claimed optimum, which shows that the optimum is wrong.
    """
    model, task, rng = problem.model, problem.model.task, problem.rng
    problem.report("checking the time step")
    warning = time_step_warning(model, found.guide, rng)
    problem.report("measuring the best policy")
    episodes = sample(model, found.guide, model.starts(rng, trial_batch_size(task)), rng)
    doubts = {Doubt.ROUNDING: _rounding_error(model, episodes) * abs(found.value)}
    if task.diffusion:
        costs = _measure_path_costs(problem, found.guide)
        attained = _attained_cost(found, mean_of(costs))
        doubts[Doubt.BEATEN_BY_POLICY] = _overestimate_doubt(model, found, costs)
    else:  # Without noise, the value already is the cost of the policy's own trajectories.
        attained = Mean(found.value, found.stderr)
    return dataclasses.replace(
        found,
        doubts=found.doubts | doubts,
        warning=warning,
        attained=attained.value,
        attained_stderr=attained.stderr,
        remarks=task_warnings(problem, episodes),
        control_sizes=control_sizes(episodes),
    )


def _measure_path_costs(problem: Problem, guide: Guide) -> np.ndarray:
    """Sample paths under the feedback law `guide`, until their mean cost is precise.

    Their number doubles each time, up to a limit on the work. Returns each path's cost plus its
    importance sampling correction. That sum has the same mean as an episode's cost, and less
    variance.
    """
    model, task = problem.model, problem.model.task
    costs = np.empty(0)
    most = (
        problem.effort
        * _MEASURED_COORDINATES
        / (task.n_steps * max(model.size, _OVERHEAD_COORDINATES))
    )
    count = int(np.clip(most, trial_batch_size(task), _FIRST_PATHS))
    while True:
        starts = model.starts(problem.rng, count)
        costs = np.append(costs, path_costs(model, guide, starts, problem.rng))
        mean, count = mean_of(costs), len(costs)
        if 2 * count > most or not mean.stderr > 2 * target_stderr(problem, mean):
            return costs


def _attained_cost(found: Solution, cost: Mean) -> Mean:
    """Return the policy's cost to report, given its measured mean `cost`.

    No policy costs less than the optimum `found.value`, so a mean that is below it by less than
    three standard errors is raised to it. A mean that is not finite is reported as infinite.
    """
    if not np.isfinite(cost.value):
        return Mean(np.inf, 0.0)
    is_below_by_chance = 0 < found.value - cost.value < 3 * np.hypot(found.stderr, cost.stderr)
    return cost._replace(value=found.value) if is_below_by_chance else cost


def _overestimate_doubt(model: Model, found: Solution, costs: np.ndarray) -> float:
    """Return how far `found.value` may be off if sampled `costs` show it is too high, or else 0.

    The mean of a policy's costs is an upper bound on the true optimum. From a fixed start, their
    path integral −(1/β)·log(mean of exp(−β·cost)) is a tighter one. A result other than 0 is the
    excess over the bound plus 1% of the value, so that the solution always counts as unreliable.
    """
    mean = mean_of(costs)
    upper_bound = mean.value + _MEAN_MARGIN * mean.stderr
    if not callable(model.task.start):
        integral = estimate(costs[None], model.task.beta)
        upper_bound = np.fmin(
            upper_bound, (integral.values + _INTEGRAL_MARGIN * integral.stderrs).item()
        )
    gap, percent = float(found.value - upper_bound), one_percent(model.task, found.value)
    # Allow half a percent for rounding and discretisation errors that the method underestimates.
    return gap + percent if gap > found.error + percent / 2 else 0.0


@np.errstate(all="ignore")
def _rounding_error(model: Model, episodes: Sample) -> float:
    """Return the relative error in a path's cost from rounding positions to single precision."""
    paths = episodes.paths[np.isfinite(episodes.paths).all((1, 2))]
    moves = periodic.minimum_image(np.diff(paths, axis=1), model.periods).astype(float)
    noise = 2 * model.task.diffusion * model.task.dt * model.mobility
    step = np.sqrt(max(np.sum(moves**2) / max(moves.size, 1), noise))
    if not step:
        return 0.0
    resolution = np.spacing(np.median(np.abs(paths), (0, 1)).max())
    # The control cost is quadratic in the step, so an error of random sign enters by its square.
    return float((resolution / step) ** 2)
