"""The game's event loop."""

import contextlib
from collections.abc import Iterator

import pygame

from apic_baselines._apps.play.game import Game, Phase
from apic_baselines._apps.play.screen import Screen
from apic_baselines._apps.play.steering import Steering
from apic_gym._interface.drawing import Window, asks_to_quit

FPS = 30


def play(game: Game, seconds: float) -> Iterator[None]:
    """Run rounds of about `seconds` in a window until the player quits. Yield as each one ends.

    Time passes by the frame, so a slow machine slows the game down and skips nothing.
    """
    screen = Screen(game)
    steering = Steering(game.task, screen.stage, game.ghost.controls[0])
    due = 0.0  # How many steps the round should have taken by now.
    changed = True
    with contextlib.closing(Window("apic play", FPS)) as window:
        while not window.closed:
            if changed:
                under_way = game.phase in (Phase.RUNNING, Phase.PAUSED)
                blend = due - len(game.history) + 2 if under_way else 1.0
                frame = screen.draw(steering.control(game.history[-1]), steering.strength, blend)
            window.show(frame)
            events = pygame.event.get()
            changed = bool(events) or game.phase is Phase.RUNNING
            for event in events:
                if asks_to_quit(event):
                    return
                _handle(event, game, steering)
            if game.phase is not Phase.RUNNING:
                continue
            due = (due if len(game.history) > 1 else 0) + game.task.n_steps / (seconds * FPS)
            while game.phase is Phase.RUNNING and len(game.history) - 1 < due:
                game.step(steering.control(game.history[-1]))
            if game.phase is not Phase.RUNNING:
                yield


def _handle(event: pygame.Event, game: Game, steering: Steering) -> None:
    if steering.handle(event):
        game.start()
    elif event.type == pygame.WINDOWFOCUSLOST and game.phase is Phase.RUNNING:
        game.toggle()
    elif event.type == pygame.KEYDOWN:
        if event.key in (pygame.K_SPACE, pygame.K_p):
            game.toggle()
        elif event.key == pygame.K_r:
            game.retry()
        elif event.key == pygame.K_n:
            game.deal(game.seed + 1)
