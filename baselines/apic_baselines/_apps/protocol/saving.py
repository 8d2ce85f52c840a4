"""The files that `apic solve` writes."""

import dataclasses
from pathlib import Path

import numpy as np

from apic_baselines._agents.formats import library_versions, write_json
from apic_baselines._apps.plots import save_figure
from apic_baselines._apps.protocol.feedback import FeedbackLaw, save_table
from apic_baselines._apps.protocol.maps import draw_maps
from apic_baselines._apps.protocol.physics import ProtocolStatistics
from apic_baselines._apps.protocol.plot import draw_protocol, typical_episode
from apic_baselines._apps.protocol.table import write_table
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._optimum.result import Optimum, reference
from apic_gym import Task
from apic_gym._interface import format_number, task_files

FORMAT_VERSION = 1  # Covers both solution.json and the columns of protocol.csv.


def save_protocol(
    folder: Path,
    name: str,
    task: Task,
    seed: int,
    optimum: Optimum,
    played: Rollout,
    force_work: np.ndarray,
    statistics: ProtocolStatistics,
) -> None:
    """Write the episodes as protocol.csv and protocol.png, and a summary as solution.json.

    `force_work` is the mechanical work of the control force in each of the episodes `played`.
    `statistics` comes from a separate run of many episodes, and is stored under "outlook".
    """
    write_table(folder / "protocol.csv", task, played)
    summary = {
        "format_version": FORMAT_VERSION,
        "optimum": dataclasses.asdict(optimum),
        "costs": played.costs.tolist(),
        "work": played.work.tolist(),
        "force_work": force_work.tolist(),
        "outlook": {
            "episodes": statistics.episodes,
            "force_work": statistics.force_work.value,
            "arrival": statistics.arrival and statistics.arrival.value,
            "radius": statistics.radius,
        },
        "seed": seed,
        "versions": library_versions(),
        "task": task_files.to_data(task),
    }
    write_json(folder / "solution.json", summary)
    save_figure(draw_protocol(_title(name, optimum), task, played), folder / "protocol.png")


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
    if best.is_bracket and best.attained is not None:
        lower, upper = format_number(best.value, 4), format_number(best.attained, 4)
        return f"{name}: optimum between {lower} and {upper}"
    return f"{name}: optimum {format_number(best.value, 4)}" + " (not reliable)" * (
        not best.reliable
    )
