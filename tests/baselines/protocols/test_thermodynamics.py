"""Work, heat and entropy obey the first law on each path, and Jarzynski's equality."""

import jax.numpy as jnp
import numpy as np
import pytest

import apic_baselines as ab
import apic_gym as ag

BOTH = ag.Controlled(ag.HarmonicTrap(), "centre", "stiffness")
TRAP = ag.Task(
    actuator=ag.PotentialControl(BOTH, [-1, 1], [1, 3], [0, 1], [0.5, 3]),
    potential=ag.DoubleWell(1.0),
    start=ag.EquilibriumStart([[1.0]]),
    kT=0.8,
    diffusion=0.5,
    horizon=0.5,
    dt=0.002,
    feedback=False,
)


def ramp(obs):
    return np.stack([obs[..., -1] / 2, 2 * obs[..., -1] - 1], -1)


def test_the_first_law_holds_with_sekimotos_heat_on_each_path():
    """The heat is the force of the bath along the path, as a Stratonovich sum."""
    played, found = ab.rollout(ramp, TRAP, 32), ab.thermodynamics(ramp, TRAP, 32)
    x = played.positions[..., 0, 0].astype(float)
    centre, stiffness = played.actions[..., 0], 2 + played.actions[..., 1]

    def force(x):
        return -4 * x * (x**2 - 1) - stiffness * (x - centre)

    # Simpson's rule is exact for the work of a cubic force.
    mean_force = (force(x[:, :-1]) + 4 * force((x[:, 1:] + x[:, :-1]) / 2) + force(x[:, 1:])) / 6
    heat = np.sum(mean_force * np.diff(x), 1)
    first, last = x[:, 0], x[:, -1]
    change = (last**2 - 1) ** 2 + 1.5 * (last - 0.5) ** 2 - (first**2 - 1) ** 2 - first**2 / 2
    assert played.work - heat == pytest.approx(change, abs=1e-4)
    for ours, theirs in (
        (found.work, played.work),
        (found.heat, heat),
        (found.energy_change, change),
    ):
        assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.slow
def test_jarzynskis_equality_holds():
    found, x = ab.thermodynamics(ramp, TRAP, 8000), np.linspace(-4, 4, 10_001)
    first, last = (
        np.exp(-((x**2 - 1) ** 2 + trap) / 0.8).sum() for trap in (x**2 / 2, 1.5 * (x - 0.5) ** 2)
    )
    assert found.free_energy_change == pytest.approx(-0.8 * np.log(last / first), abs=1e-5)
    factors = np.exp(-found.entropy_production)
    assert factors.mean() == pytest.approx(1, abs=3 * factors.std() / len(factors) ** 0.5)
    assert factors.std() / len(factors) ** 0.5 < 0.01
    assert found.entropy_production.mean() > 0.2  # The protocol is far from reversible.


def test_a_feedback_spring_does_no_stratonovich_work_but_its_ito_sum_grows():
    """The force −k·x is conservative. Its Itô sum exceeds its work by k·μ·D·T."""
    task = ag.Task(
        start=[[0.0]], terminal_cost=ag.Target(), diffusion=0.5, friction=2.0, mobility=4.0,
        horizon=1.0, dt=0.002,
    )  # fmt: skip

    def spring(obs):
        return -0.1 * obs[..., :1]  # The force is η·u/√μ = −x.

    found, ends = (
        ab.thermodynamics(spring, task, 200),
        ab.rollout(spring, task, 200).positions[:, -1],
    )
    assert found.work == pytest.approx(-(ends.ravel() ** 2) / 2, abs=0.03)
    assert np.mean(found.ito_work - found.work) == pytest.approx(2, rel=0.02)
    assert found.bath_entropy == pytest.approx(found.heat)
    assert found.entropy_production is None


def test_a_flow_and_a_changing_potential_do_the_other_work():
    task = ag.Task(
        potential=lambda x, t: 3 * t + 0 * jnp.sum(x),
        flow=ag.UniformFlow([2.0]),
        stop=ag.HalfSpace([1.0], 0.9),
        start=[[0.0]],
        diffusion=0.0,
        horizon=1.0,
        dt=0.1,
    )
    found = ab.thermodynamics(ab.make_policy("zero", task), task, 1)
    balance = found.work, found.other_work, found.heat, found.energy_change
    assert np.ravel(balance) == pytest.approx([0, 3.5, 2, 1.5], abs=1e-5)
    assert found.kT is None
