"""Write a protocol as a CSV file."""

from pathlib import Path

import numpy as np

from apic_baselines._evaluation.episodes import Rollout
from apic_gym import Task
from apic_gym._interface import files


def write_table(path: Path, task: Task, played: Rollout) -> None:
    """Write the positions and controls as CSV, with one row for each episode, step and particle.

    No control acts at an episode's final position, so those rows have a control of 0.
    """
    d = task.shape[1]
    axes = range(1, d + 1)
    names = ["episode", "step", "time", "particle", *(f"{v}{i}" for v in "xu" for i in axes)]
    formats = ["%d", "%d", "%.12g", "%d"] + ["%.9g"] * 2 * d  # 9 digits preserve a float32.
    with files.atomic(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(names) + "\n")
        for episode, length in enumerate(played.lengths):
            x, u = played.positions[episode, : length + 1], played.controls[episode, :length]
            step, particle = np.indices((length + 1, task.shape[0])).reshape(2, -1)
            values = np.concatenate([x, [*u, np.zeros(task.shape)]], -1).reshape(-1, 2 * d)
            labels = np.full(len(step), episode), step, step * task.dt, particle
            np.savetxt(file, np.column_stack([*labels, values]), formats, ",")
