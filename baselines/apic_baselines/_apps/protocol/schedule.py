"""The best open-loop protocol of a task, as a table and a figure for the laboratory."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from apic_baselines._apps.plots import escape_mathtext
from apic_baselines._optimum.api import optimal_cost, protocol
from apic_baselines._optimum.averaging import Mean
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.open_loop.search import cost_of
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import Optimum
from apic_gym import Task
from apic_gym._interface import Progress, TaskInfo, files
from apic_gym._interface.drawing import TaskMap, quantities

_MOST_PANELS = 4  # More entries than this share one panel.


class OpenLoop(NamedTuple):
    """The best protocol, the optimum with feedback, and the cost of a linear ramp of any λ."""

    protocol: Protocol
    schedule: "Schedule"
    with_feedback: Optimum
    ramp: Mean | None


def find_open_loop(task: Task, effort: float) -> OpenLoop:
    """Solve the task both without feedback and with it, whichever it has itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Solving the task itself has warned.
        with_feedback = optimal_cost(task.replace(feedback=True), effort=effort)
    found, ramp = protocol(task.replace(feedback=False), effort=effort), None
    if actuator := TaskInfo(task).potential_control:
        with Progress("a linear ramp", often_brief=True):
            problem = Problem(Model(task), np.random.default_rng(0))
            ramp = cost_of(problem, actuator._ramp(task.n_steps))
    return OpenLoop(found, Schedule.of(task, found.plan), with_feedback, ramp)


class Schedule(NamedTuple):
    """A protocol in physical units. A row holds from the start of its step until the next row.

    For a `PotentialControl`, step −1 has the initial λ, and step n the final one.
    """

    names: list[str]
    steps: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, task: Task, plan: np.ndarray) -> "Schedule":
        """Convert the actions (n, m) to λ or to a force's control u. Others stay as they are."""
        info, steps = TaskInfo(task), np.arange(task.n_steps)
        if actuator := info.potential_control:
            steps = np.arange(-1, task.n_steps + 1)
            values = np.vstack([actuator.initial, actuator._parameters(plan), actuator.final])
            return cls(actuator._parameter_names, steps, task.dt * steps.clip(0), values)
        letter, scale = ("u", task.max_control) if info.is_scaled_force else ("action", 1)
        names = [f"{letter}{i + 1}" for i in range(task.action_size)]
        return cls(names, steps, task.dt * steps, scale * plan)


def write_schedule(path: Path, schedule: Schedule) -> None:
    """Write the schedule as CSV, with a row for each step."""
    names, steps, times, values = schedule
    with files.atomic(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(["step", "time", *names]) + "\n")
        formats = ["%d", "%.12g"] + ["%.9g"] * len(names)
        np.savetxt(file, np.column_stack([steps, times, values]), formats, ",")


def draw_schedule(title: str, task: Task, schedule: Schedule) -> Figure:
    """Plot each entry of the schedule over time and, for λ, the linear ramp beside it."""
    names, is_potential = schedule.names, TaskInfo(task).potential_control is not None
    count = len(names) if len(names) <= _MOST_PANELS else 1
    figure = Figure(figsize=(7, 2 + 2 * count), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    times = np.append(schedule.times, task.horizon)
    for i, (name, values) in enumerate(zip(names, schedule.values.T, strict=True)):
        axes = panels[i % count]
        axes.step(times, np.append(values, values[-1]), where="post", label="the best protocol")
        if is_potential:
            axes.plot([0, task.horizon], values[[0, -1]], "o--", c="#777777", label="a linear ramp")
        axes.set_ylabel(name if count == len(names) else f"{names[0]} to {names[-1]}")
        axes.spines[["top", "right"]].set_visible(False)
    if is_potential:
        panels[0].legend(
            *(each[:2] for each in panels[0].get_legend_handles_labels()), frameon=False
        )
    panels[-1].set_xlabel(TaskMap.label(quantities(task).time))
    return figure
