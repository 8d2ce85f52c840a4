"""The window of the game: the task on the left, and a scoreboard on the right."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pygame

from apic_gym._core.steering import nearest_actions, particle_controls
from apic_gym._core.task import Task
from apic_gym._rendering import style
from apic_gym._rendering.overlay import to_array
from apic_gym._rendering.painter import Painter
from apic_gym._rendering.player_input import PlayerInput
from apic_gym._rendering.text import render_text
from apic_gym._rendering.view import fit_view
from apic_gym._rendering.window import Window, is_quit_event, require_display

Command = Literal["quit", "push", "toggle", "focus lost", "retry", "new noise", "redraw"]
"""What an input event asks of the game. "redraw" means that only the picture may have changed."""

_SIZE, _BOARD_WIDTH, _MARGIN = 640, 320, 20  # In pixels.
_SCORE_COLOURS = style.DARK.particle, style.DARK.ghost, style.DARK.target, style.DARK.muted
_COMMAND_KEYS: dict[int, Command] = {
    pygame.K_SPACE: "toggle",
    pygame.K_p: "toggle",
    pygame.K_r: "retry",
    pygame.K_n: "new noise",
}
_HELP = {
    "left button": "pull to the pointer",
    "right button": "push away from it",
    "arrows, WASD": "push them all",
    "+ −, wheel": "strength",
    "Space": "start or pause",
    "R": "retry",
    "N": "new noise",
    "Esc": "quit",
}
_SWIMMERS_HELP = {
    "left button": "turn to the pointer",
    "right button": "turn away from it",
    "arrows, WASD": "turn that way",
}


class GameWindow(Window):
    """A window that draws a game's state, and turns the player's input into controls and commands.

    The window knows nothing of the game's rules. The "ghost" is the player's opponent: an episode
    of n steps played by a controller, which is drawn faintly behind the player's.

    Args:
        task: the task that is played.
        ghost_positions: the positions of a ghost, (n + 1, N, d). The view is fitted to them.
        ghost_controls: its controls, (n, N, d). They set the initial strength of a push.
        fps: the highest rate at which `show` shows frames.
    """

    # These let the game check for a display before its slow preparations, and print costs in the
    # scoreboard's format.
    require_display = staticmethod(require_display)
    format_cost = staticmethod(style.short_number)

    def __init__(
        self, task: Task, ghost_positions: np.ndarray, ghost_controls: np.ndarray, fps: float
    ) -> None:
        super().__init__("apic play", fps)
        self._view = fit_view(task, [ghost_positions])
        self._painter = Painter(task, self._view, _SIZE)
        self._input = PlayerInput(task, self._painter.geometry, ghost_controls)

    def read_commands(self) -> list[Command]:
        """Take in the input events since the last call, and return one command for each."""
        return [self._handle(event) for event in pygame.event.get()]

    def control(self, x: np.ndarray) -> np.ndarray:
        """Return the control u, (N, d), that the player's input applies at positions x, (N, d)."""
        return self._input.control(x)

    def draw(
        self,
        history: np.ndarray,
        ghost: np.ndarray,
        *,
        blend: float,
        effort: float,
        actions: np.ndarray,
        title: str,
        note: str,
        scores: Sequence[tuple[str, str]],
        seed: int,
    ) -> np.ndarray:
        """Return an RGB frame for `show`.

        Args:
            history: the positions of the player's N particles after 0 to k steps, (k + 1, N, d).
            ghost: the opponent's whole episode, (n + 1, N, d). Only the first k + 1 rows are drawn.
            blend: the fraction of the latest step that is drawn, which makes the motion smooth.
            effort, actions: the player's control effort Σ|u|²·dt so far, and actions, (k, m).
            title, note: the text in the top left and the top right corner.
            scores: a (label, cost) pair each for the player, the opponent, the optimal cost and
                the player's best round.
            seed: the seed of the round.
        """
        control = self._applied_control(history)
        space = self._view.space
        history, ghost = np.array(history), np.array(ghost[: len(history)])
        if len(history) > 1:
            for path in history, ghost:
                path[-1] = path[-2] + blend * space.nearest(path[-1] - path[-2], -1)
                path[-1] = space.wrapped(path[-1], -1)
        frame = self._painter.draw(
            history, control, effort, actions=actions, title=title, note=note, ghost=ghost
        )
        return np.hstack([frame, self._draw_board(scores, seed)])

    def _applied_control(self, history: np.ndarray) -> np.ndarray:
        """Return what the task's actuator makes of the player's input, (N, d)."""
        task, x = self._painter.task, history[-1][..., None]
        t, wanted = task.dt * (len(history) - 1), self.control(history[-1])[..., None]
        return particle_controls(task, t, x, nearest_actions(task, t, x, wanted))[..., 0]

    def _handle(self, event: pygame.Event) -> Command:
        """Update the player's steering from an event, and return what the event asks for.

        "push" means that the player began to steer, and "toggle" starts or pauses the round. An
        event with no other meaning gives "redraw".
        """
        if is_quit_event(event):
            return "quit"
        if self._input.handle(event):
            return "push"
        if event.type == pygame.WINDOWFOCUSLOST:
            return "focus lost"
        if event.type == pygame.KEYDOWN:
            return _COMMAND_KEYS.get(event.key, "redraw")
        return "redraw"

    def _draw_board(self, scores: Sequence[tuple[str, str]], seed: int) -> np.ndarray:
        """Return the scoreboard as an RGB array, with the costs, strength, seed and key help."""
        board = pygame.Surface((_BOARD_WIDTH, _SIZE), 0, 32)
        board.fill(style.DARK.page)
        width = _BOARD_WIDTH - 2 * _MARGIN

        def draw_row(top: int, label: str, value: str, size: int, colour: style.Colour) -> None:
            right = render_text(value, size, colour, width // 2)
            board.blit(render_text(label, size, colour, width - right.width - 8), (_MARGIN, top))
            board.blit(right, (_MARGIN + width - right.width, top))

        board.blit(render_text("Cost", 21, style.DARK.text, width, bold=True), (_MARGIN, 13))
        for i, (line, colour) in enumerate(zip(scores, _SCORE_COLOURS, strict=True)):
            draw_row(88 + 36 * i, *line, 18, colour)
        draw_row(262, "strength", style.short_number(self._input.strength), 15, style.DARK.text)
        draw_row(290, "seed", str(seed), 15, style.DARK.text)
        lines = _HELP if self._view.heading is None else _HELP | _SWIMMERS_HELP
        for i, line in enumerate(lines.items()):
            draw_row(360 + 29 * i, *line, 15, style.DARK.muted)
        for top in (73, 242, 338):
            board.fill(style.DARK.rule, (_MARGIN, top, width, 1))
        return to_array(board)
