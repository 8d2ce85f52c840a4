"""Rare events, against the transfer matrix of the same steps."""

import numpy as np
import pytest
from scipy.stats import norm

import apic_gym as ag
from apic_baselines import hitting_probability, transition_paths

ESCAPE = ag.Task(
    potential=ag.HarmonicTrap(2.0),
    stop=ag.HalfSpace([1.0], 1.6),
    start=[[0.0]],
    diffusion=0.1,
    horizon=1.0,
    dt=0.04,
)


def arrivals(low=-2.0, start=0.0, high=1.6):
    """Return the probability of first ending a step above `high`, for each step."""
    edges = np.linspace(low, high, 1501)
    x, sigma = (edges[1:] + edges[:-1]) / 2, np.sqrt(2 * 0.1 * 0.04)
    step = norm.pdf(x[:, None], 0.92 * x, sigma) * (x[1] - x[0])
    mass, found = (
        norm.pdf(x, 0.92 * start, sigma) * (x[1] - x[0]),
        [norm.sf(high, 0.92 * start, sigma)],
    )
    for _ in range(24):
        found.append(mass @ norm.sf(high, 0.92 * x, sigma))
        mass = step @ mass
    return np.array(found)


@pytest.mark.slow
def test_a_probability_of_one_in_a_trillion_comes_out_within_a_percent():
    found, truth = hitting_probability(ESCAPE), arrivals().sum()
    assert truth < 1e-11 and found.reliable
    assert abs(found.value - truth) <= min(found.error, 0.01 * truth)


@pytest.mark.slow
def test_the_weighted_paths_arrive_when_the_uncontrolled_ones_do():
    paths, truth = transition_paths(ESCAPE, 4096), arrivals() / arrivals().sum()
    assert paths.effective_sample_size == pytest.approx(1 / np.sum(paths.weights**2))
    assert paths.effective_sample_size > 400
    assert (paths.positions[paths.weights > 0, -1] >= 1.6).all()
    steps = np.arange(1, 26)
    spread = np.sqrt(truth @ steps**2 - (truth @ steps) ** 2) / paths.effective_sample_size**0.5
    assert paths.weights @ paths.lengths == pytest.approx(truth @ steps, abs=4 * spread)


@pytest.mark.slow
def test_a_target_counts_only_the_paths_that_stop_in_it():
    task = ESCAPE.replace(stop=ag.Ball([0.4], 0.6, outside=True), start=[[0.3]])
    found = hitting_probability(task, target=ag.HalfSpace([1.0], 0.9))
    assert found.reliable and abs(found.value - arrivals(-0.2, 0.3, 1.0).sum()) <= found.error


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"stop": None}, "has no stop"), ({"diffusion": 0.0}, "without noise")],
)
def test_a_task_without_an_event_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        hitting_probability(ESCAPE.replace(**changes))
