"""Flows, seams, headings, stops, surfaces and landscapes that change, in frames."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import apic_gym as ag
from apic_gym._rendering import style
from apic_gym._rendering.backdrop import height_colours
from apic_gym._rendering.legend import legend_labels
from apic_gym._rendering.medium import sample_flow, sample_stop
from apic_gym._rendering.painter import Painter
from apic_gym._rendering.terrain import sample_terrain
from apic_gym._rendering.view import fit_view

SWIMMER = ag.load_task("vortex-swimmer")


def places_of(painter, frame, colour):
    """The shown coordinates of the scene's pixels that have nearly this colour."""
    above_legend = frame[: int(0.95 * len(frame))]
    rows, columns = np.nonzero(np.abs(above_legend.astype(int) - colour).max(-1) < 40)
    pixels = [
        (x, y) for x, y in zip(columns, rows, strict=True) if y > painter.geometry.plot_area.top
    ]
    return np.array([painter.geometry.position(pixel) for pixel in pixels])


def test_streamlines_leave_out_the_swimming_and_the_stop_is_its_disc():
    view = fit_view(SWIMMER)
    flow = sample_flow(SWIMMER, view, 20)
    points = np.stack(np.meshgrid(*flow.grid), -1).reshape(-1, 2)
    expected = ag.TaylorGreenFlow(1.5)(points)
    np.testing.assert_allclose(flow.at(0.0).reshape(-1, 2), expected, atol=1e-4)
    _, region = sample_stop(SWIMMER, view)
    assert region.mean() * view.width**2 == pytest.approx(np.pi * 0.4**2, rel=0.05)


def test_a_trail_crosses_the_seam_and_a_nose_points_along_the_heading():
    painter = Painter(SWIMMER, fit_view(SWIMMER))
    history = np.array([[[2.0, 0, 0]], [[2.9, 0, 0]], [[-2.0, 0, np.pi / 2]]])
    frame = painter.draw(history, np.zeros((1, 3)), 0.0)
    trail = places_of(painter, frame, style.DARK.trail)[:, 0]
    assert trail.max() > 3 and trail.min() < -3 and np.abs(trail).min() > 1.8
    body = places_of(painter, frame, style.DARK.particle)[:, 1]
    assert body.max() > -1.5 * body.min() > 0


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_backdrop_follows_a_moving_well(dimension):
    start = np.zeros((1, dimension))
    well = ag.Scheduled(ag.Bumps(start, -1.0, 0.3), [0, 1], shifts=[start[0], start[0] + 1])
    numbers = {"start": start, "diffusion": 0.0, "horizon": 1.0, "dt": 0.5}
    task = ag.Task(potential=well, terminal_cost=ag.Target(1.0), **numbers)
    painter, away = Painter(task, fit_view(task)), np.full((3, 1, dimension), 50.0)
    first, middle = (painter.draw(away[:k], start, 0.0) for k in (1, 2))
    x, y = painter.geometry.at(0.5, start).pixels(start[0] + 0.5).astype(int) - (
        0,
        20 * (dimension == 1),
    )
    assert middle[y, x].sum() < first[y, x].sum() - 50  # The well has come, and it is dark.


def test_the_backdrop_follows_wells_that_yield():
    task = ag.load_task("yielding-wells")
    terrain, x = sample_terrain(task, fit_view(task)), np.array(task.start)
    x[3:] = [0.4, 0.3]
    row, column = np.unravel_index(terrain.later(0.0, x).argmin(), terrain.heights.shape)
    np.testing.assert_allclose([terrain.grid[0][column], terrain.grid[1][row]], x[3], atol=0.02)


@pytest.mark.parametrize("space", [ag.Sphere(), ag.Surface(lambda p: jnp.sum(p**2) - 1)])
def test_a_surface_is_seen_from_above_the_way(space):
    task = ag.load_task("sphere", space=space)
    view = fit_view(task)
    assert not view.is_hidden(task.start).any() and view.is_hidden(-task.start).all()
    np.testing.assert_allclose(view.embed(view.project(task.start)), task.start, atol=5e-3)
    assert np.isnan(view.embed(np.array([[0.8, 0.8]]))).all()


def test_a_flow_that_changes_is_drawn_as_it_is_at_the_time():
    flow = ag.Scheduled(ag.UniformFlow([1.0]), [0, 1], factors=[0, 1])
    task = ag.load_task("flat-soft", flow=flow, potential=None, dt=1.0)
    painter, x = Painter(task, fit_view(task)), np.zeros((2, 5, 2))
    still, flowing = (painter.draw(x[:k], x[0], 0.0)[100:] for k in (1, 2))
    assert np.mean((still != flowing).any(-1)) > 0.02


@pytest.mark.parametrize("theme", [style.DARK, style.LIGHT])
def test_what_moves_stands_out_on_every_colour_of_the_backdrop(theme):
    """The colours differ by at least a third of the range in lightness or in one channel."""
    backdrop = [*255 * height_colours(theme)(np.linspace(0, 1, 32))[:, :3], theme.flat, theme.page]
    marks = np.array([theme.particle, theme.passive, theme.target, theme.arrow])
    assert np.abs(marks[:, None] - backdrop).max(2).min() > 255 / 3
    assert pdist(marks, "chebyshev").min() > 40


def test_the_legend_names_what_a_task_shows_and_the_light_theme_is_white():
    for name, labels in {
        "towing": ["driven", "passive", "target", "control", "spring"],
        "double-well": ["driven", "target", "control"],
    }.items():
        task = ag.load_task(name)
        assert legend_labels(Painter(task, fit_view(task)).geometry, task) == labels
    env = ag.ActiveParticlesEnv("towing", "rgb_array", render_theme="light")
    env.reset(seed=0)
    frame = env.render()
    assert frame[0, 0].tolist() == [255] * 3
    assert (np.abs(frame[-26:].astype(int) - style.LIGHT.passive).max(2) < 30).sum() > 20
