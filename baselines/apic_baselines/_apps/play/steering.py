"""From the mouse and keys to a control."""

import numpy as np
import pygame

from apic_gym import Task
from apic_gym._interface.drawing import Stage

_KEYS = {
    **dict.fromkeys([pygame.K_LEFT, pygame.K_a], (-1, 0)),
    **dict.fromkeys([pygame.K_RIGHT, pygame.K_d], (1, 0)),
    **dict.fromkeys([pygame.K_DOWN, pygame.K_s], (0, -1)),
    **dict.fromkeys([pygame.K_UP, pygame.K_w], (0, 1)),
}
_BUTTONS = {pygame.BUTTON_LEFT: 1, pygame.BUTTON_RIGHT: -1}
_NOTCHES = {
    **dict.fromkeys([pygame.K_PLUS, pygame.K_EQUALS, pygame.K_KP_PLUS], 1),
    **dict.fromkeys([pygame.K_MINUS, pygame.K_KP_MINUS], -1),
}


class Steering:
    """What the player holds down. It pushes only along the coordinates on the screen.

    A swimmer turns to the direction of that push.

    Tasks differ in scale by orders of magnitude, so the first `strength` is that of a steady
    crossing of the view or of the ghost's firmer pushes, `ghost_controls`, whichever is more.
    """

    def __init__(self, task: Task, stage: Stage, ghost_controls: np.ndarray) -> None:
        self._task, self._stage = task, stage
        firm = np.quantile(np.linalg.norm(stage.view.project(ghost_controls), axis=-1), 0.9)
        if stage.view.heading is not None:  # Enough to turn round in a quarter of the horizon.
            firm = max(np.abs(ghost_controls).max(), 4 * np.pi / task.horizon)
        self.strength = min(max(firm, 0.4 * stage.view.width / task.horizon), task.max_control)
        self._keys: set[int] = set()
        self._buttons: set[int] = set()
        self._pointer = (0.0, 0.0)

    def handle(self, event: pygame.Event) -> bool:
        """Take note of an event, and say whether it begins a push."""
        if event.type in (pygame.MOUSEMOTION, pygame.MOUSEBUTTONDOWN):
            self._pointer = event.pos
        if event.type == pygame.KEYDOWN and event.key in _KEYS:
            self._keys.add(event.key)
            return True
        if event.type == pygame.MOUSEBUTTONDOWN and event.button in _BUTTONS:
            if event.pos[0] >= self._stage.size:  # On the scoreboard.
                return False
            self._buttons.add(event.button)
            return True
        if event.type == pygame.KEYUP:
            self._keys.discard(event.key)
        elif event.type == pygame.MOUSEBUTTONUP:
            self._buttons.discard(event.button)
        elif event.type == pygame.KEYDOWN:
            self._adjust(_NOTCHES.get(event.key, 0))
        elif event.type == pygame.MOUSEWHEEL:
            self._adjust(event.y)
        return False

    def control(self, x: np.ndarray) -> np.ndarray:
        """The control u for positions x, (N, d)."""
        task, view = self._task, self._stage.view
        directions = [(0, 0), *{_KEYS[key] for key in self._keys}]
        direction = np.sum(directions, 0)[: len(view.axes)]
        push = self.strength * direction / max(np.linalg.norm(direction), 1.0)
        # As strong as a key from afar. Near the pointer it eases off, so that it cannot overshoot.
        stretch = self._stage.position(self._pointer) - view.project(x)
        near = max(view.width / 8, self.strength * task.dt)
        stiffness = self.strength / np.maximum(np.linalg.norm(stretch, axis=1, keepdims=True), near)
        pull = sum(_BUTTONS[button] for button in self._buttons) * stiffness * stretch
        u = view.lift(push + pull)
        if view.heading is not None:
            turn = np.angle((u[:, 0] + 1j * u[:, 1]) * np.exp(-1j * x[:, view.heading]))
            gain = min(2 * self.strength, 1 / task.dt)  # Full strength from half a radian off.
            u[:, view.heading] = u.any(1) * np.clip(gain * turn, -self.strength, self.strength)
        u = u if task.driven is None else u * task.driven
        return np.clip(u, -task.max_control, task.max_control)

    def _adjust(self, notches: int) -> None:
        most = self._task.max_control
        self.strength = float(np.clip(self.strength * 1.25**notches, 1e-6 * most, most))
