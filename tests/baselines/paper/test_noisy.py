"""The noisy experiments, at coarse steps."""

import numpy as np
import pytest

from apic_baselines import make_policy, rollout
from apic_baselines._apps.paper.claims import limit as limits
from apic_baselines._apps.paper.claims import noisy
from apic_baselines._apps.paper.experiments import method
from apic_baselines._apps.paper.experiments.noisy import Contest, from_all_sides, unlimited
from apic_baselines._apps.paper.figures.method import draw_method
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


def papers(name):
    task = unlimited(load_task(name, dt=0.1))
    return Contest(task, {"apic-paper": rollout(make_policy("apic-paper", task), task, 16)})


@pytest.mark.parametrize("claim", [noisy.coherence, noisy.erratic_control])
def test_the_noisy_network_spreads_under_erratic_control(claim):
    soft, loud = papers("soft-network"), papers("noisy-network")
    assert claim(soft, loud).holds and not claim(loud, soft).holds


def test_a_soft_network_spreads_more_than_a_stiff_one():
    soft, stiff = papers("flat-soft"), papers("flat-stiff")
    assert noisy.softness(soft, stiff).holds and not noisy.softness(stiff, soft).holds


@pytest.mark.slow
def test_particles_from_all_sides_are_each_steered_home():
    played = from_all_sides(TRAP)
    x = played.rollouts["optimal"].positions
    assert np.all(np.abs(x[:, 0]).max(-1) == np.float32(0.4))
    assert np.linalg.norm(x[:, -1], axis=-1).max() < 0.1
    assert noisy.gentle_slopes(played, "").holds
    assert not noisy.optimality({"": played}, "").holds
    assert noisy.spikes(played).holds

    np.testing.assert_array_equal(
        draw_hills_and_valleys(played).axes[1].lines[1].get_xydata(), x[0, :, 0]
    )
    assert len(draw_networks({"B": played, "C": played}).subfigs) == 2


@pytest.mark.slow
def test_apic_tends_to_pontryagin_given_a_guide_or_enough_paths():
    limit = method.limit(TRAP, [0.1, 0.01, 1e-5])
    assert limit.guided[-1] < 0.01 and limit.many[0] < 0.1 * limit.few[-1]
    assert not limits.unguided_limit(limit).holds

    unguided, guided = (method.sample(TRAP, g) for g in (Uncontrolled(), solution(TRAP).guide))
    assert unguided.effective_size < 2 < 10 < guided.effective_size
    figure = draw_method(method.Method(TRAP, unguided, guided, limit))
    assert figure.axes[1].collections[-1].get_array().sum() == pytest.approx(1, abs=0.01)
