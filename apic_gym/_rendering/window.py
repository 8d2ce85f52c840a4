"""Independent windows. None of them uses or closes pygame's single shared display surface."""

import os
import sys
import weakref

import numpy as np
import pygame

_WINDOWS: "weakref.WeakSet[Window]" = weakref.WeakSet()


def has_display() -> bool:
    """Initialise SDL's video, and return whether a window can be opened.

    That takes a real screen, or any working driver that the user chose with `SDL_VIDEODRIVER`.
    """
    chosen = os.environ.get("SDL_VIDEODRIVER")
    servers = (os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    if sys.platform == "linux" and not chosen and not any(servers):
        return False
    try:
        _start_video()
    except pygame.error:
        return False
    return bool(chosen) or is_visible()


def is_visible() -> bool:
    """Return whether the video driver shows real windows, which a user can see and close."""
    return pygame.display.get_driver() not in ("dummy", "offscreen")


def is_quit_event(event: pygame.Event) -> bool:
    """Return whether an event is the close button, Esc or Q."""
    if event.type == pygame.KEYDOWN:
        return event.key in (pygame.K_ESCAPE, pygame.K_q)
    return event.type in (pygame.QUIT, pygame.WINDOWCLOSE)


def require_display(remedy: str) -> None:
    """Raise an error that ends with `remedy` unless a window can be opened."""
    if not has_display():
        raise RuntimeError(f"there is no display to open a window on: {remedy}")


def _start_video() -> None:
    """Initialise pygame's display module, if it is not running yet or has been shut down."""
    if not pygame.display.get_init():
        # A `pygame.quit` elsewhere has invalidated any open windows. They reopen in `show`.
        for window in list(_WINDOWS):
            window._release()
        pygame.display.init()


class Window:
    """Shows RGB frames at a steady rate, from the first `show` until it is closed."""

    def __init__(self, title: str, fps: float) -> None:
        self.title = title
        self.fps = fps
        self.closed = False
        self._window: pygame.Window | None = None
        self._clock = pygame.time.Clock()
        _WINDOWS.add(self)

    def show(self, frame: np.ndarray) -> None:
        """Show a frame (H, W, 3), unless the user has closed the window.

        The first call opens the window. Each call waits as long as is needed to keep to `fps`.
        """
        _start_video()
        # All windows share one event queue, so handle the close requests of all of them.
        for event in pygame.event.get(pygame.WINDOWCLOSE):
            for window in list(_WINDOWS):
                if window._window is not None and window._window is event.window:
                    window.close()
        if self.closed:
            return
        size = frame.shape[1], frame.shape[0]
        if self._window is None:
            self._window = pygame.Window(self.title, size)
        self._window.get_surface().blit(pygame.image.frombytes(frame.tobytes(), size, "RGB"))
        self._clock.tick(self.fps)
        self._window.flip()

    def close(self) -> None:
        """Close this window, and no other."""
        self.closed = True
        self._release()

    def _release(self) -> None:
        """Destroy the pygame window, without marking this object as closed."""
        if self._window is not None:
            self._window.destroy()
            self._window = None
