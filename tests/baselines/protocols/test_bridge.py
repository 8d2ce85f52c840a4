"""Schrödinger bridges, against the closed form for Gaussians and against optimal transport."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import apic_baselines as ab
import apic_gym as ag
from apic_gym._files import schema


def flat(diffusion, dimension=1, **changes):
    start = ag.GaussianStart([-1.0] * dimension, 0.5)
    arguments = {"start": start, "horizon": 1.0, "dt": 0.01, "max_control": 100.0}
    return ag.Task(terminal_cost=ag.Target(), diffusion=diffusion, **arguments | changes)


def gaussian_bridge(diffusion):
    """Return the cost, and Ψ's slope and curvature at 1, from N(−1, 0.5²) to N(1, 0.3²)."""
    noise = 2 * diffusion
    covariance = (np.sqrt(noise**2 + 4 * 0.25 * 0.09) - noise) / 2
    remaining = 0.09 - covariance**2 / 0.25  # The variance of the end, given the start.
    cost = (4 + 0.25 + 0.09 - 2 * covariance) / 2 + noise / 2 * (np.log(noise / remaining) - 1)
    return cost, -2, noise / remaining - 1


@pytest.mark.parametrize(
    ("diffusion", "dimension"),
    [(1.0, 1), (0.05, 1), (0.003, 1), (0.3, 2), pytest.param(0.3, 3, marks=pytest.mark.slow)],
)
def test_the_terminal_cost_is_the_gaussian_closed_form(diffusion, dimension):
    task = ab.bridge(flat(diffusion, dimension), ag.GaussianStart([1.0] * dimension, 0.3))
    _, slope, curvature = gaussian_bridge(diffusion)
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (12, dimension))
    expected = np.sum(slope * offsets + curvature * (offsets**2 - 0.09) / 2, 1)
    found = [task.terminal_cost(np.float32(1 + each[None])) for each in offsets]
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_the_cost_tends_to_that_of_optimal_transport():
    transport, costs = (4 + 0.2**2) / 2, []
    for diffusion in 0.5, 0.05, 0.005:
        task = ab.bridge(flat(diffusion), ag.GaussianStart([1.0], 0.3))
        costs.append(ab.optimal_cost(task, exact=False).value)
        assert costs[-1] == pytest.approx(gaussian_bridge(diffusion)[0], rel=3e-3)
    assert costs[0] > 1.3 * transport
    assert costs[-1] == pytest.approx(transport, rel=3e-3)
    x = ab.rollout(ab.make_policy("guide", task), task, 256).positions[..., 0, 0]
    assert np.std(x[:, -1] - (1 + 0.6 * (x[:, 0] + 1))) < 0.1  # Paths follow the monotone map.


@pytest.mark.slow
def test_paths_over_a_barrier_end_with_a_density_of_two_peaks():
    def density(x):
        return jnp.sum(
            0.7 * jnp.exp(-((x - 1) ** 2) / 0.18) + 0.3 * jnp.exp(-((x + 1) ** 2) / 0.18)
        )

    def cumulative(x):
        return 0.7 * stats.norm.cdf(x, 1, 0.3) + 0.3 * stats.norm.cdf(x, -1, 0.3)

    task = ab.bridge(flat(0.5, potential=ag.DoubleWell(3.0), start=[[-1.0]], dt=0.002), density)
    task = ag.load_task(schema.to_data(task))  # It is an ordinary task, which a file can hold.
    ends = ab.rollout(ab.make_policy("guide", task), task, 4000).positions[:, -1, 0, 0]
    assert stats.kstest(ends, cumulative).pvalue > 1e-3


@pytest.mark.parametrize("dt", [0.01, 0.002])
def test_a_tail_on_a_steep_wall_does_not_attract_the_paths(dt):
    """The optimal ends come from a dense matrix, which shares no code with the bridge."""
    task = ab.bridge(flat(0.5, potential=ag.DoubleWell(3.0), dt=dt), ag.GaussianStart([1.0], 0.4))
    x = np.linspace(-3.5, 3.5, 501)
    step = stats.norm.pdf(x, (x - 12 * dt * x * (x**2 - 1))[:, None], np.sqrt(dt)) * (x[1] - x[0])
    costs = np.asarray(jax.vmap(task.terminal_cost)(x[:, None, None]), float)
    paths = np.linalg.matrix_power(step, task.n_steps) * np.exp(task.beta * (costs.min() - costs))
    ends = stats.norm.pdf(x, -1, 0.5) / paths.sum(1) @ paths
    mean = np.average(x, weights=ends)
    width = np.sqrt(np.average((x - mean) ** 2, weights=ends))
    assert (mean, width) == pytest.approx((1.0, 0.4), abs=0.01)


@pytest.mark.parametrize(
    ("task", "final", "message"),
    [
        (flat(0.5, potential=ag.DoubleWell(3.0)), ag.GaussianStart([1.0], 1.0), "away from walls"),
        (flat(0.5), ag.GaussianStart([1.0], 0.03), "only 0.3 times as wide as the noise"),
        (flat(0.5), [[1.0]], "exact positions"),
        (flat(0.001), ag.GaussianStart([100.0], 0.3), "final cannot be reached"),
        (flat(0.5), lambda x: 1 + 0 * x.sum(), "cannot be normalised"),
        (flat(0.5), lambda x: 0 * x.sum(), "its density is 0"),
        (flat(0.5), ag.GaussianStart([1.0, 1.0], 0.3), "final has positions of shape"),
        (flat(0.5, 4), ag.GaussianStart([1.0] * 4, 0.3), "at most three coordinates"),
        (flat(0.5, 2, driven=[True, False]), ag.GaussianStart([1.0, 1.0], 0.3), "every coordinate"),
        (flat(0.0), ag.GaussianStart([1.0], 0.3), "diffusion above zero"),
    ],
)
def test_a_final_density_that_cannot_be_reached_gets_one_line(task, final, message):
    with pytest.raises(ValueError, match=message) as caught:
        ab.bridge(task, final)
    assert "\n" not in str(caught.value)
