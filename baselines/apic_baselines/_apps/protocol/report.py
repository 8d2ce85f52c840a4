"""The lines that `apic solve` prints."""

import warnings

import numpy as np

from apic_baselines._apps.protocol.physics import ProtocolStatistics
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._evaluation.intervals import mean
from apic_baselines._optimum.api import optimal_cost
from apic_baselines._optimum.result import Optimum, one_percent
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number
from apic_gym._interface.drawing import quantities


def expert_lines(task: Task, played: Rollout, force_work: np.ndarray) -> list[str]:
    """Return the lines that report the mean cost and work of the near-optimal episodes `played`.

    Two kinds of work are reported: the control effort Σ|u|²·dt, and the mechanical work of the
    control force, which `force_work` holds for each episode.
    """
    count = len(played.costs)
    work = mean(played.work)
    work = work._replace(low=max(work.low, 0.0))  # A sum of squares cannot be negative.
    force = quantities(task).energy.of(f"{mean(force_work):.4g}")
    episodes = f"over {count} episodes (95%)" if count > 1 else "in one episode"
    lines = [
        f"Expert:  cost {mean(played.costs):.5g}, work {work:.5g}, {episodes}",
        f"         That work is Σ|u|²·dt, not an energy. The control force does work {force}",
    ]
    if count == 1 and TaskInfo(task).has_noise:
        lines.append("The optimum bounds the mean over the noise: see that with --episodes 64.")
    return lines


def statistics_lines(task: Task, statistics: ProtocolStatistics) -> list[str]:
    """Return the lines that report the mean mechanical work and the probability of arrival."""
    names = quantities(task)
    lines = []
    if statistics.episodes > 1:
        work = names.energy.of(f"{statistics.force_work:.4g}")
        episodes = f"{statistics.episodes:,} episodes of the feedback law (95%)"
        lines.append(f"Mean:    the control force does work {work}, over {episodes}")
    if statistics.arrival is not None:
        event = "stopping within the horizon"
        if statistics.radius is not None:
            radius = format_number(statistics.radius, 2)
            has_one_unit = len({axis.unit for axis in names.axes}) == 1
            radius = names.axes[0].of(radius) if has_one_unit else radius
            event = f"ending within {radius} of the target"
        # An estimate starts with its value and the two ends of its interval.
        chance, low, high = (f"{format_number(100 * x, 3)}%" for x in statistics.arrival[:3])
        interval = f" [{low}, {high}]" if statistics.episodes > 1 else ""
        lines.append(f"Arrival: a {chance}{interval} chance of {event}")
    return lines


def dt_check_line(task: Task, optimum: Optimum, effort: float) -> str:
    """Solve the task again with dt halved, and return a line that says how the optimum changes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "dt = .* is too long")  # The first solve warned of this.
        needs_exact = not TaskInfo(task).is_matched  # Such a task has no quicker bound.
        finer = optimal_cost(task.replace(dt=task.dt / 2), effort=effort, exact=needs_exact)
    change = finer.value - optimum.value
    half_dt = quantities(task).time.of(format_number(task.dt / 2, 6))
    size = format_number(abs(change), 2)
    # A percentage is meaningless if the optimum is close to zero.
    if abs(optimum.value) > 10 * one_percent(task, 0.0):
        size += f" ({format_number(round(100 * abs(change / optimum.value), 3), 2)}%)"
    text = f"dt/2:    with dt halved to {half_dt}, the optimum is {format_number(finer.value, 5)}"
    text += f", {'higher' if change > 0 else 'lower'} by {size}" if change else ", as before"
    # `doubt` is the solver's estimate of its systematic error.
    error = 2 * np.hypot(finer.stderr, optimum.stderr) + finer.doubt + optimum.doubt
    error += (finer.exact_error + optimum.exact_error) * needs_exact
    if not finer.reliable:
        return f"{text}, but NOT RELIABLE"
    return f"{text}, which is within the errors" if 0 < abs(change) <= error else text
