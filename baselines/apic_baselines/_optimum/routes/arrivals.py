"""Positions at which a task stops. Nothing draws a path to them, so a search must aim there."""

import numpy as np

from apic_baselines._optimum.landmarks import positions_at
from apic_baselines._optimum.model import Model, nearest

_PROBES = 4096  # Of each kind.


@np.errstate(all="ignore")
def stopping_places(
    model: Model, start: np.ndarray, scale: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` flat positions at which the stop holds, mostly near ones. Empty if none is found."""
    (n, d), declared = model.task.shape, model.landmarks.stop
    x = start.reshape(n, d)
    spreads = scale * np.exp(rng.uniform(-4, 2, (_PROBES, 1, 1)))
    apart, together = (spreads * rng.standard_normal((_PROBES, rows, d)) for rows in (n, 1))
    places = [x + apart, x + together, x.mean(0) + together + 0 * x]
    if len(declared.points):
        which = rng.integers(len(declared.points), size=(_PROBES // 8, 1))
        which = np.concatenate([which.repeat(n, 1), (which + np.arange(n)) % len(declared.points)])
        places.append(positions_at(declared, which, x, 1 / 4, rng))
    found = np.concatenate(places).reshape(-1, model.size)
    found = found[model.stops(found)]
    if not len(found):
        return found
    if model.periods is not None:  # Half by the nearest image, and the others as they came.
        found[::2] = start + nearest(found[::2] - start, model.periods)
    work = model.task.control_weight * np.sum((found - start) ** 2, 1) / (2 * model.task.horizon)
    ranked = np.argsort(work / model.mobility + model.terminal(found).value)
    # Rank r is drawn with a chance of 1/r: mostly the good ones, but any now and then.
    chosen = found[ranked[np.floor(len(ranked) ** rng.random(count)).astype(int) - 1]]
    for i in rng.permutation(model.size):  # What the stop does not mind may stay where it was.
        back = chosen.copy()
        back[:, i] = start[i]
        chosen = np.where(model.stops(back)[:, None], back, chosen)
    return chosen
