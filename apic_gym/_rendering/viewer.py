"""The renderers behind the environments' `render` method."""

import warnings

import numpy as np

from apic_gym._core.task import Task
from apic_gym._episodes.batch import Episodes
from apic_gym._rendering.painter import Painter
from apic_gym._rendering.style import DARK, Theme, theme_named
from apic_gym._rendering.view import fit_view
from apic_gym._rendering.window import Window, has_display


class Viewer:
    """Draws episodes of a task as arrays (`rgb_array`) or in a window (`human`).

    The region shown widens when most particles have left it. A frame depends only on its own
    episode, so one viewer can draw several episodes in any order. Without a display, `human` mode
    warns and shows nothing.
    """

    def __init__(self, task: Task, mode: str, fps: int, theme: Theme = DARK) -> None:
        self._task, self._theme = task, theme
        self._mode = mode
        self._view = fit_view(task)
        self._painters: dict[int, Painter] = {}
        self._window = Window("apic-gym", fps) if mode == "human" and has_display() else None
        if mode == "human" and self._window is None:
            warnings.warn(
                "there is no display, so nothing is shown: use render_mode='rgb_array'",
                stacklevel=5,
            )

    def show(
        self,
        history: np.ndarray,
        control: np.ndarray,
        effort: float,
        actions: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """Draw one frame of an episode of N particles, after k steps.

        `history` holds the positions so far (k + 1, N, d), `control` the last control u (N, d),
        `effort` the sum Σ|u|²·dt so far, and `actions` the actions so far (k, m).

        Return the RGB frame, or None in `human` mode, where the frame is shown in the window.
        """
        if self._mode == "human" and (self._window is None or self._window.closed):
            return None
        zoom = self._view.zoom_for(history)
        if zoom not in self._painters:
            self._painters[zoom] = Painter(self._task, self._view.zoomed(zoom), theme=self._theme)
        frame = self._painters[zoom].draw(history, control, effort, actions=actions)
        if self._window is None:
            return frame
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()


class Viewers:
    """Draws a batch of episodes, and keeps the `Viewer`s for them between calls.

    In `human` mode each episode has its own viewer and window. In `rgb_array` mode, all episodes of
    the same task share one viewer.
    """

    def __init__(self, theme: str) -> None:
        self._theme = theme_named(theme)
        self._viewers: dict[tuple[Task, int | None], Viewer] = {}

    def show(self, episodes: Episodes, mode: str, fps: int) -> list[np.ndarray | None]:
        """Draw the current frame of every episode in a batch.

        The batch must record its trails, the positions so far. Return one RGB frame for each
        episode, or None for each in `human` mode.
        """
        assert episodes.trails is not None and episodes.history is not None
        # A key is (task, window number). Episodes without a window share their task's viewer.
        keys = [
            (episodes.current_task(i), i if mode == "human" else None)
            for i in range(episodes.count)
        ]
        tasks = {task for task, _ in keys}
        # Close the viewers of tasks that are no longer being played.
        for task, window in self._viewers.keys() - keys:
            if task not in tasks or (window is not None and mode == "human"):
                self._viewers.pop((task, window)).close()
        frames = []
        for i, (key, trail) in enumerate(zip(keys, episodes.trails, strict=True)):
            if key not in self._viewers:
                self._viewers[key] = Viewer(episodes.current_task(i), mode, fps, self._theme)
            latest = episodes.last_control(i), episodes.totals[0, i], episodes.history.actions(i)
            frames.append(self._viewers[key].show(np.stack(trail), *latest))
        return frames

    def close(self) -> None:
        """Close any windows."""
        while self._viewers:
            self._viewers.popitem()[1].close()
