import dataclasses

import numpy as np
import pygame
import pytest

from apic_baselines import Optimum, make_policy
from apic_baselines._apps.play.game import Game, Phase
from apic_baselines._apps.play.scores import summary
from apic_gym import load_task
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.player_input import PlayerInput
from apic_gym._rendering.view import fit_view

OPTIMUM = Optimum(value=0.5, stderr=0.0, reliable=True, method="given", reason="")


def game_of(name="default", policy="lq", **overrides):
    task = load_task(name, **overrides)
    return Game(task, make_policy(policy, task), policy, OPTIMUM, seed=3)


def finish(game, controls):
    game.start()
    for control in controls:
        game.step(control)


def test_copying_the_ghost_gives_its_path_and_its_cost():
    game = game_of()
    finish(game, game.ghost.controls[0])
    assert game.phase is Phase.FINISHED
    np.testing.assert_allclose(game.history, game.ghost.positions[0], atol=1e-4)
    assert game.best == pytest.approx(game.ghost.costs[0], rel=1e-3)


def test_a_retry_keeps_the_best_cost_and_new_noise_forgets_it():
    game = game_of()
    finish(game, game.ghost.controls[0])
    best, start = game.best, game.history[0]
    game.retry()
    finish(game, -game.ghost.controls[0])
    assert game.best == best < game.totals["cost"]
    game.new_round(4)
    assert game.best is None and (game.history[0] != start).all()


def test_a_diverging_round_ends_and_can_be_retried():
    game = game_of("double-well", "zero", max_control=1e4)
    finish(game, np.full((100, 1, 1), 1e4))
    assert "diverged" in summary(game)
    game.toggle()
    assert (game.phase, len(game.history)) == (Phase.READY, 1)


def test_an_unreliable_optimum_is_called_so():
    game = game_of()
    game.optimum = dataclasses.replace(OPTIMUM, reliable=False)
    assert "optimum (unreliable) 0.500" in summary(game)


@pytest.mark.parametrize("name", ["double-well", "default", "cluster-3d"])
def test_keys_and_buttons_push_as_the_screen_shows(name):
    task = load_task(name)
    geometry = FrameGeometry(fit_view(task), None, 640)
    x = geometry.view.start
    player_input = PlayerInput(task, geometry, np.zeros((1, *task.shape)))

    def after(kind, **details):
        player_input.handle(pygame.Event(kind, **details))
        return player_input.control(x)

    right = after(pygame.KEYDOWN, key=pygame.K_RIGHT)
    assert (right[:, 0] > 0).all() and not right[:, 1:].any()
    np.testing.assert_allclose(after(pygame.KEYDOWN, key=pygame.K_MINUS), right / 1.25)
    assert not after(pygame.KEYUP, key=pygame.K_RIGHT).any()

    target = geometry.view.marks[0].points[0]
    pull = after(pygame.MOUSEBUTTONDOWN, button=1, pos=geometry.pixels(target))
    way = geometry.view.project(target - x)
    way *= player_input.strength / np.linalg.norm(way, axis=1, keepdims=True)
    np.testing.assert_allclose(geometry.view.project(pull), way, rtol=1e-5)
    after(pygame.MOUSEBUTTONUP, button=1)
    away = after(pygame.MOUSEBUTTONDOWN, button=3, pos=geometry.pixels(target))
    np.testing.assert_allclose(away, -pull)


def test_a_swimmer_turns_the_short_way_to_where_the_keys_point():
    task = load_task("vortex-swimmer")
    player_input = PlayerInput(
        task, FrameGeometry(fit_view(task), None, 640), np.zeros((1, *task.shape))
    )
    assert not player_input.control(task.start).any()
    player_input.handle(pygame.Event(pygame.KEYDOWN, key=pygame.K_UP))
    turns = [player_input.control(np.array([[0, 0, angle]]))[0] for angle in (0, np.pi / 2, -3)]
    np.testing.assert_allclose(
        turns, np.outer([1, 0, -1], [0, 0, player_input.strength]), atol=1e-9
    )
