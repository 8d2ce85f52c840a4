"""Optimal paths obey the paper's equation of motion, and the claims on them can fail."""

import dataclasses

import numpy as np
import pytest

from apic_baselines._apps.paper.claims import routes
from apic_baselines._apps.paper.experiments.routes import find_mirrored_routes
from apic_gym import Bumps, load_task


def solve(dt):
    """Find the optimal paths when a hill and a valley lie on either side of the straight line."""
    bumps = Bumps([[-0.3, -0.22], [-0.1, -0.19]], [0.004, -0.004], 0.1)
    return find_mirrored_routes(load_task("hills-valleys", potential=bumps, dt=dt), refinement=1)


@pytest.fixture(scope="module")
def best():
    return solve(0.0025)


def test_optimal_paths_accelerate_up_the_gradient_of_the_slope(best):
    """The residual is the error of the Euler step, so it shrinks with dt."""
    fine, coarse = (routes.judge_equation_of_motion(each, "") for each in (best, solve(0.01)))
    assert fine.holds
    assert fine.measured["relative residual"] < coarse.measured["relative residual"] / 2


def test_optimal_paths_are_straight_on_the_flat(best):
    assert routes.judge_straight_where_flat(best).holds


def test_hills_and_valleys_bend_a_path_alike(best):
    claim = routes.judge_symmetry(best, "")
    assert claim.holds and claim.measured["bend"] > 0.01


def test_a_path_that_is_not_optimal_fails_all_three(best):
    wobble = 0.01 * np.sin(np.linspace(0, 6 * np.pi, len(best.path)))[:, None] * [1, -1]
    wrong = dataclasses.replace(best, path=best.path + wobble)
    assert not routes.judge_equation_of_motion(wrong, "").holds
    assert not routes.judge_straight_where_flat(wrong).holds
    assert not routes.judge_symmetry(wrong, "").holds
