"""The grid's interpolation and backward recursions, against closed forms and dense matrices."""

import jax
import numpy as np
import pytest

from apic_baselines._optimum.methods.grid.interpolation import interpolate
from apic_baselines._optimum.methods.grid.sweep import (
    HUGE,
    Axes,
    GridTask,
    Quadrature,
    StepTables,
    policy_sweep,
    sweep,
)
from apic_gym._interface import on_device

# All sweeps have the same shapes, so that they share compiled code. No constant is 1, so that a
# lost factor shows.
X, SPACING = np.linspace(-4, 4, 161, retstep=True)
CENTRE = np.abs(X) <= 1.5  # Paths from here do not reach the ends of the box.
STEPS, DT, DIFFUSION, CONTROL_WEIGHT = 6, 0.1, 0.2, 0.7
BETA, SIGMA = 1 / (2 * CONTROL_WEIGHT * DIFFUSION), np.sqrt(2 * DIFFUSION * DT)
LINE, RING = Axes(wraps=(False,), driven=(True,)), Axes(wraps=(True,), driven=(True,))
# The nodes fall between the grid's points, and reach 10 standard deviations of the noise.
NODES = Quadrature(spacing=np.array([[0.7], [1.3]]), reach=np.array([[58], [31]]))

# Single precision rounds costs below 10 by up to 5e-7, a few times in each of the six steps.
ROUNDING = 1e-5

compiled_interpolate = jax.jit(interpolate, static_argnames="wraps")


def grid_task(terminal, running=0 * X, drift=0 * X, **changes):
    """Return the sweep's input for a task on X, whose box is closed and whose offsets are 0."""
    grid = GridTask(
        terminal=terminal,
        steps=StepTables(running * DT, (np.arange(len(X)) + drift * DT / SPACING)[None]),
        stop_fractions=None,
        later_offsets=np.zeros(STEPS),
        move_cost=np.array([CONTROL_WEIGHT * SPACING**2 / (2 * DT)]),
        kicks=NODES,
        beta=BETA,
        open_sides=np.zeros((1, 2), bool),
        exit_penalty=50.0,
        terminal_outside=0.0,
        running_outside=np.zeros(STEPS),
    )
    return on_device(grid._replace(**changes))


def swept(grid, axes=LINE):
    """Return F at each point, and the tables G[0], G[2] and G[4]."""
    return [np.asarray(each) for each in sweep(grid, axes, STEPS, 2)]


def transfer_matrix_value(terminal, running, drift, stop_fractions=0.0, period=None):
    """Return F on X, by multiplying exp(−β·cost) with the dense matrix of one uncontrolled step.

    The noise is four cells wide, so the trapezoid rule is exact for smooth costs.
    """
    jumps = X - (X + drift * DT)[:, None]
    if period:
        jumps = (jumps + period / 2) % period - period / 2
    matrix = SPACING * np.exp(-(jumps**2) / (2 * SIGMA**2)) / (SIGMA * np.sqrt(2 * np.pi))
    weight = np.exp(-BETA * terminal)
    for _ in range(STEPS):
        weight = stop_fractions * np.exp(-BETA * terminal) + (1 - stop_fractions) * weight
        weight = np.exp(-BETA * running * DT) * (matrix @ weight)
    return -np.log(weight) / BETA


@pytest.mark.parametrize(
    ("polynomial", "margin"),
    [
        (lambda x, y: x**2 - 2 * x * y - y**2 / 2 + 3 * x, 0),
        # A cubic needs a point beyond each end of a cell, which the outermost cells lack.
        (lambda x, y: ((x + 1) ** 3 - (y + 2) ** 3 + x * y**2) / 10, 1),
    ],
    ids=["quadratic", "cubic"],
)
def test_interpolation_is_exact_for_polynomials(polynomial, margin):
    indices = np.random.default_rng(0).uniform(margin, 7 - margin, (2, 200))
    found = compiled_interpolate(polynomial(*np.indices((8, 8), float)), indices, (False, False))
    # The values reach 90, which single precision rounds by 4e-6. Linear interpolation is 0.1 off.
    np.testing.assert_allclose(found, polynomial(*indices), atol=5e-5)


def test_interpolation_is_exact_across_a_periodic_seam_and_in_any_period():
    def parabola(index):  # Its kink lies opposite the seam.
        return ((index + 7.7) % 16 - 8) ** 2

    indices = np.linspace(-3, 3, 50) + 16 * np.array([[-2], [0], [1]])
    found = compiled_interpolate(parabola(np.arange(16)), indices[None], (True,))
    # Single precision rounds an index by up to 2e-6, and the slope reaches 7.
    np.testing.assert_allclose(found, parabola(indices), atol=5e-5)


