"""The surface through a grid of heights: its values, its smoothness and what lies beyond it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from apic_gym import MeasuredLandscape, Target, Task
from apic_gym._core.fields import gradients, values

ROUGH = np.random.default_rng(0).normal(size=(5, 7))
BOUNDS = [[0.0, 6.0], [0.0, 4.0]]  # Steps of 1.


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def heights(landscape, points):
    return np.asarray(jax.jit(values)(landscape, jnp.asarray(points, float).T[None]))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_cubic_is_reproduced_with_its_gradient(d):
    def cubic(p):
        return p[0] ** 3 - 2 * p[0] * p[-1] ** 2 + p[d // 2] + 100

    axes = [np.linspace(-1, 1 + i, 5 + i) for i in range(d)]
    grid = cubic(np.meshgrid(*axes, indexing="ij")).T
    landscape = MeasuredLandscape(grid, [[axis[0], axis[-1]] for axis in axes])
    x = np.random.default_rng(d).uniform(-1, 1, (1, d, 20))
    np.testing.assert_allclose(heights(landscape, x[0].T), cubic(x[0]), atol=1e-10)
    exact = jax.jit(jax.vmap(jax.grad(cubic), 1, 1))(x[0])
    np.testing.assert_allclose(jax.jit(gradients)(landscape, x)[0], exact, atol=1e-10)


def test_a_periodic_axis_is_scipys_periodic_spline_in_every_period():
    landscape = MeasuredLandscape(ROUGH[0], [1.0, 8.0], periodic=True)
    spline = CubicSpline(np.arange(1, 9), [*ROUGH[0], ROUGH[0, 0]], bc_type="periodic")
    x = np.linspace(-20, 20, 101)
    np.testing.assert_allclose(heights(landscape, x[:, None]), spline(x), atol=1e-10)


def test_the_hessian_is_continuous_across_knots_edges_and_seams():
    landscape = MeasuredLandscape(ROUGH, BOUNDS, periodic=[False, True])
    knots = np.stack(np.meshgrid(np.arange(-4.0, 11), np.arange(-1, 6) * 0.8), -1).reshape(-1, 1, 2)

    @jax.jit
    def derivatives(x):
        fast = gradients(landscape, jnp.moveaxis(x, 0, -1))[0].T
        return fast, jax.vmap(jax.grad(landscape))(x)[:, 0], jax.vmap(jax.hessian(landscape))(x)

    fast, plain, below = derivatives(knots - 1e-7)
    np.testing.assert_allclose(fast, plain, atol=1e-9)
    assert np.abs(below).max() > 1
    for x in (knots, knots + 1e-7):
        np.testing.assert_allclose(derivatives(x)[2], below, atol=1e-3)


def test_beyond_the_edge_the_land_is_level_but_for_the_wall():
    s = np.array([4.0, 10.0, 1000.0])
    outside = np.stack([6 + 0.6 * s, np.full(3, 1.5)], 1)
    level, walled = (heights(MeasuredLandscape(ROUGH, BOUNDS, wall=w), outside) for w in (0, 2))
    np.testing.assert_allclose(level, level[0])
    np.testing.assert_allclose(walled - level, 2 * np.ptp(ROUGH) * s**3 / (1 + s**2))


def test_falling_bounds_mirror_the_grid():
    mirrored = MeasuredLandscape(ROUGH, [[0, 6], [4, 0]])
    np.testing.assert_allclose(heights(mirrored, [[2, 4], [3, 1]]), [ROUGH[0, 2], ROUGH[3, 3]])


def test_smoothing_damps_a_wave_as_a_gaussian_does():
    wave = np.cos(np.arange(16) * np.pi / 4)
    blurred = MeasuredLandscape(wave, [0, 16], periodic=True, smoothing=1.5).heights[:-1]
    np.testing.assert_allclose(blurred, wave * np.exp(-((1.5 * np.pi / 4) ** 2) / 2), atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"heights": ROUGH * np.nan}, r"heights\[0, 0\] is nan"),
        ({"heights": ROUGH + np.inf}, "every height is infinite"),
        ({"heights": [[1, 2], [3]]}, "rows of equal length"),
        ({"heights": ROUGH[0], "bounds": [0, 1]}, "potential: .*1 dimensions"),
        ({"bounds": [0, 1]}, "a pair of bounds for each axis"),
        ({"bounds": [[0, 1], [2, 2]]}, "a width"),
        ({"periodic": [True]}, "one for each axis"),
        ({"ceiling": -9}, "above the lowest height"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    rest = {"terminal_cost": Target(), "start": [[0, 0]], "diffusion": 0, "horizon": 1, "dt": 1}
    with pytest.raises(ValueError, match=message):
        Task(potential=MeasuredLandscape(**{"heights": ROUGH, "bounds": BOUNDS} | changes), **rest)
