"""Find the springs to draw, and the particles that carry wells."""

import numpy as np

from apic_gym._core.fields import terms
from apic_gym._core.task import Task


def drawn_links(task: Task, max_links: int = 5000) -> np.ndarray:
    """Return the index pairs (springs, 2) to draw, or a fixed sample if they exceed `max_links`."""
    parts = (part for factor, part in terms(task.potential) if factor)
    found = [part._drawn_links(task.shape[0], max_links) for part in parts]
    pairs = np.unique(np.concatenate([np.zeros((0, 2), int), *found]), axis=0)
    if len(pairs) <= max_links:
        return pairs
    return np.random.default_rng(0).choice(pairs, max_links, replace=False)


def carriers(task: Task) -> list[int]:
    """Return the indices of the particles that are the centres of mobile or pinned wells."""
    return sorted({i for _, part in terms(task.potential) for i in part._carriers()})
