"""Which units are alike, and which symmetries a task has."""

import numpy as np
import pytest

import apic_gym as ag
from apic_baselines._optimum.guides.base import Uncontrolled, sample
from apic_baselines._optimum.guides.proposal import Proposal
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.guides.symmetrised import symmetrise
from apic_baselines._optimum.learning.structure import structure_of
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.settings import DEFAULTS

SWAP = ag.load_task("cluster-swap", horizon=0.06)
CHAIN = ag.load_task("kink-chain", start=-np.ones((21, 1)), horizon=0.05)
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]


def structure_and_symmetries(task):
    model, rng = Model(task), np.random.default_rng(0)
    typical = [sample(model, Uncontrolled(), model.starts(rng, 16), rng)]
    return structure_of(model, typical, rng, DEFAULTS.sampling.network)


@pytest.mark.parametrize(
    ("task", "kinds", "order"),
    [
        (SWAP, 2, 2),
        (SWAP.replace(terminal_cost=ag.Target(0.0, [0] * 6 + [1])), 2, 12),
        (SWAP.replace(terminal_cost=ag.Target([1.0, 0.3])), 1, 1),
        (SWAP.replace(terminal_cost=ag.Target(), start=TETRAHEDRON @ TURN), 1, 24),
        (ag.load_task("kink-chain", horizon=0.05), 10, 2),
    ],
    ids=["mirror", "hexagon", "none", "tetrahedron", "reversal"],
)
def test_a_task_has_the_symmetries_of_its_shape(task, kinds, order):
    structure, symmetries = structure_and_symmetries(task)
    assert structure.kinds.shape[1] == kinds
    assert (len(symmetries.matrices) if symmetries else 1) == order


@pytest.mark.parametrize(
    ("changes", "is_uniform"),
    [
        ({}, True),
        ({"terminal_cost": ag.Target(1.0, [1] + [0] * 20)}, False),
        ({"terminal_cost": ag.Target(1.0, [1] * 10 + [2] + [1] * 10)}, False),
        ({"potential": ag.Springs(1.0, 0.0, links=[[i, i + 1] for i in range(0, 20, 2)])}, False),
    ],
    ids=["uniform", "pulled by an end", "marked in the middle", "broken"],
)
def test_only_a_uniform_chain_shares_one_kind_among_its_sites(changes, is_uniform):
    structure, _ = structure_and_symmetries(CHAIN.replace(**changes))
    assert (structure.kinds.shape[1] == 1) == is_uniform
    assert (len(structure.links) > 1) == is_uniform


def test_a_guide_to_one_of_two_targets_misses_log_2_until_it_is_symmetrised():
    task = ag.Task(
        terminal_cost=ag.CircleTarget(1.0, 2.0), start=[[0.0]], diffusion=0.005, horizon=1, dt=0.02
    )
    exact = 2 / 5 + 0.005 * np.log(5) - np.log(2) / task.beta
    model, rng = Model(task), np.random.default_rng(0)
    one_sided = regulator(model)
    both = symmetrise(model, one_sided, structure_and_symmetries(task)[1], rng)
    for guide, excess in (one_sided, np.log(2)), (both, 0):
        mixture = Mixture(model, [Proposal(guide)], [1.0])
        found = estimate(mixture.sample(model.starts(rng, 1), 4096, rng).path_costs, task.beta)
        assert task.beta * (found.values - exact) == pytest.approx(excess, abs=0.06)
