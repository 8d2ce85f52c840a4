"""Play a video of several policies' episodes in a window."""

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any

import pygame

from apic_gym._core.task import Task
from apic_gym._rendering.window import Window, is_quit_event, is_visible
from apic_gym._video.panels import Panels, VideoCaps


def play_in_window(
    task: Task,
    rollouts: Mapping[str, Any],
    size: int | None = None,
    frames: int | None = None,
    theme: str = "dark",
) -> None:
    """Show the first episode of each rollout side by side, looping until the window is closed.

    `size` is the side of a panel in pixels, by default fitted to the screen, and `frames` is the
    number of frames. Call `require_display` first, because it starts pygame's display module.
    """
    width, height = pygame.display.get_desktop_sizes()[0]
    caps = VideoCaps(width * 9 // 10, height * 85 // 100)
    panels = Panels(task, rollouts, size, frames, caps=caps, theme=theme)
    # Nobody can close an invisible window, so with such a driver the video plays only once.
    repeats = itertools.repeat(panels) if is_visible() else [panels]
    with contextlib.closing(Window("apic render", panels.fps)) as window:
        for frame in itertools.chain.from_iterable(repeats):
            window.show(frame)
            if window.closed or any(map(is_quit_event, pygame.event.get())):
                return
