"""The noisy experiments, at coarse steps."""

import numpy as np
import pytest

from apic_baselines import make_policy, rollout
from apic_baselines._apps.paper.claims import limit as limits
from apic_baselines._apps.paper.claims import noisy
from apic_baselines._apps.paper.experiments import method
from apic_baselines._apps.paper.experiments.noisy import (
    PairedRollouts,
    load_unlimited,
    run_from_all_sides,
)
from apic_baselines._apps.paper.figures.method import draw_sampling
from apic_baselines._apps.paper.figures.noisy import draw_hills_and_valleys, draw_networks
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.base import Uncontrolled
from apic_gym import HarmonicTrap, Target, Task, load_task

# Quadratic, so that its optimal feedback needs no search.
TRAP = Task(
    potential=HarmonicTrap(0.2, [0.3, -0.2]),
    terminal_cost=Target(weight=5.0),
    start=[[-0.4, -0.4]],
    diffusion=1e-3,
    horizon=3.0,
    dt=0.1,
)


def run_apic_paper(name):
    """Run only the paper's algorithm on a preset, at a coarse time step."""
    task = load_unlimited(load_task(name, dt=0.1))
    return PairedRollouts(task, {"apic-paper": rollout(make_policy("apic-paper", task), task, 16)})


@pytest.mark.parametrize("claim", [noisy.judge_coherence, noisy.judge_erratic_control])
@pytest.mark.slow
def test_the_noisy_network_spreads_under_erratic_control(claim):
    soft, high_noise = run_apic_paper("soft-network"), run_apic_paper("noisy-network")
    assert claim(soft, high_noise).holds and not claim(high_noise, soft).holds


def test_a_soft_network_spreads_more_than_a_stiff_one():
    soft, stiff = run_apic_paper("flat-soft"), run_apic_paper("flat-stiff")
    assert noisy.judge_spreading(soft, stiff).holds and not noisy.judge_spreading(stiff, soft).holds


@pytest.mark.slow
def test_particles_from_all_sides_are_each_steered_home():
    played = run_from_all_sides(TRAP)
    x = played.rollouts["optimal"].positions
    assert np.all(np.abs(x[:, 0]).max(-1) == np.float32(0.4))
    assert np.linalg.norm(x[:, -1], axis=-1).max() < 0.1
    assert noisy.judge_gentle_slopes(played, "").holds
    assert not noisy.judge_optimality({"": played}, "").holds
    assert noisy.judge_control_spikes(played).holds

    np.testing.assert_array_equal(
        draw_hills_and_valleys(played).axes[1].lines[1].get_xydata(), x[0, :, 0]
    )
    assert len(draw_networks({"B": played, "C": played}).subfigs) == 2


@pytest.mark.slow
def test_apic_tends_to_pontryagin_given_a_guide_or_enough_paths():
    limit = method.measure_zero_noise_errors(TRAP, [0.1, 0.01, 1e-5])
    assert limit.guided[-1] < 0.01 and limit.many[0] < 0.1 * limit.few[-1]
    assert not limits.judge_unguided_limit(limit).holds

    unguided, guided = (
        method.sample_weighted_paths(TRAP, g) for g in (Uncontrolled(), solution(TRAP).guide)
    )
    assert unguided.effective_size < 2 < 10 < guided.effective_size
    figure = draw_sampling(method.SamplingExperiment(TRAP, unguided, guided, limit))
    assert figure.axes[1].collections[-1].get_array().sum() == pytest.approx(1, abs=0.01)
