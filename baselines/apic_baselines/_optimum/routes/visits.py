"""Paths for the direct method to start from, which visit the task's landmarks.

A narrow well pulls no path that passes by, so a search finds it only by starting in it.
"""

from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.landmarks import positions_at
from apic_baselines._optimum.model import Model

_COORDINATES = 2**19  # In all the stops that are priced, which caps the time that this takes.
_TIMED_COORDINATES = 2**23  # The same over all the times at which they are priced.
_JITTER = 0.1  # Of a landmark's width: well within the reach of its pull.
_TIMES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5])  # Of a leg, as shares of the time left.


class _Trips(NamedTuple):
    """Trips that go straight to a stop, wait there, and go straight on to their end.

    Attributes:
        stops, ends: positions, (S, N·d).
        arrivals, departures: at and from the stop, as shares of the time, (S,).
        costs: an estimate, which leaves out V and takes q only at the three places, (S,).
    """

    stops: np.ndarray
    ends: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray
    costs: np.ndarray


def visits(model: Model, straight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` paths as long as `straight` (m + 1, N·d), in which particles turn off to landmarks.

    Half are the most promising. The others are drawn, since the estimate knows nothing of V.
    """
    start, end, time = straight[0], straight[-1], (len(straight) - 1) * model.task.dt
    stops = _stops(model, start, end, time, rng)
    trips = _priced(model, start, stops, end, time)
    ranked = np.argsort(trips.costs)
    best = np.resize(ranked, count - count // 2)
    # Rank r is drawn with a chance of 1/r: mostly the good ones, but any now and then.
    drawn = ranked[np.floor(len(ranked) ** rng.random(count // 2)).astype(int) - 1]
    stops, ends, arrivals, departures, _ = (a[np.append(best, drawn), None] for a in trips)

    t = np.linspace(0, 1, len(straight))
    out = np.clip(t / arrivals, 0, 1)[..., None]
    onward = np.clip((t - departures) / np.maximum(1 - departures, 1e-9), 0, 1)[..., None]
    return start + out * (stops - start) + onward * (ends - stops)


def _stops(
    model: Model, start: np.ndarray, end: np.ndarray, time: float, rng: np.random.Generator
) -> np.ndarray:
    """Positions (S, N·d) with all particles at one landmark, or one, or each at its own best."""
    (n, d), marks = model.task.shape, model.landmarks.attractions
    at_end = end.reshape(n, d)
    most = max(_COORDINATES // model.size, 1)
    everywhere = rng.permutation(len(marks.points))[:most]
    together = positions_at(marks, everywhere[:, None].repeat(n, 1), at_end, _JITTER, rng)
    together = together.reshape(-1, model.size)
    if n == 1:
        return together

    which, movers = np.divmod(rng.permutation(len(marks.points) * n)[:most], n)
    alone = np.tile(at_end, (len(movers), 1, 1))
    alone[np.arange(len(movers)), movers] = positions_at(marks, which, at_end[movers], _JITTER, rng)
    costs = _priced(model, start, alone.reshape(len(alone), -1), end, time).costs
    ranked = np.argsort(costs)
    firsts = ranked[np.sort(np.unique(movers[ranked], return_index=True)[1])]
    # The particles that gain the most turn off first, and the others follow one by one.
    several = np.tile(at_end, (len(firsts), 1, 1))
    for row, trip in enumerate(firsts):
        several[row:, movers[trip]] = alone[trip, movers[trip]]
    return np.concatenate([together, np.concatenate([alone, several[1:]]).reshape(-1, model.size)])


@np.errstate(all="ignore")
def _priced(
    model: Model, start: np.ndarray, stops: np.ndarray, end: np.ndarray, time: float
) -> _Trips:
    """The cheapest timing of a trip by way of each stop. It may also end there."""
    places = np.vstack([stops, start, end])
    terminal, running = model.fields(places).terminal, _running_costs(model, places, time)
    spent = time * np.pad(running, [(1, 0), (0, 0)]).cumsum(0) / len(running)
    timings = [(out, back) for out in _TIMES for back in (*_TIMES, 1 - out)]
    timings += [(out, 0.0) for out in (*_TIMES, 1.0)]
    out, back = np.array(timings).T[..., None] + np.zeros(len(stops))
    if not model.is_steady:  # A well may be open only briefly. Arrive just then, and stay or leave.
        opens, closes = _deep_period(running[:, :-2] - running[:, -2:-1])
        out, back = np.vstack([out, opens, opens]), np.vstack([back, 1 - closes, 0 * closes])
    goes_on, columns = back > 0, np.arange(len(stops))

    def work(offsets: np.ndarray, share: np.ndarray) -> np.ndarray:
        return (
            model.task.control_weight / 2 * np.sum(offsets**2, 1) / (share * time * model.mobility)
        )

    def spent_until(share: np.ndarray, place: np.ndarray | int) -> np.ndarray:
        rows = np.minimum(share * len(running), len(running) - 1).astype(int)
        return spent[rows, place] + time * (share - rows / len(running)) * running[rows, place]

    costs = work(stops - start, out) + spent_until(out, -2)
    costs += spent_until(1 - back, columns) - spent_until(out, columns)
    onward = work(end - stops, back) + spent[-1, -1] - spent_until(1 - back, -1) + terminal[-1]
    costs += np.where(goes_on, onward, terminal[:-2])
    costs = np.where(np.isfinite(costs), costs, np.inf)
    best = costs.argmin(0), columns
    ends = np.where(goes_on[best][:, None], end, stops)
    return _Trips(stops, ends, out[best], 1 - back[best], costs[best])


def _running_costs(model: Model, places: np.ndarray, time: float) -> np.ndarray:
    """q at the places, (M, S), at M evenly spaced moments of the last `time`."""
    moments = model.times(1 if model.is_steady else round(time / model.task.dt))
    moments = moments[:: -(-len(moments) * places.size // _TIMED_COORDINATES)]
    return np.array([model.fields(places, t).running for t in moments])


def _deep_period(running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From when until when each column (M, S) is at least half as deep as it gets, as shares."""
    is_open = running[1:] <= np.minimum(running[1:].min(0, initial=0) / 2, 0)
    is_open = np.pad(is_open, [(1, 0), (0, 0)])  # No trip arrives at the first moment.
    first, after_last = is_open.argmax(0), len(running) - is_open[::-1].argmax(0)
    return np.maximum(first, 1) / len(running), after_last / len(running)
