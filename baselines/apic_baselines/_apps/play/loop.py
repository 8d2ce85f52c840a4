"""The game's main loop, which connects its rules to its window."""

import contextlib
from collections.abc import Iterator

import numpy as np

from apic_baselines._apps.play.game import Game, Phase
from apic_baselines._apps.play.scores import scoreboard
from apic_gym._interface.drawing import GameWindow

FPS = 30

_HEADINGS = {
    Phase.READY: ("Reach the target", "steer to start"),
    Phase.RUNNING: ("Reach the target", "at the least work"),
    Phase.PAUSED: ("Paused", "Space resumes"),
    Phase.FINISHED: ("Finished", "R retries, N draws new noise"),
    Phase.DIVERGED: ("Diverged", "R retries: push more gently"),
}


def play(game: Game, seconds: float) -> Iterator[None]:
    """Run the game in a window until the player quits, and yield each time a round ends.

    A round lasts about `seconds`. Game time advances by a fixed amount per frame, so on a slow
    machine the game slows down instead of skipping frames.
    """
    window = GameWindow(game.task, game.ghost.positions[0], game.ghost.controls[0], FPS)
    steps_due = 0.0  # How many steps the round should have taken by now.
    needs_redraw = True
    with contextlib.closing(window):
        while not window.closed:
            if needs_redraw:
                frame = _draw(window, game, steps_due)
            window.show(frame)
            commands = window.read_commands()
            needs_redraw = bool(commands) or game.phase is Phase.RUNNING
            for command in commands:
                match command:
                    case "quit":
                        return
                    case "push":
                        game.start()
                    case "toggle":
                        game.toggle()
                    case "focus lost" if game.phase is Phase.RUNNING:
                        game.toggle()
                    case "retry":
                        game.retry()
                    case "new noise":
                        game.new_round(game.seed + 1)
            if game.phase is not Phase.RUNNING:
                continue
            if len(game.history) == 1:  # A new round has begun.
                steps_due = 0.0
            steps_due += game.task.n_steps / (seconds * FPS)
            while game.phase is Phase.RUNNING and len(game.history) - 1 < steps_due:
                game.step(window.control(game.history[-1]))
            if game.phase is not Phase.RUNNING:
                yield


def _draw(window: GameWindow, game: Game, steps_due: float) -> np.ndarray:
    """Return the frame that shows the game after `steps_due` steps, which may be a fraction."""
    title, note = _HEADINGS[game.phase]
    is_under_way = game.phase in (Phase.RUNNING, Phase.PAUSED)
    return window.draw(
        np.stack(game.history),
        game.ghost.positions[0],
        # The simulation runs up to one step ahead, so show only part of its last step.
        blend=steps_due - len(game.history) + 2 if is_under_way else 1.0,
        effort=game.totals["work"],
        actions=np.reshape(game.actions, (-1, game.task.action_size)),
        title=title,
        note=note,
        scores=scoreboard(game),
        seed=game.seed,
    )