def test_interpolation_neither_overshoots_at_a_jump_nor_extrapolates():
    indices = np.linspace(-2, 9, 89)
    table = np.array([0, 0, 0, 0, 1, 1, 1, 1.0])
    found = compiled_interpolate(table, indices[None], (False,))
    # Without its limiter, the cubic would dip to −0.06. The indices are exact in binary.
    np.testing.assert_array_equal(found, np.clip(indices - 3, 0, 1))


@pytest.mark.parametrize("beta", [BETA, 1e3])
def test_free_diffusion_to_a_quadratic_cost_gives_the_gaussian_integral(beta):
    def exact(time_left):
        factor = 1 + 3 * time_left / CONTROL_WEIGHT
        return 1.5 * X**2 / factor + np.log(factor) / (2 * beta)

    # At the larger β, exp(−β·cost) underflows, and the noise is a quarter of a cell wide.
    nodes = NODES if beta == BETA else Quadrature(np.full((2, 1), 0.1), np.full((2, 1), 200))
    value, tables = swept(grid_task(1.5 * X**2, beta=beta, kicks=nodes))
    np.testing.assert_allclose(value[CENTRE], exact(STEPS * DT)[CENTRE], atol=ROUNDING)
    for table, k in zip(tables, (0, 2, 4), strict=True):
        np.testing.assert_allclose(table[CENTRE], exact((STEPS - k) * DT)[CENTRE], atol=ROUNDING)


def test_the_policy_sweep_follows_riccatis_recursion():
    grid = grid_task(terminal=1.5 * X**2, running=0.4 * X**2, drift=-0.5 * X)
    tables = np.asarray(policy_sweep(grid, on_device(NODES), np.float32(HUGE), LINE, STEPS, 1))
    curvature, constant = 3.0, 0.0
    for k in reversed(range(STEPS)):
        constant += curvature * SIGMA**2 / 2  # The path integral's constant is 0.01 lower.
        curvature /= 1 + curvature * DT / CONTROL_WEIGHT
        expected = curvature * X[CENTRE] ** 2 / 2 + constant
        np.testing.assert_allclose(tables[k, CENTRE], expected, atol=ROUNDING)
        curvature = curvature * (1 - 0.5 * DT) ** 2 + 0.8 * DT


# Where the curvature changes sign, the limiter leaves an error of up to h³·J‴/8 in each step.
# That is 1.6e-5·J‴, and J‴ stays below about 10 in the tasks below.
INTERPOLATION = 2e-4


def test_the_sweep_equals_a_dense_transfer_matrix_in_a_double_well():
    fields = (X - 1) ** 2, 0.5 + np.sin(X) / 2, 2 * np.tanh(2 * X) - 2 * X
    value, _ = swept(grid_task(*fields))
    expected = transfer_matrix_value(*fields)
    np.testing.assert_allclose(value[CENTRE], expected[CENTRE], atol=INTERPOLATION)


def test_the_sweep_equals_a_dense_transfer_matrix_all_around_a_ring():
    period = len(X) * SPACING
    angle = 2 * np.pi * X / period
    fields = 1 + np.cos(angle - 0.5), 1 + np.sin(2 * angle), 2 + np.sin(angle)
    value, _ = swept(grid_task(*fields), RING)
    expected = transfer_matrix_value(*fields, period=period)
    np.testing.assert_allclose(value, expected, atol=INTERPOLATION)


def test_a_path_that_stops_earns_no_later_running_reward():
    terminal, running, fractions = 0.2 * (X - 1) ** 2, np.full_like(X, -0.8), np.clip(X * 8, 0, 1)
    # The sweep takes q relative to its minimum of −0.8. With nodes on the grid's points and no
    # drift, nothing is interpolated, and the two sums have the same terms.
    grid = grid_task(
        terminal,
        stop_fractions=fractions,
        later_offsets=-0.8 * DT * np.arange(STEPS)[::-1],
        kicks=Quadrature(np.ones((2, 1)), np.full((2, 1), 40)),
    )
    value = swept(grid)[0] - 0.8 * DT * STEPS
    expected = transfer_matrix_value(terminal, running, 0 * X, fractions)
    np.testing.assert_allclose(value[CENTRE], expected[CENTRE], atol=ROUNDING)


@pytest.mark.parametrize("side", [0, 1])
def test_opening_a_side_only_lowers_f_and_does_so_near_that_side(side):
    fields = np.full_like(X, 2.0), 0 * X, X / 2  # The drift points outwards, and outside Ψ is 0.
    closed, _ = swept(grid_task(*fields))
    opened, _ = swept(grid_task(*fields, open_sides=np.array([[side == 0, side == 1]])))
    saving = (closed - opened)[:: -1 if side else 1]  # It begins at the open side.
    assert saving.min() > -ROUNDING
    assert saving[0] > 2  # The path leaves at once, and saves the exit penalty and all of Ψ.
    assert np.abs(saving[-40:]).max() < ROUNDING  # Crossing the box would cost more than 2.
