"""Parts, modifiers, spaces and stops combined at random: in plain units, and in SI units."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from apic_baselines import evaluate, make_policy, rollout
from bound import lower_bound
from random_tasks import RandomTask, Units

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

NO_SHRINKING = [Phase.generate]  # A smaller seed is no simpler, and each try takes a minute.
seeds = st.integers(0, 2**16)
# From a molecule, by way of a colloid, to a ship.
units = st.builds(
    Units,
    length=st.sampled_from([1e-10, 1e-9, 1e-6, 1e3]),
    time=st.sampled_from([1e-12, 1e-3, 3600.0]),
    energy=st.sampled_from([4.1e-21, 1e-3, 1e6]),
).filter(lambda u: u.energy * u.time / u.length**2 > 1e-37)  # The friction must fit in a float32.


@pytest.mark.slow
@settings(max_examples=6, phases=NO_SHRINKING)
@given(seeds)
def test_the_optimum_is_that_of_the_transfer_matrix(seed):
    drawn = RandomTask(seed)
    best = lower_bound(drawn.task)
    assert best.reliable
    assert best.value == pytest.approx(drawn.optimum(), rel=0.01)


@pytest.mark.slow
@settings(max_examples=4, phases=NO_SHRINKING)
@given(seeds, units)
def test_the_optimum_is_the_same_in_any_units(seed, units):
    plain, scaled = (lower_bound(RandomTask(seed, each).task) for each in (Units(), units))
    assert scaled.reliable == plain.reliable
    assert scaled.value / units.energy == pytest.approx(plain.value, rel=0.003)
    assert scaled.attained / units.energy == pytest.approx(plain.attained, rel=0.02)


@settings(max_examples=8)
@given(seeds, units)
@pytest.mark.slow
def test_episodes_are_the_same_in_any_units(seed, units):
    tasks = [RandomTask(seed, each).task for each in (Units(), units)]
    plain, scaled = (rollout(make_policy("lq", task), task, 4) for task in tasks)
    np.testing.assert_allclose(scaled.positions / units.length, plain.positions, atol=2e-3)
    np.testing.assert_allclose(scaled.costs / units.energy, plain.costs, rtol=5e-3)


def test_a_regret_is_the_same_in_any_units():
    def regret(units):
        task = RandomTask(11, units).task
        return evaluate(make_policy("lq", task), task, 64, optimum=2 * units.energy).regret

    plain, scaled = regret(Units()), regret(Units(1e-9, 1e-12, 4.1e-21))
    assert (scaled.low, scaled.high) == pytest.approx((plain.low, plain.high), rel=1e-3)
