"""Initial guesses for the route solvers that pass through the task's landmarks.

A landmark is a well or a hill that a part of the task declares. A narrow well exerts no force on a
path that passes at a distance, so local optimisation finds it only from a guess that enters it.
"""

from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.landmarks import points_in_landmarks
from apic_baselines._optimum.model import Model

# Two limits on the time that this takes: on waypoints × coordinates, and on that product times the
# number of times at which the running cost is evaluated.
_MAX_COORDINATES = 2**19
_MAX_TIMED_COORDINATES = 2**23
_JITTER = 0.1  # A waypoint's random offset, in landmark widths. It stays within the force's range.
# The durations to try for travelling to or from a waypoint, as fractions of the total time.
_LEG_DURATIONS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5])


class _Trips(NamedTuple):
    """S trips that each go straight to a waypoint, wait there, and go straight on to an end point.

    Attributes:
        waypoints, ends: flat positions, (S, N·d).
        arrivals, departures: when each trip reaches and leaves its waypoint, as fractions of the
            total time, (S,).
        costs: rough estimates, (S,). They ignore the potential, and evaluate the running cost only
            at the start, the waypoint and the end.
    """

    waypoints: np.ndarray
    ends: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray
    costs: np.ndarray


def landmark_paths(
    model: Model, straight: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` variants of the path `straight` (m + 1, N·d) that visit a well or a hill.

    Each goes straight to a waypoint at the task's declared wells and hills, and waits there. It
    then stays, or goes on to the end of `straight`. Half of the variants have the lowest estimated
    cost. The others are drawn at random, because the estimate ignores the potential.
    """
    start, end = straight[0], straight[-1]
    time = (len(straight) - 1) * model.task.dt
    waypoints = _candidate_waypoints(model, start, end, time, rng)
    trips = _cheapest_trips(model, start, waypoints, end, time)
    ranked = np.argsort(trips.costs)
    best = np.resize(ranked, count - count // 2)
    # Draw rank r with a probability roughly proportional to 1/r, which favours the cheap trips.
    drawn = ranked[np.floor(len(ranked) ** rng.random(count // 2)).astype(int) - 1]
    waypoints, ends, arrivals, departures, _ = (a[np.append(best, drawn), None] for a in trips)

    t = np.linspace(0, 1, len(straight))
    outward = np.clip(t / arrivals, 0, 1)[..., None]
    onward = np.clip((t - departures) / np.maximum(1 - departures, 1e-9), 0, 1)[..., None]
    return start + outward * (waypoints - start) + onward * (ends - waypoints)


def _candidate_waypoints(
    model: Model, start: np.ndarray, end: np.ndarray, time: float, rng: np.random.Generator
) -> np.ndarray:
    """Return configurations (S, N·d) that place some or all of the particles at landmarks.

    A landmark is a well or a hill that the task declares. There are three sorts of configuration:
    all particles at the same landmark, a single particle at a landmark, and several particles that
    are each at their own best landmark. The other particles are at `end`.
    """
    n, d = model.task.shape
    landmarks = model.landmarks.attractions
    at_end = end.reshape(n, d)
    limit = max(_MAX_COORDINATES // model.size, 1)
    chosen = rng.permutation(len(landmarks.points))[:limit]
    together = points_in_landmarks(landmarks, chosen[:, None].repeat(n, 1), at_end, _JITTER, rng)
    together = together.reshape(-1, model.size)
    if n == 1:
        return together

    which, movers = np.divmod(rng.permutation(len(landmarks.points) * n)[:limit], n)
    alone = np.tile(at_end, (len(movers), 1, 1))
    alone[np.arange(len(movers)), movers] = points_in_landmarks(
        landmarks, which, at_end[movers], _JITTER, rng
    )
    costs = _cheapest_trips(model, start, alone.reshape(len(alone), -1), end, time).costs
    ranked = np.argsort(costs)
    best_per_particle = ranked[np.sort(np.unique(movers[ranked], return_index=True)[1])]
    # Row i places the i + 1 particles with the cheapest trips at their own best landmarks.
    several = np.tile(at_end, (len(best_per_particle), 1, 1))
    for row, trip in enumerate(best_per_particle):
        several[row:, movers[trip]] = alone[trip, movers[trip]]
    return np.concatenate([together, np.concatenate([alone, several[1:]]).reshape(-1, model.size)])


@np.errstate(all="ignore")
def _cheapest_trips(
    model: Model, start: np.ndarray, waypoints: np.ndarray, end: np.ndarray, time: float
) -> _Trips:
    """Return the trip through each waypoint whose timing has the lowest estimated cost.

    A trip goes straight from `start` to its waypoint, and waits there. It then either continues
    straight to `end`, or stays. `time` is the duration of every trip. The estimate ignores the
    potential.
    """
    places = np.vstack([waypoints, start, end])  # Index −2 is the start, and −1 is the end.
    terminal = model.fields(places).terminal
    running = _running_costs(model, places, time)
    accumulated = time * np.pad(running, [(1, 0), (0, 0)]).cumsum(0) / len(running)
    # A timing is the durations of the two legs. With an onward leg of 0, the trip ends at its
    # waypoint.
    timings = [
        (outward, onward) for outward in _LEG_DURATIONS for onward in (*_LEG_DURATIONS, 1 - outward)
    ]
    timings += [(outward, 0.0) for outward in (*_LEG_DURATIONS, 1.0)]
    outward, onward = np.array(timings).T[..., None] + np.zeros(len(waypoints))
    if not model.is_steady:
        # A well may exist only briefly. Also try arriving as it opens, and then either leaving as
        # it closes or staying.
        opens, closes = _open_interval(running[:, :-2] - running[:, -2:-1])
        outward = np.vstack([outward, opens, opens])
        onward = np.vstack([onward, 1 - closes, 0 * closes])
    continues, columns = onward > 0, np.arange(len(waypoints))

    def control_cost(offsets: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        duration = fraction * time
        return model.task.control_weight / 2 * np.sum(offsets**2, 1) / (duration * model.mobility)

    def running_cost_until(fraction: np.ndarray, place: np.ndarray | int) -> np.ndarray:
        """Return the running cost at `places[place]`, integrated up to `fraction` of the time."""
        rows = np.minimum(fraction * len(running), len(running) - 1).astype(int)
        return (
            accumulated[rows, place]
            + time * (fraction - rows / len(running)) * running[rows, place]
        )

    costs = control_cost(waypoints - start, outward) + running_cost_until(outward, -2)
    costs += running_cost_until(1 - onward, columns) - running_cost_until(outward, columns)
    onward_cost = control_cost(end - waypoints, onward) + accumulated[-1, -1]
    onward_cost = onward_cost - running_cost_until(1 - onward, -1) + terminal[-1]
    costs += np.where(continues, onward_cost, terminal[:-2])
    costs = np.where(np.isfinite(costs), costs, np.inf)
    best = costs.argmin(0), columns
    ends = np.where(continues[best][:, None], end, waypoints)
    return _Trips(waypoints, ends, outward[best], 1 - onward[best], costs[best])


def _running_costs(model: Model, places: np.ndarray, time: float) -> np.ndarray:
    """Return the running cost at S places and M evenly spaced times, (M, S).

    The times span the last `time` of the horizon. If the task does not depend on time, M is 1.
    """
    moments = model.times(1 if model.is_steady else round(time / model.task.dt))
    moments = moments[:: -(-len(moments) * places.size // _MAX_TIMED_COORDINATES)]
    return np.array([model.fields(places, t).running for t in moments])


def _open_interval(running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return when the well at each of S places opens and closes, as fractions of the total time.

    `running` (M, S) is the running cost at M times, relative to that at the start. A well counts as
    open while it is at least half as deep as at its deepest.
    """
    is_open = running[1:] <= np.minimum(running[1:].min(0, initial=0) / 2, 0)
    is_open = np.pad(is_open, [(1, 0), (0, 0)])  # No trip arrives at the first moment.
    first, after_last = is_open.argmax(0), len(running) - is_open[::-1].argmax(0)
    return np.maximum(first, 1) / len(running), after_last / len(running)
