"""Users' own subclasses of Part."""

import math

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_gym._files.schema import to_data
from bound import lower_bound

TRACES = []


class Pit(apic_gym.Part):
    depth: float
    centre: list

    def __call__(self, x):
        TRACES.append(x)
        return -self.depth * jnp.sum(jnp.exp(-jnp.sum((x - jnp.array(self.centre)) ** 2, 1) / 2e-4))

    def traits(self):
        return apic_gym.Traits(math.inf, landscape=True, sparse=True)

    def landmarks(self, near):
        return apic_gym.Landmarks([self.centre], -self.depth, 0.01)


def task_with(part):
    cost = apic_gym.Target(0, 0.5) + part
    return apic_gym.Task(terminal_cost=cost, start=[[0, 0]], diffusion=0.0, horizon=1, dt=0.1)


def test_its_landmarks_lead_the_optimum_to_a_narrow_well():
    assert lower_bound(task_with(Pit(10.0, [1.0, 1.0]))).value == pytest.approx(-8, rel=1e-3)


def test_new_numbers_in_it_compile_nothing():
    def traces(depth):
        env = gym.make("ActiveParticles-v0", task=task_with(Pit(depth, [0.0, 0.0])), horizon=0.1)
        TRACES.clear()
        env.reset(seed=0)
        assert env.step(np.zeros(2))[1] == depth
        return len(TRACES)

    assert traces(1.0) > 0 == traces(2.0)


@pytest.mark.parametrize("base", [apic_gym.HarmonicTrap, apic_gym.Target])
@pytest.mark.slow
def test_a_new_formula_inherits_no_claim_of_the_old(base):
    class Quartic(base):
        def __call__(self, x):
            return super().__call__(x) + jnp.sum((x - 1) ** 4)

    task = task_with(Quartic())
    plain = task.replace(terminal_cost=lambda x: task.terminal_cost(x))
    assert lower_bound(task).value == pytest.approx(lower_bound(plain).value, rel=1e-4)
    with pytest.raises(ValueError, match="only built-in parts"):
        to_data(task)


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (apic_gym.GaussianMixture, ([[0.3, 0.0]], 0.5, 0.2)),
        (apic_gym.Springs, (1.0, 0.4)),
        (apic_gym.Morse, (0.5, 0.8)),
        (apic_gym.Scheduled, (apic_gym.HarmonicTrap(), [0, 1], [1, 2])),
    ],
)
@pytest.mark.parametrize("is_named", [True, False])
def test_a_new_formula_gives_the_force_with_or_without_a_name(base, arguments, is_named):
    class Tilted(base):
        if is_named:
            name = "tilted"

        def __call__(self, x):
            return super().__call__(x) + 3 * jnp.sum(x[:, 0])

    def first_step(potential):
        numbers = {"start": [[0, 0], [0.5, 0.6]], "diffusion": 0.0, "horizon": 0.01, "dt": 0.01}
        task = apic_gym.Task(potential=potential, terminal_cost=apic_gym.Target(), **numbers)
        env = apic_gym.ActiveParticlesEnv(task)
        env.reset(seed=0)
        return env.step(np.zeros(4, np.float32))[0][:4]

    shift = first_step(Tilted(*arguments)) - first_step(base(*arguments))
    np.testing.assert_allclose(shift, [-0.03, 0, -0.03, 0], atol=1e-5)


def test_a_faulty_part_is_named():
    class Vector(apic_gym.Part):
        def __call__(self, x):
            return x

    class Lost(Pit):
        def landmarks(self, near):
            return apic_gym.Landmarks([[0.0]], 1.0, 1.0)

    with pytest.raises(ValueError, match="must return a scalar"):
        task_with(Vector())
    with pytest.raises(ValueError, match=r"Pit.depth is no number"):
        task_with(Pit("deep", [0.0, 0.0]))
    with pytest.raises(ValueError, match=r"landmarks of Lost must have points of shape \(M, 2\)"):
        lower_bound(task_with(Lost(1.0, [0.0, 0.0])))
