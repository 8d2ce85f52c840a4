"""Labelled panels in a grid, one for each policy."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core import checks
from apic_gym._core.task import Task
from apic_gym._io import limits
from apic_gym._rendering import style
from apic_gym._rendering.network import drawn_links
from apic_gym._rendering.view import fit_view

_SIZES = range(160, 2161)
_SECONDS = 5  # The last of them rests on the episode's end.
_RATES = 2, 30
_MOST_FRAMES = 24 * 3600 * _RATES[1]  # One day of video.


class Room(NamedTuple):
    """What the default size and number of frames must fit: in pixels, and in moving frames."""

    width: int = 1440
    height: int = 1280
    panel: int = 640
    frames: int = 120


AMPLE = Room()
COMPACT = Room(width=1008, height=672, panel=448, frames=60)  # For a GIF of about 1 MB or less.


class Panels:
    """The frames of episode 0 of some rollouts, in one view. Each is drawn when it is asked for.

    Args:
        task: the task that the rollouts come from.
        rollouts: for each label, something with `positions`, `controls` and `costs`.
        size: the side of a panel in pixels. By default, it shrinks as panels are added.
        frames: how many frames there are. The last fifth of them rest on the episode's end.
        columns: the panels in a row. By default, up to three, and more for large grids.
        room: the bounds on those defaults.

    Attributes:
        fps: the rate at which the frames take about five seconds.
    """

    def __init__(
        self,
        task: Task,
        rollouts: Mapping[str, Any],
        size: int | None = None,
        frames: int | None = None,
        columns: int | None = None,
        room: Room = AMPLE,
    ) -> None:
        from apic_gym._rendering.painter import Painter
        from apic_gym._video.legend import draw_legend  # Only drawing imports pygame.

        if not rollouts:
            raise ValueError("there is nothing to draw: give at least one rollout")
        self._episodes = [_first_episode(task, *item) for item in rollouts.items()]
        count = len(rollouts)
        rows = 1 if count <= 3 else max(2, round(math.sqrt(count / 1.5)))
        columns = math.ceil(count / rows) if columns is None else checks.count("columns", columns)
        self._columns = min(columns, count)
        self._rows = math.ceil(count / self._columns)
        fitting = min(room.width // self._columns, room.height // self._rows) // 16 * 16
        self._size = checked_size(size) or int(np.clip(fitting, 256, room.panel))
        longest = max(len(controls) for _, _, controls, *_ in self._episodes)
        self._steps, self.fps = _schedule(longest, frames, room.frames)
        view = fit_view(task, [positions for _, positions, *_ in self._episodes])
        self._painter = Painter(task, view, self._size)
        self._legend = draw_legend(self._painter.stage, springs=len(drawn_links(task)) > 0)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[np.ndarray]:
        for k, repeats in itertools.groupby(self._steps):
            frame = self._draw(k)
            yield from (frame for _ in repeats)

    def _draw(self, step: int) -> np.ndarray:
        size = self._size
        frame = np.empty((self._rows * size, self._columns * size, 3), np.uint8)
        frame[-size:] = style.PAGE
        frame[-size:, -size:] = self._legend  # A panel covers it, if the grid is full.
        for i, (label, positions, controls, work, cost) in enumerate(self._episodes):
            top, left = (size * place for place in divmod(i, self._columns))
            k = min(step, len(controls))  # An episode that has stopped waits for the others.
            note = f"cost {style.brief(cost)}" if k == len(controls) else ""
            frame[top : top + size, left : left + size] = self._painter.draw(
                positions[: k + 1], controls[max(k - 1, 0)], work[k], title=label, note=note
            )
        return frame


def checked_size(size: int | None) -> int | None:
    """Return `size` if a panel can have it."""
    if size is not None and checks.count("size", size) not in _SIZES:
        raise ValueError(f"size must be {_SIZES[0]} to {_SIZES[-1]} pixels, but is {size}")
    return size


def checked_frames(frames: int | None) -> int | None:
    """Return `frames` if a video can have so many."""
    if frames is not None:
        frames = checks.count("frames", frames)
        limits.check(
            "frames", frames, _MOST_FRAMES, "the video would last over a day, so use fewer"
        )
    return frames


def _first_episode(task: Task, label: str, rollout: Any) -> tuple[Any, ...]:
    positions, controls = np.asarray(rollout.positions[0]), np.asarray(rollout.controls[0])
    if positions.shape != (task.n_steps + 1, *task.shape) or controls.shape != positions[1:].shape:
        raise ValueError(f"the rollout {label!r} has other particles or steps than this task")
    if not (np.isfinite(positions).all() and np.isfinite(controls).all()):
        raise ValueError(f"the rollout {label!r} holds NaN or infinity: leave it out")
    length = getattr(rollout, "lengths", [task.n_steps])[0]
    positions, controls = positions[: length + 1], controls[:length]
    work = np.cumsum([0, *np.sum(np.square(controls, dtype=float), (1, 2))]) * task.dt
    return str(label), positions, controls, work, float(rollout.costs[0])


def _schedule(n: int, frames: int | None, most: int) -> tuple[list[int], float]:
    """The step that each frame shows, and the frames in a second."""
    if (frames := checked_frames(frames)) is None:
        moving = list(range(0, n, math.ceil(n / most)))
        frames = len(moving) + math.ceil(len(moving) / 4)
    else:
        moving = np.linspace(0, n, frames - max(frames // 5, 1), endpoint=False, dtype=int).tolist()
    return moving + [n] * (frames - len(moving)), float(np.clip(frames / _SECONDS, *_RATES))
