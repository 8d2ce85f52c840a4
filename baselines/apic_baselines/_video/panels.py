"""Labelled panels in a grid, one for each policy."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from apic_gym import _checks
from apic_gym._rendering import style
from apic_gym._rendering.view import fit_view
from apic_gym._task import Task

FPS = 25  # A GIF counts time in hundredths of a second, so this rate is exact.
_SIZES = range(160, 2161)
_MOST_FRAMES = 150


class Panels:
    """The frames of episode 0 of some rollouts, in one view. Each is drawn when it is asked for.

    Args:
        task: the task that the rollouts come from.
        rollouts: for each label, something with `positions`, `controls` and `costs`.
        size: the side of a panel in pixels. By default, it shrinks as panels are added.
        frames: how many frames span the episode. By default, enough for a few seconds, and then
            a second's rest on the last.
        columns: the panels in a row. By default, up to three, and more for large grids.
        room: the width and height in pixels that the default size tries to fit.
    """

    def __init__(
        self,
        task: Task,
        rollouts: Mapping[str, Any],
        size: int | None = None,
        frames: int | None = None,
        columns: int | None = None,
        room: tuple[int, int] = (1440, 1280),
    ) -> None:
        from apic_gym._rendering.painter import Painter  # Only drawing imports pygame.

        if not rollouts:
            raise ValueError("there is nothing to draw: give at least one rollout")
        self._episodes = [_first_episode(task, *item) for item in rollouts.items()]
        count = len(rollouts)
        rows = 1 if count <= 3 else max(2, round(math.sqrt(count / 1.5)))
        columns = math.ceil(count / rows) if columns is None else _checks.count("columns", columns)
        self._columns = min(columns, count)
        self._rows = math.ceil(count / self._columns)
        fitting = min(room[0] // self._columns, room[1] // self._rows) // 16 * 16
        self._size = checked_size(size) or int(np.clip(fitting, 256, 640))
        self._steps = _steps(task.n_steps, frames)
        view = fit_view(task, [positions for _, positions, *_ in self._episodes])
        self._painter = Painter(task, view, self._size)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._draw, self._steps)

    def _draw(self, k: int) -> np.ndarray:
        size = self._size
        frame = np.empty((self._rows * size, self._columns * size, 3), np.uint8)
        frame[-size:] = style.PAGE
        for i, (label, positions, controls, work, cost) in enumerate(self._episodes):
            top, left = (size * place for place in divmod(i, self._columns))
            note = f"cost {style.brief(cost)}" if k == len(controls) else ""
            frame[top : top + size, left : left + size] = self._painter.draw(
                positions[: k + 1], controls[max(k - 1, 0)], work[k], title=label, note=note
            )
        return frame


def checked_size(size: int | None) -> int | None:
    """Return `size` if a panel can have it."""
    if size is not None and _checks.count("size", size) not in _SIZES:
        raise ValueError(f"size must be {_SIZES[0]} to {_SIZES[-1]} pixels, but is {size}")
    return size


def _first_episode(task: Task, label: str, rollout: Any) -> tuple[Any, ...]:
    positions, controls = np.asarray(rollout.positions[0]), np.asarray(rollout.controls[0])
    if positions.shape != (task.n_steps + 1, *task.shape) or controls.shape != positions[1:].shape:
        raise ValueError(f"the rollout {label!r} has other particles or steps than this task")
    if not (np.isfinite(positions).all() and np.isfinite(controls).all()):
        raise ValueError(f"the rollout {label!r} holds NaN or infinity: leave it out")
    work = np.cumsum([0, *np.sum(np.square(controls, dtype=float), (1, 2))]) * task.dt
    return str(label), positions, controls, work, float(rollout.costs[0])


def _steps(n: int, frames: int | None) -> list[int]:
    """The step that each frame shows."""
    if frames is not None:
        return (
            np.rint(np.linspace(n, 0, _checks.count("frames", frames))[::-1]).astype(int).tolist()
        )
    moving = np.repeat(np.arange(0, n, math.ceil(n / _MOST_FRAMES)), max(2 * FPS // n, 1))
    return [*moving.tolist(), *[n] * FPS]
