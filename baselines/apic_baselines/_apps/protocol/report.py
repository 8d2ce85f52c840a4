"""The lines that `apic solve` prints."""

import warnings

import numpy as np

from apic_baselines._apps.protocol.physics import Outlook
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._evaluation.intervals import mean
from apic_baselines._optimum.api import optimal_cost
from apic_baselines._optimum.result import Optimum, one_percent
from apic_gym import Task
from apic_gym._interface.drawing import quantities
from apic_gym._interface.support import plainly


def expert_lines(task: Task, played: Rollout, force_work: np.ndarray) -> list[str]:
    """On the episodes that are written, and the work of the force in each."""
    count, work = len(played.costs), mean(played.work)
    work = work._replace(low=max(work.low, 0.0))
    force = quantities(task).energy.of(f"{mean(force_work):.4g}")
    episodes = f"over {count} episodes (95%)" if count > 1 else "in one episode"
    lines = [
        f"Expert:  cost {mean(played.costs):.5g}, work {work:.5g}, {episodes}",
        f"         That work is Σ|u|²·dt, and no energy. The control force does work {force}",
    ]
    if count == 1 and task.diffusion:
        lines.append("The optimum bounds the mean over the noise: see that with --episodes 64.")
    return lines


def outlook_lines(task: Task, outlook: Outlook) -> list[str]:
    """On many more episodes."""
    names, lines = quantities(task), []
    if outlook.episodes > 1:
        work = names.energy.of(f"{outlook.force_work:.4g}")
        episodes = f"{outlook.episodes:,} episodes of the feedback law (95%)"
        lines.append(f"Mean:    the control force does work {work}, over {episodes}")
    if outlook.arrival is not None:
        event = "stopping within the horizon"
        if outlook.radius is not None:
            radius = plainly(outlook.radius, 2)
            has_one_unit = len({axis.unit for axis in names.axes}) == 1
            radius = names.axes[0].of(radius) if has_one_unit else radius
            event = f"ending within {radius} of the target"
        chance, low, high = (f"{plainly(100 * x, 3)}%" for x in outlook.arrival[:3])
        interval = f" [{low}, {high}]" * (outlook.episodes > 1)
        lines.append(f"Arrival: a {chance}{interval} chance of {event}")
    return lines


def halving_line(task: Task, optimum: Optimum, effort: float) -> str:
    """How far the optimum moves when dt is halved, which takes a second solution."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "dt = .* is too long")  # That has been said.
        finer = optimal_cost(task.replace(dt=task.dt / 2), effort=effort)
    change, step = finer.value - optimum.value, quantities(task).time.of(plainly(task.dt / 2, 6))
    size = plainly(abs(change), 2)
    if abs(optimum.value) > 10 * one_percent(task, 0.0):  # Or a percentage says nothing.
        size += f" ({plainly(round(100 * abs(change / optimum.value), 3), 2)}%)"
    text = f"dt/2:    with dt halved to {step}, the optimum is {plainly(finer.value, 5)}"
    text += f", {'higher' if change > 0 else 'lower'} by {size}" if change else ", as before"
    error = 2 * np.hypot(finer.stderr, optimum.stderr) + finer.doubt + optimum.doubt
    if not finer.reliable:
        return f"{text}, but NOT RELIABLE"
    return text + ", which is within the errors" * bool(0 < abs(change) <= error)
