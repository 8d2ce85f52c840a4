"""Which springs to draw."""

import numpy as np

from apic_gym._parts.base import terms
from apic_gym._parts.springs import Springs, links
from apic_gym._task import Task


def drawn_links(task: Task, most: int = 5000) -> np.ndarray:
    """The linked pairs, (springs, 2). Where there are over `most`, a fixed sample of them."""
    n, generator = task.shape[0], np.random.default_rng(0)
    found = [np.zeros((0, 2), int)]
    for factor, part in terms(task.potential):
        if not isinstance(part, Springs) or factor * part.stiffness == 0:
            continue
        if part.cutoff is None and n * (n - 1) // 2 > most:  # Too many even to list.
            first = generator.integers(n, size=most // 5)
            second = (first + generator.integers(1, n, len(first))) % n
            found.append(np.sort(np.stack([first, second], 1)))
        else:
            found.append(links(part, n))
    pairs = np.unique(np.concatenate(found), axis=0)
    return pairs if len(pairs) <= most else generator.choice(pairs, most, replace=False)
