"""The game's event loop."""

import contextlib
from collections.abc import Iterator

import pygame

from apic_baselines._apps.play.game import Game, Phase
from apic_baselines._apps.play.screen import Screen
from apic_baselines._apps.play.steering import PlayerInput
from apic_gym._interface.drawing import Window, is_quit_event

FPS = 30


def play(game: Game, seconds: float) -> Iterator[None]:
    """Run the game in a window until the player quits, and yield each time a round ends.

    A round lasts about `seconds`. Game time advances by a fixed amount per frame, so on a slow
    machine the game slows down instead of skipping frames.
    """
    screen = Screen(game)
    player_input = PlayerInput(game.task, screen.geometry, game.ghost.controls[0])
    steps_due = 0.0  # How many steps the round should have taken by now.
    needs_redraw = True
    with contextlib.closing(Window("apic play", FPS)) as window:
        while not window.closed:
            if needs_redraw:
                under_way = game.phase in (Phase.RUNNING, Phase.PAUSED)
                # The simulation runs up to one step ahead, so show only part of its last step.
                blend = steps_due - len(game.history) + 2 if under_way else 1.0
                frame = screen.draw(
                    player_input.control(game.history[-1]), player_input.strength, blend
                )
            window.show(frame)
            events = pygame.event.get()
            needs_redraw = bool(events) or game.phase is Phase.RUNNING
            for event in events:
                if is_quit_event(event):
                    return
                _handle_event(event, game, player_input)
            if game.phase is not Phase.RUNNING:
                continue
            if len(game.history) == 1:  # A new round has begun.
                steps_due = 0.0
            steps_due += game.task.n_steps / (seconds * FPS)
            while game.phase is Phase.RUNNING and len(game.history) - 1 < steps_due:
                game.step(player_input.control(game.history[-1]))
            if game.phase is not Phase.RUNNING:
                yield


def _handle_event(event: pygame.Event, game: Game, player_input: PlayerInput) -> None:
    """Apply one input event: steer, pause, retry or start a round with new noise."""
    if player_input.handle(event):
        game.start()
    elif event.type == pygame.WINDOWFOCUSLOST and game.phase is Phase.RUNNING:
        game.toggle()
    elif event.type == pygame.KEYDOWN:
        if event.key in (pygame.K_SPACE, pygame.K_p):
            game.toggle()
        elif event.key == pygame.K_r:
            game.retry()
        elif event.key == pygame.K_n:
            game.new_round(game.seed + 1)
