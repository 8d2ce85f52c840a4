"""A task on a single grid, against answers that are known without the grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
import sheared
from apic_baselines._optimum.methods.grid.lattice import Lattice
from apic_baselines._optimum.methods.grid.settings import GridSettings
from apic_baselines._optimum.model import Model
from transfer import Line

NUMBERS = {"diffusion": 0.2, "horizon": 0.6, "dt": 0.1, "control_weight": 0.7}
# In one dimension, with a quadratic Ψ, and a narrow well in q that lies between the grid's points.
WELL = apic_gym.Task(
    running_cost=apic_gym.Bumps([[0.525]], -2.0, 0.002),
    terminal_cost=apic_gym.Target([1.0], 1.5),
    start=[[0.0]],
    **NUMBERS,
)


def lattice_of(task, low=-3.0, high=3.0, points=121, budget=4.0):
    model = Model(task)
    box = np.outer([low, high], np.ones(model.size))
    return Lattice(model, box, points, GridSettings(), np.reshape(task.start, (1, -1)), budget)


def with_well(height, width, centre=0.525):
    return WELL.replace(running_cost=apic_gym.Bumps([[centre]], height, width))


def gaussian_value(x):
    """Return F for free diffusion from x to Ψ = 1.5·(x − 1)², under NUMBERS."""
    factor = 1 + 3 * 0.6 / 0.7
    return 1.5 * (x - 1) ** 2 / factor + 0.7 * 0.2 * np.log(factor)


def test_f_is_the_gaussian_integral_between_the_grids_points_too():
    x = np.array([-1.013, 0.0, 0.777])
    # Interpolation is exact for a quadratic, which leaves rounding in single precision.
    found = lattice_of(with_well(0.0, 0.002)).value_at(x[:, None])
    np.testing.assert_allclose(found, gaussian_value(x), atol=1e-5)


def test_f_is_exact_with_shear_uneven_mobility_an_undriven_axis_and_a_changing_flow():
    gusts = apic_gym.Scheduled(apic_gym.UniformFlow([1.0, -2.0]), [0, 1], factors=[0, 1])
    task = sheared.TASK.replace(
        mobility=[0.5, 3.0], driven=[False, True], flow=sheared.TASK.flow + gusts
    )
    expected, _ = sheared.exact(task, lambda t: np.array([1.0, -2.0]) * t)
    # The cost-to-go is quadratic except near the box's sides. The grid aims for 0.1% in general.
    found = lattice_of(task, -6.0, 6.0, points=48).value
    assert found == pytest.approx(expected, rel=1e-4)


def test_f_matches_a_transfer_matrix_in_a_double_well_and_ignores_a_large_offset():
    line = Line(
        potential=lambda x, xp: (x**2 - 1) ** 2 / 4,
        terminal=lambda x, xp: (x - 1) ** 2,
        running=lambda x, xp: xp.sin(x) - 100,
        start=-1.0,
    )
    # The limiter errs by up to h³·J‴/8 in a step, which is 2e-5·J‴ for h = 0.05. F is near −60.
    found = lattice_of(line.task(**NUMBERS)).value
    assert found == pytest.approx(line.optimum(**NUMBERS), abs=2e-4)


def test_the_guides_tables_give_the_optimal_linear_feedback_at_each_stored_step():
    guide = dataclasses.replace(lattice_of(with_well(0.0, 0.002)), stride=2).guide
    x = guide.corner + guide.spacing * np.arange(121)
    controls = -np.gradient(guide.values[guide.rows], x, axis=1)
    time_left = 0.6 - np.array([0, 0, 0.2, 0.2, 0.4, 0.4])[:, None]
    expected = -3 * (x - 1) / (0.7 + 3 * time_left)
    # A central difference is exact for a quadratic, and multiplies the rounding by 1/h = 20.
    np.testing.assert_allclose(controls[:, 50:90], expected[:, 50:90], atol=1e-4)


def test_a_small_box_brackets_f_between_its_values_with_open_and_with_closed_sides():
    task, both_sides = with_well(0.0, 0.002), np.ones((1, 2), bool)
    small = lattice_of(task, high=0.5)  # The target lies outside.
    assert small.value_with_open_sides(both_sides) < gaussian_value(0.0) < small.value
    # No path goes towards the low side, so opening it changes F only by rounding.
    assert small.leak(np.array([[True, False]])) < 1e-5
    assert lattice_of(task, -3.0, 5.0).leak(both_sides) < 1e-5


def test_the_floor_includes_a_declared_well_that_lies_between_the_points():
    lattice = lattice_of(WELL)
    assert lattice.fields.running.min() > -1e-6  # The nearest points are 12 widths away.
    assert lattice.floor == pytest.approx(-2.0 * 0.6, abs=1e-6)  # Ψ is 0 at a grid point.


def test_a_well_counts_as_missed_only_if_it_is_narrower_than_the_spacing_and_in_the_box():
    lattice = lattice_of(WELL)
    assert lattice.missed_saving(121) == pytest.approx(2.0 * 0.6)  # Its depth, all the time.
    assert lattice.missed_saving(8001) == 0
    assert lattice_of(with_well(-2.0, 0.002, centre=3.5)).missed_saving(121) == 0


@pytest.mark.parametrize(("points", "is_resolved"), [(121, False), (1921, True)])
def test_ripples_are_resolved_only_with_several_points_in_a_wavelength(points, is_resolved):
    # The wavelength is 0.06, and the spacings are 0.05 and 0.003.
    task = WELL.replace(running_cost=_ripples)
    assert lattice_of(task, points=points).resolves_fields == is_resolved


def _ripples(x):
    return jnp.sin(100 * x).sum()


def test_the_cells_in_a_stopping_region_add_up_to_its_length():
    lattice = lattice_of(WELL.replace(stop=lambda x: (x[0, 0] > 0.512) & (x[0, 0] < 1.289)))
    # Each of the two border cells is measured to half of a 64th. Whole cells would be 0.027 off.
    length = lattice.stop_fractions.sum() * lattice.spacing[0]
    assert length == pytest.approx(1.289 - 0.512, abs=0.05 / 64)


def test_a_periodic_axis_does_not_repeat_its_end_point():
    task = WELL.replace(space=apic_gym.Periodic([(-3, 3)]))
    positions = lattice_of(task, points=4).positions
    np.testing.assert_array_equal(positions.ravel(), [-3, -1.5, 0, 1.5])
