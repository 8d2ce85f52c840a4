"""Show episodes side by side, in a file or in a window.

Each function checks its own arguments. `check_saving` and `check_watching` make the same checks in
advance, so that a command can reject a bad option before it computes the episodes. pygame,
Matplotlib and Pillow are imported only inside the functions.
"""

import os
from collections.abc import Mapping
from typing import Any

from apic_gym._core.task import Task
from apic_gym._video.saving import check_video_path, save_grid, save_video

__all__ = ["check_saving", "check_watching", "save_grid", "save_video", "watch"]


def check_saving(
    path: str | os.PathLike[str], size: int | None = None, frames: int | None = None
) -> None:
    """Raise an error unless a video with these options can be saved at `path`."""
    _check_size_and_frames(size, frames)
    check_video_path(path)


def check_watching(size: int | None = None, frames: int | None = None) -> None:
    """Raise an error unless a video with these options can be shown in a window."""
    from apic_gym._rendering.window import require_display

    _check_size_and_frames(size, frames)
    require_display("save a video with --out FILE.mp4 or --out FILE.gif")


def watch(
    task: Task,
    rollouts: Mapping[str, Any],
    size: int | None = None,
    frames: int | None = None,
    theme: str = "dark",
) -> None:
    """Show episode 0 of each labelled rollout, over and over until the user closes the window."""
    check_watching(size, frames)
    from apic_gym._video.watching import play_in_window

    play_in_window(task, rollouts, size, frames, theme)


def _check_size_and_frames(size: int | None, frames: int | None) -> None:
    from apic_gym._video.panels import checked_frames, checked_size

    checked_size(size)
    checked_frames(frames)
