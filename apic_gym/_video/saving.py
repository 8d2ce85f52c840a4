"""Save videos as MP4 or GIF files."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apic_gym._core import checks
from apic_gym._core.checks import import_optional
from apic_gym._core.task import Task
from apic_gym._files.loading import TaskSource, load_task
from apic_gym._io.files import atomic
from apic_gym._io.progress import Progress


def check_video_path(path: str | os.PathLike[str]) -> Path:
    """Check that a video can be saved at `path`, and return it as a `Path`.

    The suffix, the folder and the MP4 encoder are checked. Call this before any long computation,
    so that a mistake is reported early.
    """
    path = Path(path)
    if path.suffix.lower() not in (".mp4", ".gif"):
        raise ValueError(f"cannot tell the video format of {path}: end its name in .mp4 or .gif")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file for the video")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OSError(f"cannot write {path}, as {folder} is no writable folder: choose another")
    if path.suffix.lower() == ".mp4":
        import_optional("imageio_ffmpeg", "video")
    return path


def save_video(
    path: str | os.PathLike[str],
    task: TaskSource,
    rollouts: Mapping[str, Any],
    *,
    size: int | None = None,
    frames: int | None = None,
    columns: int | None = None,
    progress: bool = False,
    theme: str = "dark",
) -> Path:
    """Save a video with one panel for the first episode of each rollout, and return its path.

    Args:
        path: the file to write, ending in .gif or .mp4. MP4 needs the `video` extra.
        task: the task that was played.
        rollouts: for each panel's title, what `rollout` returned. Rollouts made with the same seed
            have the same noise.
        size: the side of a panel, in pixels. By default, it shrinks as panels are added.
        frames: the number of frames. By default, up to 150, or 75 in a GIF.
        columns: the number of panels in a row. By default, up to three, and more for large grids.
        progress: whether to show a progress bar.
        theme: "dark", or "light" for a printed paper.
    """
    # Imported here, so that SDL's environment variables are set only when something is drawn.
    from apic_gym._video.panels import DEFAULT_CAPS, GIF_CAPS, Panels

    path = check_video_path(path)
    caps = GIF_CAPS if path.suffix.lower() == ".gif" else DEFAULT_CAPS
    panels = Panels(load_task(task), rollouts, size, frames, columns, caps, theme)
    with Progress("video", progress, len(panels), "frame") as bar:
        return write_frames(path, bar.each(panels), panels.fps)


def save_grid(
    path: str | os.PathLike[str],
    rows: Sequence[Sequence[tuple[Task, Mapping[str, Any]]]],
    size: int,
    frames: int,
) -> Path:
    """Save a video of several tasks' episodes in a grid, timed to start and end together.

    Each entry of a row is a task and its rollouts by title, which are shown in adjacent panels.
    Every row must have the same number of panels. `path`, `size` and `frames` are as in
    `save_video`.
    """
    from apic_gym._video.panels import Panels

    path = check_video_path(path)
    grid = [[Panels(task, rollouts, size, frames) for task, rollouts in row] for row in rows]
    row_frames = (map(np.hstack, zip(*row, strict=True)) for row in grid)
    return write_frames(path, map(np.vstack, zip(*row_frames, strict=True)), grid[0][0].fps)


def write_frames(
    path: str | os.PathLike[str], frames: Iterable[np.ndarray], fps: float = 25
) -> Path:
    """Stream uint8 RGB frames (H, W, 3) to an MP4 or a GIF. A failure leaves `path` as it was."""
    # Imported here, so that Pillow is loaded only when a video is written.
    from apic_gym._video.gif import write_gif
    from apic_gym._video.mp4 import write_mp4

    path, fps = check_video_path(path), checks.number("fps", fps, "positive")
    rest = _validate_frames(frames)
    first = next(rest, None)
    if first is None:
        raise ValueError(f"there are no frames to write to {path}")
    with atomic(path) as scratch:
        write = write_gif if path.suffix.lower() == ".gif" else write_mp4
        write(scratch, itertools.chain([first], rest), (first.shape[1], first.shape[0]), fps)
    return path


def _validate_frames(frames: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the frames as arrays, checking that all are uint8 RGB images of the same shape."""
    shape = None
    for i, frame in enumerate(map(np.asarray, frames)):
        shape = shape or (*frame.shape[:2], 3)
        if frame.dtype != np.uint8 or frame.shape != shape or frame.ndim != 3 or not frame.size:
            raise ValueError(
                f"frames must be uint8 arrays of one shape (H, W, 3), "
                f"but frame {i} is {frame.dtype} of shape {frame.shape}"
            )
        yield frame
