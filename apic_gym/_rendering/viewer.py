"""What the envs draw with."""

import warnings

import numpy as np

from apic_gym._rendering.painter import Painter
from apic_gym._rendering.view import fit_view
from apic_gym._rendering.window import Window, has_display
from apic_gym._task import Task


class Viewer:
    """Draws episodes of a task as arrays (`rgb_array`) or in a window (`human`).

    The view widens when most particles have left it. A frame depends on its own episode alone.
    """

    def __init__(self, task: Task, mode: str, fps: int) -> None:
        self._task, self._mode, self._view = task, mode, fit_view(task)
        self._painters: dict[int, Painter] = {}
        self._window = Window("apic-gym", fps) if mode == "human" and has_display() else None
        if mode == "human" and self._window is None:
            warnings.warn(
                "there is no display, so nothing is shown: use render_mode='rgb_array'",
                stacklevel=3,
            )

    def show(self, history: np.ndarray, control: np.ndarray, work: float) -> np.ndarray | None:
        """Draw the positions so far (k + 1, N, d) and the last control (N, d)."""
        if self._mode == "human" and (self._window is None or self._window.closed):
            return None
        zoom = self._view.zoom_for(history)
        if zoom not in self._painters:
            self._painters[zoom] = Painter(self._task, self._view.zoomed(zoom))
        frame = self._painters[zoom].draw(history, control, work)
        if self._window is None:
            return frame
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
