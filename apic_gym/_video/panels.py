"""Video frames that show one labelled panel for each policy, arranged in a grid."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core import checks
from apic_gym._core.actuators import potential_control_of
from apic_gym._core.task import Task
from apic_gym._io import limits
from apic_gym._rendering import style
from apic_gym._rendering.view import fit_view

_SIZES = range(160, 2161)
_SECONDS = 5  # The length of a video. The last second holds the episode's final state.
_FPS_RANGE = 2, 30  # The lowest and the highest frame rate.
_MAX_FRAMES = 24 * 3600 * _FPS_RANGE[1]  # One day of video.


class VideoCaps(NamedTuple):
    """Upper limits on a video's default size and length. A video has one panel for each policy.

    Attributes:
        width, height: the size of the whole grid of panels, in pixels.
        panel: the side of one panel, in pixels.
        frames: the number of frames that show motion, before the closing still of the final state.
    """

    width: int = 1440
    height: int = 1280
    panel: int = 640
    frames: int = 120


DEFAULT_CAPS = VideoCaps()
# These limits aim at a GIF of about 1 MB or less.
GIF_CAPS = VideoCaps(width=1008, height=672, panel=448, frames=60)


class Panels:
    """The frames of a video that shows episode 0 of several rollouts side by side.

    All panels use the same view. Frames are drawn one at a time, during iteration.

    Args:
        task: the task that the rollouts come from.
        rollouts: for each label, an object with `positions`, `controls` and `costs`.
        size: the side of a panel in pixels. By default, it shrinks as panels are added.
        frames: the number of frames. The last fifth of them hold the episode's final state.
        columns: the number of panels in a row. By default, up to three, and more for large grids.
        caps: upper limits on the default size and number of frames.
        theme: "dark" or "light".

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
        caps: VideoCaps = DEFAULT_CAPS,
        theme: str = "dark",
    ) -> None:
        """Lay out the grid of panels, choose each frame's step, and fit one view to all paths."""
        # Imported here, so that pygame is loaded only when something is drawn.
        from apic_gym._rendering.painter import Painter

        self._theme = style.theme_named(theme)
        if not rollouts:
            raise ValueError("there is nothing to draw: give at least one rollout")
        self._episodes = [_first_episode(task, *item) for item in rollouts.items()]
        count = len(rollouts)
        rows = 1 if count <= 3 else max(2, round(math.sqrt(count / 1.5)))
        columns = math.ceil(count / rows) if columns is None else checks.count("columns", columns)
        self._columns = min(columns, count)
        self._rows = math.ceil(count / self._columns)
        # The largest side, as a multiple of 16 pixels, at which the grid stays within the caps.
        fitting = min(caps.width // self._columns, caps.height // self._rows) // 16 * 16
        self._size = checked_size(size) or int(np.clip(fitting, 256, caps.panel))
        longest = max(len(each.controls) for each in self._episodes)
        self._steps, self.fps = _schedule(longest, frames, caps.frames)
        view = fit_view(task, [each.positions for each in self._episodes], only_these=True)
        actions = [each.actions for each in self._episodes]
        self._painter = Painter(task, view, self._size, self._theme, actions)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[np.ndarray]:
        for k, repeats in itertools.groupby(self._steps):
            frame = self._draw(k)
            yield from (frame for _ in repeats)

    def _draw(self, step: int) -> np.ndarray:
        """Draw the grid of panels at one step. An episode that has ended also shows its cost."""
        size = self._size
        frame = np.empty((self._rows * size, self._columns * size, 3), np.uint8)
        frame[-size:] = self._theme.page
        for i, (label, positions, controls, actions, effort, cost) in enumerate(self._episodes):
            top, left = (size * place for place in divmod(i, self._columns))
            k = min(step, len(controls))  # An episode that stopped early stays at its last step.
            note = f"cost {style.short_number(cost)}" if k == len(controls) else ""
            frame[top : top + size, left : left + size] = self._painter.draw(
                positions[: k + 1],
                controls[max(k - 1, 0)],
                effort[k],
                actions=actions[:k],
                title=label,
                note=note,
                legend=i == (self._rows - 1) * self._columns,  # In the bottom left panel only.
            )
        return frame


def checked_size(size: int | None) -> int | None:
    """Check that `size` is None or a valid side for a panel, in pixels, and return it."""
    if size is not None and checks.count("size", size) not in _SIZES:
        raise ValueError(f"size must be {_SIZES[0]} to {_SIZES[-1]} pixels, but is {size}")
    return size


def checked_frames(frames: int | None) -> int | None:
    """Check that `frames` is None or a valid number of video frames, and return it."""
    if frames is not None:
        frames = checks.count("frames", frames)
        limits.check("frames", frames, _MAX_FRAMES, "the video would last over a day, so use fewer")
    return frames


class _Episode(NamedTuple):
    """An episode, up to where it stopped. `effort` is the sum Σ|u|²·dt before each position."""

    label: str
    positions: np.ndarray
    controls: np.ndarray
    actions: np.ndarray
    effort: np.ndarray
    cost: float


def _first_episode(task: Task, label: str, rollout: Any) -> _Episode:
    """Return episode 0 of a rollout, or raise ValueError unless it is finite and fits the task."""
    positions, controls = np.asarray(rollout.positions[0]), np.asarray(rollout.controls[0])
    if positions.shape != (task.n_steps + 1, *task.shape) or controls.shape != positions[1:].shape:
        raise ValueError(f"the rollout {label!r} has other particles or steps than this task")
    if not (np.isfinite(positions).all() and np.isfinite(controls).all()):
        raise ValueError(f"the rollout {label!r} holds NaN or infinity: leave it out")
    length = getattr(rollout, "lengths", [task.n_steps])[0]
    positions, controls = positions[: length + 1], controls[:length]
    effort = np.cumsum([0, *np.sum(np.square(controls, dtype=float), (1, 2))]) * task.dt
    if effort[-1] and hasattr(rollout, "work"):  # A shared force counts once, not per particle.
        effort *= rollout.work[0] / effort[-1]
    actions = np.zeros((length, 0))
    if potential_control_of(task):
        if getattr(rollout, "actions", None) is None:
            raise ValueError(f"the rollout {label!r} has no actions: record it with rollout")
        actions = np.asarray(rollout.actions[0])[:length]
    return _Episode(str(label), positions, controls, actions, effort, float(rollout.costs[0]))


def _schedule(n_steps: int, frames: int | None, max_moving: int) -> tuple[list[int], float]:
    """Return the step that each frame shows, and the frame rate, for an episode of `n_steps`.

    About the last fifth of the frames repeat the final state. If `frames` is None, at most
    `max_moving` frames come before those. The rate makes the video last `_SECONDS`, as far as
    `_FPS_RANGE` allows.
    """
    if (frames := checked_frames(frames)) is None:
        moving = list(range(0, n_steps, math.ceil(n_steps / max_moving)))
        frames = len(moving) + math.ceil(len(moving) / 4)
    else:
        n_moving = frames - max(frames // 5, 1)
        moving = np.linspace(0, n_steps, n_moving, endpoint=False, dtype=int).tolist()
    fps = float(np.clip(frames / _SECONDS, *_FPS_RANGE))
    return moving + [n_steps] * (frames - len(moving)), fps
