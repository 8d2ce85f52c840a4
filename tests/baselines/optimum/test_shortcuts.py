"""Tasks on which a shortcut, or a comparison in absolute terms, would give a wrong optimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import apic_gym as ag
from apic_baselines import evaluate, make_policy
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.methods.blocks.splitting import split
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.settings import DEFAULTS
from bound import lower_bound
from transfer import Line

NUMBERS = {"diffusion": 0.1, "horizon": 1.0, "dt": 0.05}
BETA = 5.0
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def bump(r2, radius, xp=np):
    return xp.maximum(1 - r2 / radius**2, 0) ** 3


def assert_reliably(best, value):
    assert best.reliable
    assert best.value == pytest.approx(value, rel=3e-3)


def problem_of(task, seed=0):
    return Problem(Model(task), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(8))
def test_a_narrow_well_for_one_particle_sets_its_block_apart(seed):
    well = ag.Only(ag.Bumps([[-0.9, 0.5]], -5, 0.04), particles=[2])
    task = ag.Task(terminal_cost=ag.Target([0, 1], 1) + well, start=np.zeros((3, 2)), **NUMBERS)
    problem = problem_of(task, seed)
    blocks = split(problem.model, problem.probes, problem.rng, DEFAULTS.blocks).blocks
    assert sorted(len(block.axes) for block in blocks) == [1, 2]  # The copies of each block.


@pytest.mark.slow
def test_only_the_particle_that_feels_a_well_gains_from_it():
    well = ag.Only(ag.Bumps([[-1.1]], -5, 0.04), particles=[0])
    task = ag.Task(terminal_cost=ag.Target(0.5, 1) + well, start=np.zeros((3, 1)), **NUMBERS)
    plain = Line(terminal=lambda x, xp: (x - 0.5) ** 2)
    deep = Line(terminal=lambda x, xp: (x - 0.5) ** 2 - 5 * bump((x + 1.1) ** 2, 0.04))
    one_step = {"diffusion": 0.1, "horizon": 1.0, "dt": 1.0, "fine": 300, "reach": 5}
    assert_reliably(lower_bound(task), 2 * plain.optimum(**one_step) + deep.optimum(**one_step))


def brief_well(radius):
    """A hill in the first step, and a shallower well in the step at t = 0.6."""
    times, factors = [0, 0.01, 0.56, 0.6, 0.64], [150, 0, 0, -100, 0]
    well = ag.Scheduled(ag.Bumps([[0.8, -0.5]], 1, radius), times, factors)
    return ag.Task(running_cost=ag.Constant(2) + well, start=[[0, 0]], **NUMBERS)


def test_the_search_visits_a_well_while_it_is_open():
    model = Model(brief_well(0.03))
    ((best,),) = find_routes(model, np.zeros((1, 2)), np.random.default_rng(0))
    assert best.cost == pytest.approx(2 - 5 + 0.89 / (2 * 0.6), abs=0.01)


@pytest.mark.slow
def test_a_hill_at_one_time_does_not_hide_a_well_at_another():
    radii = (np.arange(2000) + 0.5) * 0.03 / 2000
    area = np.sum(2 * np.pi * radii * np.expm1(BETA * 5 * bump(radii**2, 0.03))) * 0.03 / 2000
    density = np.prod(norm.pdf([0.8, -0.5], scale=np.sqrt(2 * 0.1 * 0.6)))
    assert_reliably(lower_bound(brief_well(0.03)), 2 - np.log1p(area * density) / BETA)


def test_a_moving_well_is_declared_all_along_its_track():
    well = ag.Scheduled(ag.Bumps([[0.0, 1.0]], -3, 0.1), [0, 1], shifts=[[-1, 0], [1, 0]])
    points, heights, widths = well.landmarks(np.zeros(2))
    assert set(heights) == {-3} and np.ptp(points[:, 0]) == 2
    assert np.diff(np.sort(points[:, 0])).max() <= widths.min()


@pytest.mark.parametrize("step", [1, 17, 39])
def test_a_cost_in_a_single_step_rules_out_the_closed_form(step):
    def running(x, t):
        return jnp.where(
            abs(t - step / 40) < 0.01, -160 * bump(jnp.sum((x + 1.2) ** 2), 0.5, jnp), 0
        )

    numbers = NUMBERS | {"dt": 1 / 40}
    task = ag.Task(running_cost=running, terminal_cost=ag.Target(0, 1), start=[[0]], **numbers)
    for seed in range(4):
        with pytest.raises(ValueError, match="needs linear dynamics"):
            solve(problem_of(task, seed), "closed-form")


@pytest.mark.parametrize(("dt", "steps"), [(0.02, 5), (0.01, 10), (0.03, 9), (3e-13, 7)])
def test_the_optimum_and_the_env_charge_the_same_steps(dt, steps):
    def running(x, t):
        return jnp.where(t < float(f"{steps * dt:.6g}"), 1 / dt, 0) + 0 * x.sum()

    task = ag.Task(running_cost=running, start=[[0]], diffusion=0.1 / dt, horizon=20 * dt, dt=dt)
    assert lower_bound(task).value == pytest.approx(steps, rel=1e-4)
    assert evaluate(make_policy("zero", task), task, 2).mean == pytest.approx(steps, rel=1e-4)


@pytest.mark.slow
def test_a_region_that_the_seam_cuts_to_a_strip_is_found():
    """Without forces, the chain on the circle is a convolution, which Fourier's transform does."""
    width, points = 0.004, 50_000
    task = ag.Task(
        space=ag.Periodic([[0, 2]]),
        stop=ag.HalfSpace([-1], -width),
        running_cost=ag.Constant(8),
        start=[[1]],
        **NUMBERS | {"horizon": 0.5},
    )
    x, z = (np.arange(points) + 0.5) * 2 / points, np.ones(points)
    spread = np.exp(-0.1 * 0.05 * (np.pi * np.arange(points // 2 + 1)) ** 2)
    for _ in range(10):
        z = np.exp(-BETA * 8 * 0.05) * np.fft.irfft(spread * np.fft.rfft(np.where(x < width, 1, z)))
    assert_reliably(lower_bound(task), -np.log(z[points // 2]) / BETA)


@pytest.mark.slow
def test_starts_far_from_the_origin_are_told_apart():
    far, numbers = 4096.0, {"diffusion": 0.02, "horizon": 1.0, "dt": 0.04}
    task = ag.Task(
        potential=ag.GaussianMixture([[far + 0.125]], 0.002, 0.01),
        terminal_cost=ag.Target(far + 0.25, 4),
        start=[[far], [far + 0.03125]],
        **numbers,
    )

    def hill(x, xp):
        return 0.002 / np.sqrt(2 * np.pi * 0.01) * np.exp(-((x - 0.125) ** 2) / 0.02)

    lines = (Line(hill, lambda x, xp: 4 * (x - 0.25) ** 2, start=x) for x in (0, 0.03125))
    assert_reliably(lower_bound(task), sum(line.optimum(**numbers) for line in lines))


@pytest.mark.parametrize("diffusion", [2.0, 40.0])
@pytest.mark.slow
def test_a_kick_may_go_round_a_circle_more_than_once(diffusion):
    task = ag.Task(
        space=ag.Periodic([[0, 1]]),
        terminal_cost=ag.Target(0.4, 12),
        start=[[0]],
        diffusion=diffusion,
        horizon=0.1,
        dt=0.1,
    )
    x = np.linspace(-20, 20, 400_001)
    free, costs = -(x**2) / (0.4 * diffusion), 12 * ((x + 0.1) % 1 - 0.5) ** 2
    exact = 2 * diffusion * (logsumexp(free) - logsumexp(free - costs / (2 * diffusion)))
    assert_reliably(lower_bound(task), exact)


def wall(height):
    def terminal(x):
        return jnp.where(x[0, 0] >= 0.8, 0.0, height)

    numbers = {"diffusion": 0.4, "horizon": 0.2, "dt": 0.04, "max_control": 100}
    return ag.Task(terminal_cost=terminal, start=[[0]], **numbers)


def least_expected_cost(height):
    """Bellman's recursion for `wall`, over all moves between the points of a fine line."""
    x = np.linspace(-2, 3, 2001)
    gaps, sigma = x - x[:, None], np.sqrt(2 * 0.4 * 0.04)
    noise = norm.pdf(gaps, scale=sigma)
    onward = height * norm.cdf(0.8, x, sigma)
    for _ in range(5):
        cost = np.min(gaps**2 / (2 * 0.04) + onward, 1)
        onward = noise @ cost / noise.sum(1)
    return cost[800]


@pytest.mark.slow
def test_the_best_policy_keeps_its_distance_from_a_cliff():
    task, possible = wall(40.0), least_expected_cost(40.0)
    best = lower_bound(task)
    assert_reliably(best, -0.8 * np.log(norm.sf(0.8, scale=0.4)))
    assert best.attained == pytest.approx(possible, rel=0.02)
    assert (
        evaluate(make_policy("guide", task), task, 2048).regret.high < 1.1 * possible / best.value
    )


@pytest.mark.slow
def test_an_infinite_cost_has_its_bound_and_says_what_that_means():
    with pytest.warns(RuntimeWarning, match="expected cost is infinite"):
        best = lower_bound(wall(jnp.inf))
    assert_reliably(best, -0.8 * np.log(norm.sf(0.8, scale=0.4)))
