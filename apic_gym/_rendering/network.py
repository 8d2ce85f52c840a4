"""Which springs to draw, and which particles are wells."""

import numpy as np

from apic_gym._core.fields import terms
from apic_gym._core.task import Task


def drawn_links(task: Task, most: int = 5000) -> np.ndarray:
    """The linked pairs, (springs, 2). Where there are over `most`, a fixed sample of them."""
    parts = (part for factor, part in terms(task.potential) if factor)
    found = [part._drawn_links(task.shape[0], most) for part in parts]
    pairs = np.unique(np.concatenate([np.zeros((0, 2), int), *found]), axis=0)
    if len(pairs) <= most:
        return pairs
    return np.random.default_rng(0).choice(pairs, most, replace=False)


def carriers(task: Task) -> list[int]:
    """The particles that are features of the landscape."""
    return sorted({i for _, part in terms(task.potential) for i in part._carriers()})
