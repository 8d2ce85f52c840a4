"""Checking a solution against episodes of its own best policy, whichever method found it.

The methods check themselves, but each can be misled by what it has overlooked. These checks rely on
nothing but the simulator.
"""

import dataclasses

import numpy as np

from apic_baselines._optimum.averaging import Mean, error_goal, mean_of
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Guide, Sample, path_costs, sample, trial_width
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.model import Model, nearest
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.remarks import control_sizes, remarks_on
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.time_step import time_step_warning

_MEASURED_COORDINATES = 1e7  # In all the paths that measure a policy's cost: about a second.
_FIRST_PATHS = 1024  # Of those: enough to meet the mishap that one path in hundreds has.
_FEW = 4  # With fewer coordinates than this, the time goes to overhead.
# In standard errors: chance goes farther once in 30,000 times. The path integral gets a wider
# margin, since one path may carry all its weight. Its error is then 1/β, and by Markov's inequality
# it lies 7/β too low at most once in 1,000 times.
_MEAN_MARGIN, _INTEGRAL_MARGIN = 4, 7


def audited(problem: Problem, found: Solution) -> Solution:
    """Add what the best policy attains, the doubts that its episodes raise, and any warnings."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    problem.report("checking the time step")
    warning = time_step_warning(model, found.guide, rng)
    problem.report("measuring the best policy")
    episodes = sample(model, found.guide, model.starts(rng, trial_width(task)), rng)
    doubts = {Doubt.ROUNDING: _rounding(model, episodes) * abs(found.value)}
    if task.diffusion:
        costs = _measured_costs(problem, found.guide)
        attained = _attained(found, mean_of(costs))
        doubts[Doubt.BEATEN_BY_POLICY] = _shortfall(model, found, costs)
    else:  # The value is the cost of the expert's own routes.
        attained = Mean(found.value, found.stderr)
    return dataclasses.replace(
        found,
        doubts=found.doubts | doubts,
        warning=warning,
        attained=attained.value,
        attained_stderr=attained.stderr,
        remarks=remarks_on(problem, episodes),
        control_sizes=control_sizes(episodes),
    )


def _measured_costs(problem: Problem, guide: Guide) -> np.ndarray:
    """The path costs S of fresh paths. They have the mean of the paths' costs, and less noise."""
    model, task, costs = problem.model, problem.model.task, np.empty(0)
    most = problem.effort * _MEASURED_COORDINATES / (task.n_steps * max(model.size, _FEW))
    count = int(np.clip(most, trial_width(task), _FIRST_PATHS))
    while True:
        starts = model.starts(problem.rng, count)
        costs = np.append(costs, path_costs(model, guide, starts, problem.rng))
        mean, count = mean_of(costs), len(costs)
        if 2 * count > most or not mean.stderr > 2 * error_goal(problem, mean):
            return costs


def _attained(found: Solution, cost: Mean) -> Mean:
    """No policy costs less than F, so a mean that lies below it only by chance is raised to it."""
    if not np.isfinite(cost.value):
        return Mean(np.inf, 0.0)
    is_lucky = 0 < found.value - cost.value < 3 * np.hypot(found.stderr, cost.stderr)
    return cost._replace(value=found.value) if is_lucky else cost


def _shortfall(model: Model, found: Solution, costs: np.ndarray) -> float:
    """A doubt of over 1% if the paths put F clearly below the value, and otherwise none.

    Their mean cost bounds F from above. From a fixed start, their path integral is a closer bound.
    """
    mean = mean_of(costs)
    ceiling = mean.value + _MEAN_MARGIN * mean.stderr
    if not callable(model.task.start):
        integral = estimate(costs[None], model.task.beta)
        ceiling = np.fmin(ceiling, (integral.values + _INTEGRAL_MARGIN * integral.stderrs).item())
    gap, percent = float(found.value - ceiling), one_percent(model.task, found.value)
    # Half a percent is left to errors of rounding and of discretisation that a method understates.
    return gap + percent if gap > found.error + percent / 2 else 0.0


@np.errstate(all="ignore")
def _rounding(model: Model, episodes: Sample) -> float:
    """The share by which rounding positions to single precision may change a path's cost."""
    paths = episodes.paths[np.isfinite(episodes.paths).all((1, 2))]
    moves = nearest(np.diff(paths, axis=1), model.periods).astype(float)
    noise = 2 * model.task.diffusion * model.task.dt * model.mobility
    step = np.sqrt(max(np.sum(moves**2) / max(moves.size, 1), noise))
    # The work is quadratic in a step, so a rounding error of either sign enters by its square.
    return float((np.spacing(np.median(np.abs(paths), (0, 1)).max()) / step) ** 2) if step else 0.0
