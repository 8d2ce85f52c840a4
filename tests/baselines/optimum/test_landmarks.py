"""Wells that are too narrow to be found by chance, but that the task's parts declare."""

import numpy as np
import pytest
from scipy.special import logsumexp

from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.methods.blocks.splitting import split
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.settings import DEFAULTS
from apic_gym import Bumps, GaussianMixture, MeasuredLandscape, Target, Task
from bound import lower_bound
from transfer import Line

BOWL = Target(0, 0.5)
NUMBERS = {"diffusion": 0.01, "horizon": 1.0, "dt": 0.05}


def prize(centre, radius, particles=1, **changes):
    start, well = np.zeros((particles, len(centre))), Bumps([centre], -10, radius)
    return Task(terminal_cost=BOWL + well, start=start, **NUMBERS | changes)


def exact(centre, radius):
    """Without V or q, F is one integral. It has two variables: along the way, and across it."""
    far, beta = np.linalg.norm(centre), 1 / (2 * NUMBERS["diffusion"])
    along, across = np.linspace(-1, far + 1, 8001)[:, None], np.arange(0.5, 1000) / 1000
    free = (len(centre) - 2) * np.log(across) - beta * (along**2 + across**2) / 2
    well = -10 * np.maximum(1 - ((along - far) ** 2 + across**2) / radius**2, 0) ** 3
    return (logsumexp(free) - logsumexp(free - beta * ((along**2 + across**2) / 2 + well))) / beta


@pytest.mark.parametrize("seed", range(20))
def test_no_draw_of_the_probes_hides_a_well(seed):
    problem = Problem(Model(prize([1, 1], 0.2)), np.random.default_rng(seed))
    with pytest.raises(ValueError, match="needs linear dynamics"):
        solve(problem, "closed-form")
    assert split(problem.model, problem.probes, problem.rng, DEFAULTS.blocks) is None


@pytest.mark.parametrize(
    ("centre", "radius", "particles", "method"),
    [
        ([1, 1], 0.2, 1, "grid"),
        ([1, 1], 0.2, 3, "grid, on 3 independent blocks"),
        ([1, 1, 1, 1, 1], 0.05, 1, "guided sampling"),
    ],
)
@pytest.mark.slow
def test_a_narrow_well_sets_the_optimum(centre, radius, particles, method):
    best = lower_bound(prize(centre, radius, particles))
    assert (best.reliable, best.method) == (True, method)
    assert best.value == pytest.approx(particles * exact(centre, radius), rel=2e-3)


@pytest.mark.slow
def test_a_well_that_is_not_worth_the_trip_changes_nothing():
    best = lower_bound(prize([30, 1], 0.2))
    assert best.reliable
    assert best.value == pytest.approx(2 * 0.01 * np.log(2), rel=5e-3)


@pytest.mark.slow
def test_a_narrow_well_in_the_running_cost_is_visited():
    line = Line(
        terminal=lambda x, xp: x**2 / 2,
        running=lambda x, xp: -20 * xp.maximum(1 - (x - 1.5) ** 2 / 0.05**2, 0) ** 3,
        span=(-1, 2.5),
    )
    task = Task(terminal_cost=BOWL, running_cost=Bumps([[1.5]], -20, 0.05), start=[[0]], **NUMBERS)
    best = lower_bound(task)
    assert best.reliable
    assert best.value == pytest.approx(line.optimum(**NUMBERS, fine=12), rel=2e-3)


def spike():
    heights = np.zeros((301, 301))
    heights[200, 200] = -10
    return MeasuredLandscape(heights, [[-3, 3], [-3, 3]], wall=0)


@pytest.mark.parametrize(
    "well",
    [
        Bumps([[1, 1]], -10, 0.02),
        -2 * GaussianMixture([[1, 1]], 5 * np.sqrt(2e-4 * np.pi), 1e-4),
        pytest.param(spike(), marks=pytest.mark.slow),
    ],
    ids=["bump", "scaled hill", "measured"],
)
def test_without_noise_the_route_ends_in_the_well(well):
    task = Task(terminal_cost=BOWL + well, start=[[0, 0]], **NUMBERS | {"diffusion": 0.0})
    assert lower_bound(task).value == pytest.approx(1 + 1 - 10, rel=1e-3)


def test_a_periodic_landscape_has_its_wells_in_the_periods_around_the_start():
    x = np.arange(0, 365, 5)
    heights = -3 * np.exp(-((x - 100) ** 2) / (2 * 10**2))
    task = Task(
        potential=MeasuredLandscape(heights, [0, 360], True),
        terminal_cost=BOWL,
        start=[[1100]],
        **NUMBERS,
    )
    marks = Model(task).landmarks.potential
    wells = [array[marks.heights < 0] for array in marks]
    np.testing.assert_allclose(
        np.column_stack(wells), [[x, -3, 10] for x in (820, 1180, 1540)], 0.05
    )
