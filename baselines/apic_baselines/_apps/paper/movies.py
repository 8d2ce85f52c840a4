"""The paper's movies: panels of several tasks, each on its own clock."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from apic_baselines._apps.paper.experiments.horizons import Run
from apic_baselines._apps.paper.experiments.noisy import Contest
from apic_baselines._evaluation.episodes import Rollout
from apic_gym import Task
from apic_gym._interface.drawing import Panels, write_frames

Scene = tuple[Task, Mapping[str, Rollout]]
"""A task, and the labelled episodes that stand side by side for it."""

_FRAMES = 125
_SIZE = 480


def side_by_side(contests: Mapping[str, Contest]) -> list[list[Scene]]:
    """A row for each labelled contest."""
    return [
        [(each.task, {f"{label} {name}": played for name, played in each.rollouts.items()})]
        for label, each in contests.items()
    ]


def by_horizon(*rows: Sequence[Run]) -> list[list[Scene]]:
    """A panel for each run."""
    return [[(r.task, {f"T = {r.task.horizon:g}": r.rollout}) for r in row] for row in rows]


def save_movie(path: Path, rows: Sequence[Sequence[Scene]]) -> None:
    """Write the scenes as one grid, in which all episodes start and end together."""
    grid = [[Panels(task, rollouts, _SIZE, _FRAMES) for task, rollouts in row] for row in rows]
    strips = (map(np.hstack, zip(*row, strict=True)) for row in grid)
    write_frames(path, map(np.vstack, zip(*strips, strict=True)), grid[0][0].fps)
