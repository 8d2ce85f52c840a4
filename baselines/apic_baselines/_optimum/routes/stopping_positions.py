"""Find positions inside a task's stopping region.

The region has no gradient that would attract a path, so the route search must aim at it.
"""

import numpy as np

from apic_baselines._optimum.landmarks import points_in_landmarks
from apic_baselines._optimum.model import Model
from apic_gym._interface import periodic

_PROBES = 4096  # The number of random configurations of each sort that are tested.


@np.errstate(all="ignore")
def find_stopping_positions(
    model: Model, start: np.ndarray, scale: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` flat positions in the stopping region, or an empty array if none is found.

    The candidates are random displacements of `start`, over a wide range of distances around
    `scale`, and points in the regions that the stop declares. Those that are cheap to reach and
    have a low terminal cost are the most likely to be chosen.
    """
    n, d = model.task.shape
    declared = model.landmarks.stop
    x = start.reshape(n, d)
    spreads = scale * np.exp(rng.uniform(-4, 2, (_PROBES, 1, 1)))
    independent, common = (spreads * rng.standard_normal((_PROBES, rows, d)) for rows in (n, 1))
    # Move the particles independently, move them rigidly, or gather them at one point.
    places = [x + independent, x + common, x.mean(0) + common + 0 * x]
    if len(declared.points):
        which = rng.integers(len(declared.points), size=(_PROBES // 8, 1))
        which = np.concatenate([which.repeat(n, 1), (which + np.arange(n)) % len(declared.points)])
        places.append(points_in_landmarks(declared, which, x, 1 / 4, rng))
    found = np.concatenate(places).reshape(-1, model.size)
    found = found[model.stops(found)]
    if not len(found):
        return found
    if model.periods is not None:  # Replace every other position by its image nearest the start.
        found[::2] = start + periodic.minimum_image(found[::2] - start, model.periods)
    work = model.task.control_weight * np.sum((found - start) ** 2, 1) / (2 * model.task.horizon)
    ranked = np.argsort(work / model.mobility + model.terminal(found).value)
    # Draw rank r with a probability roughly proportional to 1/r, which favours the cheap positions.
    chosen = found[ranked[np.floor(len(ranked) ** rng.random(count)).astype(int) - 1]]
    # Reset each coordinate to its start value, if the position then stays in the stopping region.
    for i in rng.permutation(model.size):
        reset = chosen.copy()
        reset[:, i] = start[i]
        chosen = np.where(model.stops(reset)[:, None], reset, chosen)
    return chosen
