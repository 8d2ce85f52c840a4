import os
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apic_gym import (
    CircleTarget,
    MeasuredLandscape,
    Only,
    Scheduled,
    Springs,
    Target,
    Task,
    load_task,
)
from apic_gym._rendering.appearance import drawn_links
from apic_gym._rendering.targets import find_marks
from apic_gym._rendering.terrain import sample_terrain
from apic_gym._rendering.view import View, fit_view

TRIANGLE = np.array([[-1.0, -1.0], [-0.8, -1.0], [-1.0, -0.7]])
SQUARE = View((0, 1), np.zeros(2), 4.0, [], TRIANGLE)


def task_with(**arguments):
    base = {"terminal_cost": Target(1.0), "start": TRIANGLE[:1], "diffusion": 0.0}
    return Task(**{**base, "horizon": 1.0, "dt": 0.1, **arguments})


def in_view(view, points):
    shown = view.project(points)
    return np.all((view.bounds[:, 0] < shown) & (shown < view.bounds[:, 1]))


def waves(x):
    return jnp.sum(jnp.sin(2 * x[:, 0]) + 0.5 * x[:, 1])


def waves_on(grid):
    return np.sin(2 * grid[0]) + 0.5 * grid[1][:, None]


points = st.lists(st.floats(-1, 1), min_size=3, max_size=3).map(np.array)


@settings(max_examples=15)
@given(points, points, st.integers(-4, 4))
def test_the_view_holds_start_and_target_at_any_scale(start, target, exponent):
    start, target = start * 10.0**exponent, target * 10.0**exponent
    view = fit_view(task_with(start=[start], terminal_cost=Target(target)))
    assert in_view(view, np.float32([start, target]))


def test_the_projection_shows_the_axis_with_furthest_to_go():
    task = task_with(start=np.zeros((1, 5)), terminal_cost=Target([0, 0, 0, 2.0, 0]))
    assert fit_view(task).axes == (0, 3)


def test_a_runaway_path_cannot_shrink_the_picture_to_a_dot():
    task = task_with()
    near, far = np.array([[1.5, -2.0]]), np.array([[1e7, np.nan]])
    assert in_view(fit_view(task, [near]), near)
    assert fit_view(task, [far]).width < 2 * fit_view(task).width


def test_a_measured_grid_fills_the_view_and_its_walls_take_no_colours():
    heights = waves_on((np.linspace(-3, 2, 40), np.linspace(-2, 1.5, 30)))
    task = task_with(potential=MeasuredLandscape(heights, [[-3, 2], [-2, 1.5]]))
    view = fit_view(task)
    assert in_view(view, 0.999 * np.array([[-3.0, -2.0], [2.0, 1.5]]))
    np.testing.assert_allclose(sample_terrain(task, view, 100).limits, (-2, 1.75), atol=0.05)


@pytest.mark.parametrize(
    ("cost", "places"),
    [
        (lambda x: jnp.sum(jnp.abs(x - 0.5)), [[0.5, 0.5]]),
        (lambda x: 1e-9 * jnp.sum((x - 2) ** 2), [[2, 2]]),
        (lambda x: (x[0, 0] ** 2 - 1) ** 2 + x[0, 1] ** 2, [[-1, 0], [1, 0]]),
        (lambda x: jnp.sum(x + 2 - 3 * jnp.log(x + 2)), [[1, 1]]),  # NaN below −2.
        (lambda x: jnp.sum(x), []),
        (lambda x: 0.0, []),
    ],
)
def test_a_plain_terminal_cost_is_marked_at_its_minima(cost, places):
    marks = find_marks(task_with(terminal_cost=cost), TRIANGLE[:1])
    found = sorted(point.tolist() for mark in marks for point in mark.points)
    np.testing.assert_allclose(found, places, atol=0.01)


def test_each_target_in_a_sum_is_marked():
    task = task_with(terminal_cost=2 * CircleTarget(3.0) + Target(1.0) - Target(0.0))
    marks = find_marks(task, TRIANGLE[:1])
    assert [(mark.kind, mark.radius) for mark in marks] == [("circle", 3.0), ("places", 0.0)]


