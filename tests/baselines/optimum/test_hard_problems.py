"""The kinds of problem that defeat sampling, against answers found by other means."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import ortho_group

import apic_gym
from apic_baselines import make_policy, rollout
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.methods.sampling import method
from apic_baselines._optimum.methods.sampling.attempt import Attempt
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.settings import DEFAULTS
from bound import lower_bound
from exact import KINDS
from transfer import Line, side_by_side

BARRIER = Line(lambda x, xp: 6 * (x**2 - 1) ** 2, lambda x, xp: 10 * (x - 1) ** 2, start=-1.0)
TWO_ROUTES = Line(terminal=lambda x, xp: 5 * (x**2 - 1) ** 2)
RUGGED = Line(
    lambda x, xp: 0.02 * xp.cos(25 * x) + 0.01 * xp.sin(61 * x + 1),
    lambda x, xp: 5 * (x - 0.5) ** 2,
    start=-0.4,
    span=(-0.8, 0.9),
)
RUNNING = Line(
    lambda x, xp: (x**2 - 1) ** 2,
    lambda x, xp: x**2 / 2,
    lambda x, xp: 3 * xp.exp(-8 * (x + 1) ** 2) + 2 * xp.sin(3 * x) ** 2,
    start=-1.0,
)
FAR_PRIZE = Line(
    lambda x, xp: x**2 / 2, lambda x, xp: -6 * xp.exp(-20 * (x - 2) ** 2), span=(-2, 3.5)
)
TIMES = {"horizon": 1.0, "dt": 0.01}


@pytest.mark.parametrize(
    ("line", "numbers"),
    [
        (BARRIER, {"diffusion": 0.05}),
        (RUGGED, {"diffusion": 5e-4}),
        (RUNNING, {"diffusion": 0.1, "control_weight": 0.5, "friction": 2.0}),
        (FAR_PRIZE, {"diffusion": 0.05}),
    ],
    ids=["high barrier", "rugged at low noise", "running cost", "rare event"],
)
@pytest.mark.slow
def test_one_dimension_matches_the_transfer_matrix(line, numbers):
    best = lower_bound(line.task(**numbers, **TIMES))
    assert best.reliable
    assert best.value == pytest.approx(line.optimum(**numbers, **TIMES), rel=2e-3)


@pytest.mark.slow
def test_all_kinds_combined_in_a_hundred_rotated_dimensions():
    lines, numbers = [BARRIER, TWO_ROUTES, RUNNING, FAR_PRIZE], {"diffusion": 0.1, **TIMES}
    rotation = ortho_group.rvs(100, random_state=0)
    best = lower_bound(side_by_side([(line, 25) for line in lines], rotation, **numbers))
    assert best.reliable
    assert best.value == pytest.approx(25 * sum(line.optimum(**numbers) for line in lines), 2e-3)


def flat(terminal_cost, size, diffusion):
    start = np.zeros((1, size))
    return apic_gym.Task(
        terminal_cost=terminal_cost, start=start, diffusion=diffusion, horizon=1.0, dt=0.05
    )


@pytest.mark.slow
def test_a_ring_of_equally_good_targets_in_the_plane():
    task = flat(lambda x: 5 * (jnp.sum(x**2) - 1) ** 2, 2, diffusion=0.02)
    r = np.linspace(1e-4, 3, 30_000)
    density = np.log(r) - r**2 / (4 * task.diffusion)
    exact = (logsumexp(density) - logsumexp(density - task.beta * 5 * (r**2 - 1) ** 2)) / task.beta
    best = lower_bound(task)
    assert (best.method, best.reliable) == ("grid", True)
    assert best.value == pytest.approx(exact, rel=3e-3)


@pytest.fixture(scope="module")
def six_targets():
    """exp(−β·Ψ) is a sum of Gaussians, so the noise only widens them. Missing one costs 1.3%."""
    centres, variance, diffusion = np.random.default_rng(0).standard_normal((6, 8)), 0.02, 0.05
    centres *= 1.2 / np.linalg.norm(centres, axis=1, keepdims=True)

    def terminal_cost(x):
        exponents = -jnp.sum((x - centres) ** 2, 1) / (2 * variance)
        return -2 * diffusion * jax.nn.logsumexp(exponents)

    wide = variance + 2 * diffusion
    exact = 2 * diffusion * (1.2**2 / (2 * wide) + 4 * np.log(wide / variance) - np.log(6))
    return flat(terminal_cost, 8, diffusion), exact


@pytest.mark.slow
def test_sampling_counts_each_of_several_equally_good_routes(six_targets):
    task, exact = six_targets
    best = lower_bound(task)
    assert (best.method, best.reliable) == ("guided sampling", True)
    assert best.value == pytest.approx(exact, rel=4e-3)


@pytest.mark.slow
def test_attempts_that_each_find_only_some_routes_make_it_unreliable(six_targets, monkeypatch):
    task, exact = six_targets
    model, rng = Model(task), np.random.default_rng(0)
    first, second, *_ = find_routes(model, model.starts(rng, 1), rng, keep=2)[0]
    searches = itertools.cycle([[first], [second]])
    monkeypatch.setattr(Attempt, "_search", lambda _: next(searches))
    monkeypatch.setattr(method, "train_guides", lambda _, runs, *__: [run.guide for run in runs])
    monkeypatch.setattr(Attempt, "_best_simple_guide", lambda _: (0.0, 0.0))
    runs = [solve(Problem(model, rng, share=1e-4), "sampling", DEFAULTS) for _ in range(5)]
    assert not any(found.is_reliable(task) for found in runs)
    # Now and then an uncontrolled path hits a missed target. It then carries most of the weight,
    # and the miss shows in the standard error instead of in this doubt.
    assert np.median([found.doubts[Doubt.MISSED_ROUTES] for found in runs]) > 0.01 * exact


@pytest.mark.slow
def test_a_chain_has_its_exact_optimum_within_the_stated_error():
    """The kinds that take minutes each are solved only by benchmarks/honesty.py."""
    task, exact, _ = KINDS["chain"](0)
    best = lower_bound(task)
    assert (best.method, best.reliable) == ("guided sampling", True)
    assert abs(best.value - exact) < 3 * best.stderr + best.doubt
    assert exact < best.attained


@pytest.mark.slow
def test_a_network_errs_upward_and_by_less_than_reliable_allows():
    """Its stated error covers the truth for only some seeds, as docs/optimum.md says."""
    task, exact, _ = KINDS["network"](0)
    best = lower_bound(task)
    assert (best.method, best.reliable) == ("guided sampling", True)
    assert -3 * best.stderr < best.value - exact < 0.01 * exact
    assert exact < best.attained


@pytest.mark.slow
def test_a_cluster_counts_both_of_its_mirrored_routes():
    best = lower_bound("cluster-swap")
    assert best.reliable and best.value < best.attained < 1.03 * best.value
    ends = rollout(make_policy("guide", "cluster-swap"), "cluster-swap", 64).positions[:, -1]
    radii = np.linalg.norm(ends - ends.mean(1, keepdims=True), axis=-1)
    assert np.mean(radii.argmin(1) == 0) > 0.9
    assert 0.25 < np.mean(ends[:, 6, 1] > 0) < 0.75
