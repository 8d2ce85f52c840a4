"""Convert the player's mouse and keyboard input to a control."""

import numpy as np
import pygame

from apic_gym._core.actuators import Force
from apic_gym._core.task import Task
from apic_gym._rendering.geometry import FrameGeometry

_DIRECTION_KEYS = {
    **dict.fromkeys([pygame.K_LEFT, pygame.K_a], (-1, 0)),
    **dict.fromkeys([pygame.K_RIGHT, pygame.K_d], (1, 0)),
    **dict.fromkeys([pygame.K_DOWN, pygame.K_s], (0, -1)),
    **dict.fromkeys([pygame.K_UP, pygame.K_w], (0, 1)),
}
_BUTTON_SIGNS = {pygame.BUTTON_LEFT: 1, pygame.BUTTON_RIGHT: -1}
_STRENGTH_KEYS = {
    **dict.fromkeys([pygame.K_PLUS, pygame.K_EQUALS, pygame.K_KP_PLUS], 1),
    **dict.fromkeys([pygame.K_MINUS, pygame.K_KP_MINUS], -1),
}


class PlayerInput:
    """The keys and mouse buttons that the player holds down, and the control that they produce.

    The control acts only along the coordinates shown on the screen. A swimmer (a particle with a
    heading) turns towards the direction of the push.

    `strength` is the magnitude of a push. Tasks differ in scale by orders of magnitude, so it
    starts at the larger of two speeds: the one that crosses 40% of the view within the horizon, and
    the 90th percentile of `ghost_controls`. These are the controls (steps, N, d) of the ghost, the
    controller that the player competes with. A force never exceeds the task's `max_control`.
    Another actuator takes the action that is nearest to the push.
    """

    def __init__(self, task: Task, geometry: FrameGeometry, ghost_controls: np.ndarray) -> None:
        """Choose an initial push strength to match `ghost_controls`, the opponent's controls."""
        self._task, self._geometry = task, geometry
        typical = np.quantile(np.linalg.norm(geometry.view.project(ghost_controls), axis=-1), 0.9)
        if geometry.view.heading is not None:
            # Let a swimmer reverse its heading within a quarter of the horizon.
            typical = max(np.abs(ghost_controls).max(), 4 * np.pi / task.horizon)
        typical = max(typical, 0.4 * geometry.view.width / task.horizon)
        self._limit = task.max_control if isinstance(task.actuator, Force) else 8 * typical
        self.strength = min(typical, self._limit)
        self._keys: set[int] = set()
        self._buttons: set[int] = set()
        self._pointer = (0.0, 0.0)

    def handle(self, event: pygame.Event) -> bool:
        """Update the input state from an event, and return whether the event starts a push."""
        if event.type in (pygame.MOUSEMOTION, pygame.MOUSEBUTTONDOWN):
            self._pointer = event.pos
        if event.type == pygame.KEYDOWN and event.key in _DIRECTION_KEYS:
            self._keys.add(event.key)
            return True
        if event.type == pygame.MOUSEBUTTONDOWN and event.button in _BUTTON_SIGNS:
            if event.pos[0] >= self._geometry.size:  # The click is on the scoreboard.
                return False
            self._buttons.add(event.button)
            return True
        if event.type == pygame.KEYUP:
            self._keys.discard(event.key)
        elif event.type == pygame.MOUSEBUTTONUP:
            self._buttons.discard(event.button)
        elif event.type == pygame.KEYDOWN:
            self._adjust_strength(_STRENGTH_KEYS.get(event.key, 0))
        elif event.type == pygame.MOUSEWHEEL:
            self._adjust_strength(event.y)
        return False

    def control(self, x: np.ndarray) -> np.ndarray:
        """Return the control u, (N, d), that the current input applies at positions x, (N, d).

        Keys push all particles the same way, and the mouse pulls each towards the pointer or pushes
        it away. Self-propelled particles are also turned towards that direction. The result is 0 on
        coordinates that the task does not let the control act on, and is clipped to the limit.
        """
        task, view = self._task, self._geometry.view
        directions = [(0, 0), *{_DIRECTION_KEYS[key] for key in self._keys}]
        direction = np.sum(directions, 0)[: len(view.axes)]
        push = self.strength * direction / max(np.linalg.norm(direction), 1.0)
        # Far from the pointer, the mouse pulls as hard as a key pushes. Nearby, the pull is
        # proportional to the distance, so that a step cannot overshoot the pointer.
        to_pointer = self._geometry.position(self._pointer) - view.project(x)
        spring_radius = max(view.width / 8, self.strength * task.dt)
        stiffness = self.strength / np.maximum(
            np.linalg.norm(to_pointer, axis=1, keepdims=True), spring_radius
        )
        pull = sum(_BUTTON_SIGNS[button] for button in self._buttons) * stiffness * to_pointer
        u = view.lift(push + pull)
        if view.heading is not None:
            turn = np.angle((u[:, 0] + 1j * u[:, 1]) * np.exp(-1j * x[:, view.heading]))
            # Turn at full strength if the heading is off by half a radian or more, but never
            # overshoot the desired heading within one step.
            gain = min(2 * self.strength, 1 / task.dt)
            u[:, view.heading] = u.any(1) * np.clip(gain * turn, -self.strength, self.strength)
        u = u if task.driven is None else u * task.driven
        return np.clip(u, -self._limit, self._limit)

    def _adjust_strength(self, notches: int) -> None:
        """Multiply the strength by 1.25 for each notch of the wheel, up to its limit."""
        limit = self._limit
        self.strength = float(np.clip(self.strength * 1.25**notches, 1e-6 * limit, limit))
