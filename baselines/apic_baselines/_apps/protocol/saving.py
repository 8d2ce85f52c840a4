"""The files that `apic solve` writes."""

import dataclasses
from pathlib import Path

import numpy as np

from apic_baselines._agents.formats import library_versions, write_json
from apic_baselines._apps.plots import save_figure
from apic_baselines._apps.protocol.feedback import FeedbackLaw, save_table
from apic_baselines._apps.protocol.maps import draw_maps
from apic_baselines._apps.protocol.physics import ProtocolStatistics
from apic_baselines._apps.protocol.plot import draw_protocol, draw_work, typical_episode
from apic_baselines._apps.protocol.schedule import OpenLoop, draw_schedule, write_schedule
from apic_baselines._apps.protocol.table import write_table
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._evaluation.thermodynamics import balance
from apic_baselines._optimum.result import Optimum, reference
from apic_gym import Task
from apic_gym._interface import format_number, task_files

FORMAT_VERSION = 1  # Covers solution.json, and the columns of protocol.csv and schedule.csv.


def save_protocol(
    folder: Path,
    name: str,
    task: Task,
    saved_task: Task,
    seed: int,
    optimum: Optimum,
    played: Rollout,
    statistics: ProtocolStatistics,
    open_loop: OpenLoop | None,
) -> list[str]:
    """Write the episodes, the figures and any schedule, and return their names. Add solution.json.

    The episodes were played on `task`. `saved_task` is the same, but for its limit on the control.
    `statistics` comes from a separate run of many episodes, and is stored under "outlook".
    """
    energies, title = statistics.energies, _title(name, optimum)
    write_table(folder / "protocol.csv", task, played)
    summary = {
        "format_version": FORMAT_VERSION,
        "optimum": dataclasses.asdict(optimum),
        "costs": played.costs.tolist(),
        "work": played.work.tolist(),
        "force_work": balance(task, [played]).ito_work.tolist(),
        "outlook": {
            "episodes": statistics.episodes,
            "force_work": float(energies.ito_work.mean()),
            "arrival": statistics.arrival and statistics.arrival.value,
            "radius": statistics.radius,
            "thermodynamics": {key: np.asarray(x).tolist() for key, x in vars(energies).items()},
        },
        "seed": seed,
        "versions": library_versions(),
        "task": task_files.to_data(saved_task.replace(kT=None)),
    }
    if open_loop is not None:
        summary["open_loop"] = {
            "cost": open_loop.protocol.cost,
            "is_exact": open_loop.protocol.is_exact,
            "with_feedback": reference(open_loop.with_feedback).value,
            "linear_ramp": open_loop.ramp and open_loop.ramp.value,
        }
    write_json(folder / "solution.json", summary)
    figures = {"protocol.png": draw_protocol(title, task, played)}
    if statistics.episodes > 1:
        figures["work.png"] = draw_work(title, task, energies)
    if open_loop is not None:
        write_schedule(folder / "schedule.csv", open_loop.schedule)
        title = f"{name}: without feedback, cost {format_number(open_loop.protocol.cost, 4)}"
        figures["schedule.png"] = draw_schedule(title, task, open_loop.schedule)
    for file_name, figure in figures.items():
        save_figure(figure, folder / file_name)
    return ["protocol.csv", *["schedule.csv"] * (open_loop is not None), *figures]


def save_feedback(
    folder: Path, name: str, law: FeedbackLaw, optimum: Optimum, played: Rollout
) -> list[str]:
    """Write the maps of the feedback law and, for a small task, its table. Return their names."""
    index = typical_episode(played)
    typical = played.positions[index, : played.lengths[index] + 1]
    figure = draw_maps(_title(name, optimum), law, typical.reshape(len(typical), -1))
    save_figure(figure, folder / "feedback.png")
    return ["feedback.png", *["feedback.npz"] * save_table(folder / "feedback.npz", law)]


def _title(name: str, optimum: Optimum) -> str:
    best = reference(optimum)
    if best._is_protocol_search and best.attained is not None:
        return f"{name}: the best protocol found costs {format_number(best.attained, 4)}"
    if best.is_bracket and best.attained is not None:
        lower, upper = format_number(best.value, 4), format_number(best.attained, 4)
        return f"{name}: optimum between {lower} and {upper}"
    return f"{name}: optimum {format_number(best.value, 4)}" + " (not reliable)" * (
        not best.reliable
    )
