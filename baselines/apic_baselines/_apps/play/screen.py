"""Draw the game: the task on the left, and a scoreboard on the right."""

import numpy as np
import pygame

from apic_baselines._apps.play.game import Game, Phase
from apic_baselines._apps.play.scores import scores
from apic_gym._interface.drawing import Painter, fit_view, render_text, style, to_array

_SIZE, _BOARD_WIDTH, _MARGIN = 640, 320, 20  # In pixels.
_HEADINGS = {
    Phase.READY: ("Reach the target", "steer to start"),
    Phase.RUNNING: ("Reach the target", "at the least work"),
    Phase.PAUSED: ("Paused", "Space resumes"),
    Phase.FINISHED: ("Finished", "R retries, N draws new noise"),
    Phase.DIVERGED: ("Diverged", "R retries: push more gently"),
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


class Screen:
    """The renderer of a `Game`. Its `geometry` converts between pixels and task coordinates."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._painter = Painter(game.task, fit_view(game.task, [game.ghost.positions]), _SIZE)
        self.geometry = self._painter.geometry

    def draw(self, control: np.ndarray, strength: float, blend: float = 1.0) -> np.ndarray:
        """Return an RGB frame that shows the player's `control`, (N, d), and input `strength`.

        For smooth motion, the particles are drawn at the fraction `blend` of their latest step.
        """
        game, space = self._game, self.geometry.view.space
        history = np.stack(game.history)
        ghost = np.array(game.ghost.positions[0, : len(history)])
        if len(history) > 1:
            for path in history, ghost:
                path[-1] = path[-2] + blend * space.nearest(path[-1] - path[-2], -1)
                path[-1] = space.wrapped(path[-1], -1)
        title, note = _HEADINGS[game.phase]
        work = game.totals["work"]
        frame = self._painter.draw(history, control, work, title=title, note=note, ghost=ghost)
        return np.hstack([frame, self._draw_board(strength)])

    def _draw_board(self, strength: float) -> np.ndarray:
        """Return the scoreboard as an RGB array, with the costs, strength, seed and key help."""
        game = self._game
        board = pygame.Surface((_BOARD_WIDTH, _SIZE), 0, 32)
        board.fill(style.PAGE)
        width = _BOARD_WIDTH - 2 * _MARGIN

        def draw_row(top: int, label: str, value: str, size: int, colour: style.Colour) -> None:
            right = render_text(value, size, colour, width // 2)
            board.blit(render_text(label, size, colour, width - right.width - 8), (_MARGIN, top))
            board.blit(right, (_MARGIN + width - right.width, top))

        board.blit(render_text("Cost", 21, style.TEXT, width, bold=True), (_MARGIN, 13))
        best = "your best", "–" if game.best is None else style.short_number(game.best)
        colours = style.PARTICLE, style.GHOST, style.TARGET, style.MUTED
        for i, (line, colour) in enumerate(zip([*scores(game), best], colours, strict=True)):
            draw_row(88 + 36 * i, *line, 18, colour)
        draw_row(262, "strength", style.short_number(strength), 15, style.TEXT)
        draw_row(290, "seed", str(game.seed), 15, style.TEXT)
        lines = _HELP if self.geometry.view.heading is None else _HELP | _SWIMMERS_HELP
        for i, line in enumerate(lines.items()):
            draw_row(360 + 29 * i, *line, 15, style.MUTED)
        for top in (73, 242, 338):
            board.fill(style.RULE, (_MARGIN, top, width, 1))
        return to_array(board)
