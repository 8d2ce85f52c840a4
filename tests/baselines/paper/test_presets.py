"""The presets have the paper's parameters, and the controllers can play them."""

import itertools
import os

import jax
import numpy as np
import pytest

from apic_baselines import POLICIES, make_policy, rollout
from apic_gym import PRESETS, Bumps, Force, GaussianMixture, Springs, load_task
from apic_gym._core.terms import terms


def part(task, kind):
    (found,) = (each for _, each in terms(task.potential) if isinstance(each, kind))
    return found


@pytest.mark.parametrize(
    ("name", "diffusion", "stiffness"),
    [
        ("soft-network", 1e-4, 1e-4),
        ("noisy-network", 0.01, 0.1),
        ("flat-soft", 0.01, 1e-4),
        ("flat-stiff", 0.01, 1.0),
    ],
)
def test_the_networks_of_five_are_the_papers(name, diffusion, stiffness):
    task = load_task(name)
    springs, start = part(task, Springs), task.start
    assert (task.shape, task.diffusion, task.dt) == ((5, 2), diffusion, 0.01)
    assert (springs.stiffness, springs.rest_length) == (stiffness, 0.2)
    assert start.side == 0.05 and np.all(start.centre == -0.4)


@pytest.mark.parametrize("name", ["soft-network", "noisy-network", "barrier", "ridges"])
def test_the_wells_are_the_papers_and_the_default_tasks(name):
    wells = part(load_task(name), GaussianMixture)
    assert (wells.centres.shape, wells.amplitude, wells.variance) == ((20, 2), -0.01, 0.1)
    assert np.array_equal(wells.centres, part(load_task("default"), GaussianMixture).centres)


def test_the_hills_and_valleys_are_the_papers():
    task = load_task("hills-valleys")
    bumps = part(task, Bumps)
    assert (task.diffusion, task.control_weight, task.horizon, task.dt) == (5e-4, 1, 3, 0.01)
    assert (bumps.centres.shape, bumps.radius) == ((80, 2), 0.04)
    assert 0.39 < np.abs(bumps.centres).max() < 0.4 and 0.009 < np.abs(bumps.height).max() < 0.01


def test_each_particle_of_the_large_network_heads_for_its_radial_place():
    task = load_task("gather-spread")
    springs, ((_, target),) = part(task, Springs), terms(task.terminal_cost)
    assert (task.shape, task.diffusion) == ((30, 2), 0) and 2.9 < np.abs(task.start).max() < 3
    assert (springs.stiffness, springs.rest_length) == (0.1, 0.2)
    places = 4 * task.start / np.linalg.norm(task.start, axis=1, keepdims=True)
    np.testing.assert_allclose(target.position, places, atol=1e-4)


def test_the_barrier_and_the_ridges_are_the_papers():
    barrier, ridges = load_task("barrier"), load_task("ridges")
    assert barrier.start.tolist() == [[0.1, -0.3]]
    assert barrier.running_cost(barrier.start) == pytest.approx(
        2 * barrier.potential(barrier.start)
    )
    assert (ridges.diffusion, ridges.control_weight, ridges.horizon) == (1e-4, 1e-5, 5)
    assert (ridges.shape, ridges.dt) == ((5, 2), 0.01)


@pytest.fixture
def quick_compiling():
    """Turn off most XLA optimisations, since compiling dominates the time of a four-step task."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pairs():
    """Return the (preset, controller) pairs to test.

    Each pair compiles anew, so each preset gets only one controller, in rotation. Set
    APIC_ALL_PAIRS=1 to test every pair.
    """
    active = [policy for policy in POLICIES if policy != "zero"]
    # Skip tasks with undriven coordinates, on which four steps of control have too little effect.
    presets = [name for name in PRESETS if load_task(name).driven is None]
    presets = [name for name in presets if isinstance(load_task(name).actuator, Force)]
    if os.environ.get("APIC_ALL_PAIRS"):
        return list(itertools.product(presets, active))
    # These two need the optimum, which takes a minute even on four steps.
    active = [policy for policy in active if policy not in ("guide", "optimal")]
    return list(zip(presets, itertools.cycle(active)))


def inward(k, x):
    return -0.1 * x


@pytest.mark.parametrize(("name", "policy"), pairs())
@pytest.mark.slow
def test_a_controller_does_better_than_none_over_a_few_steps(name, policy, quick_compiling):
    task = load_task(name)
    task = task.replace(horizon=4 * task.dt)
    steered = make_policy(policy, task, **({"guide": inward} if policy == "apic" else {}))
    assert rollout(steered, task).costs[0] < rollout(make_policy("zero", task), task).costs[0]