@pytest.mark.parametrize(
    "potential",
    [
        waves,
        Springs(5.0, 0.3) + waves,
        lambda x: waves(x) + jnp.sum(1 / jnp.linalg.norm(x[1:] - x[:-1], axis=1)),
        lambda x: waves(x.reshape(3, 2)) + jnp.sum((x[0] - x[1]) ** 2),
        lambda x: waves(x * jnp.ones((3, 1))),
    ],
)
def test_the_terrain_is_what_one_particle_feels_without_its_neighbours(potential):
    terrain = sample_terrain(task_with(potential=potential, start=TRIANGLE), SQUARE, 40)
    np.testing.assert_allclose(terrain.heights, waves_on(terrain.grid), atol=1e-5)


def test_walls_and_holes_leave_the_colours_to_the_landscape():
    def potential(x):
        return waves(x) + jnp.where(x[0, 0] > 1, 1e30, 0) + jnp.where(x[0, 1] > 1, jnp.nan, 0)

    terrain = sample_terrain(task_with(potential=potential), SQUARE, 81)
    np.testing.assert_allclose(terrain.limits, (-2, 1.5), atol=0.05)
    assert np.isnan(terrain.heights[-1]).all()


def test_a_pole_leaves_the_colours_to_the_landscape():
    task = task_with(potential=lambda x: waves(x) + 1e-6 / jnp.sum(x**2) ** 6)
    low, high = sample_terrain(task, SQUARE).limits
    assert -2.01 < low < -1.5 and 1 < high < 4


def test_a_steep_corner_leaves_the_colours_to_the_landscape():
    task = task_with(potential=lambda x: waves(x) + 15 * jnp.exp(4 * (jnp.sum(x) - 4)))
    terrain = sample_terrain(task, SQUARE, 80)
    assert terrain.limits[1] < 3 < 15 < terrain.heights.max()


def test_tiny_bumps_keep_their_full_height():
    task = load_task("hills-valleys")
    terrain = sample_terrain(task, fit_view(task))
    assert terrain.limits == (terrain.heights.min(), terrain.heights.max())


def test_without_a_landscape_the_running_cost_is_shown_or_nothing():
    assert sample_terrain(task_with(running_cost=waves), SQUARE, 20).name == "running cost"
    springs = task_with(potential=lambda x: jnp.sum((x[0] - x[1]) ** 2), start=TRIANGLE)
    assert sample_terrain(springs, SQUARE, 20) is None


def test_only_linked_pairs_are_drawn_and_never_too_many():
    task = task_with(potential=Springs(1.0, 0.2, cutoff=0.25), start=TRIANGLE)
    assert drawn_links(task).tolist() == [[0, 1]]
    crowd = task_with(potential=Springs(1.0, 0.2), start=np.zeros((1000, 2)))
    assert 100 < len(drawn_links(crowd)) <= 5000


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to ignore")
def test_pygame_comes_only_with_drawing_and_leaves_its_host_quiet_and_killable():
    code = (
        "import signal, sys, apic_gym._rendering.terrain, apic_gym._rendering.appearance\n"
        "apic_gym.ActiveParticlesEnv('double-well', 'rgb_array')\n"
        "assert 'pygame' not in sys.modules\n"
        "from apic_gym._rendering.window import has_display\n"
        "assert has_display()\n"
        "signal.raise_signal(signal.SIGTERM)"
    )
    ours = ("SDL_NO_SIGNAL_HANDLERS", "PYGAME_HIDE_SUPPORT_PROMPT")
    environment = {key: value for key, value in os.environ.items() if key not in ours}
    result = subprocess.run([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)
    assert (result.returncode, result.stdout) == (-signal.SIGTERM, b"")


def test_a_target_keeps_its_mark_inside_any_modifiers():
    moving = Scheduled(Target([1.0]), [0, 0.5], shifts=[[0.0], [2.0]])
    cost = 3 * Only(Scheduled(moving, [0, 1], factors=[1, 2]), axes=[1])
    task = Task(running_cost=cost, start=[[5.0, 0.0]], diffusion=0.1, horizon=1.0, dt=0.25)
    (mark,) = find_marks(task, task.start)
    np.testing.assert_array_equal(mark.points, [[5, 3]])
    np.testing.assert_array_equal(mark.points + mark.offset_at(0.25), [[5, 2]])
