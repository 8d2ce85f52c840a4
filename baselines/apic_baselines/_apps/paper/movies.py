"""Render the paper's movies as grids of panels, in which each task has its own time scale."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from apic_baselines._apps.paper.experiments.horizons import NoiselessRun
from apic_baselines._apps.paper.experiments.noisy import PairedRollouts
from apic_baselines._evaluation.episodes import Rollout
from apic_gym import Task
from apic_gym._interface import video

Scene = tuple[Task, Mapping[str, Rollout]]
"""A task, and labelled rollouts of it that are shown in adjacent panels."""

_FRAMES = 125
_PANEL_PIXELS = 480


def scenes_by_controller(experiments: Mapping[str, PairedRollouts]) -> list[list[Scene]]:
    """Return one row of scenes for each labelled experiment, with a panel for each controller."""
    return [
        [(each.task, {f"{label} {name}": played for name, played in each.rollouts.items()})]
        for label, each in experiments.items()
    ]


def scenes_by_horizon(*rows: Sequence[NoiselessRun]) -> list[list[Scene]]:
    """Return rows of scenes with one panel for each run, labelled with its horizon."""
    return [[(r.task, {f"T = {r.task.horizon:g}": r.rollout}) for r in row] for row in rows]


def save_movie(path: Path, rows: Sequence[Sequence[Scene]]) -> None:
    """Write the scenes as one grid, in which all episodes start and end together."""
    video.save_grid(path, rows, _PANEL_PIXELS, _FRAMES)
