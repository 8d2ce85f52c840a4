"""Numbers beyond single precision, and counts beyond the memory, are refused at once."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from apic_gym import (
    Ball,
    GaussianStart,
    HarmonicTrap,
    MeasuredFlow,
    Part,
    Target,
    Task,
    load_task,
)
from apic_gym._core import checks


class Slope(Part):
    force: float

    def __call__(self, x):
        return self.force * x.sum()


def changed(**changes):
    return load_task("double-well", **changes)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: changed(diffusion=1e39), "diffusion"),
        (lambda: changed(diffusion=10**400), "diffusion"),
        (lambda: changed(diffusion=1e-50), "diffusion"),
        (lambda: changed(diffusion=1e-37), "2·diffusion·dt"),
        (lambda: changed(friction=1e-300), "friction"),
        (lambda: changed(potential=Slope(-1e60)), "Slope.force"),
        (lambda: Target([0.0, -1e39]), "position"),
        (lambda: Target([0, 10**50]), "position"),
        (lambda: Ball([0.0], 1e-40), "radius"),
        (lambda: MeasuredFlow(np.full((2, 5, 5), 1e39), [[0, 1], [0, 1]]), "velocities"),
    ],
)
def test_a_number_beyond_single_precision_is_named(build, name):
    with pytest.raises(ValueError, match=f"{name} holds .* single precision.*: use units"):
        build()


def test_a_negligible_number_is_legal():
    assert HarmonicTrap(1e-300, centre=1e-300).stiffness == 1e-300


def test_a_bead_in_si_units_has_its_thermal_variance():
    thermal_energy, friction, stiffness = 4e-21, 1e-8, 1e-6
    task = Task(
        potential=HarmonicTrap(stiffness),
        terminal_cost=Target(weight=thermal_energy),
        start=[[0.0]],
        diffusion=thermal_energy / friction,
        friction=friction,
        horizon=0.05,
        dt=2e-4,
    )
    envs = gym.make_vec("ActiveParticles-v0", 2000, task=task)
    envs.reset(seed=0)
    for _ in range(task.n_steps):
        observations = envs.step(np.zeros((2000, 1)))[0]
    assert observations[:, 0].var() * stiffness / thermal_energy == pytest.approx(1, abs=0.15)


def test_more_particles_than_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(checks, "memory_bytes", lambda: 10**6)
    with pytest.raises(ValueError, match=r"100,000 particles .* cannot fit in memory"):
        GaussianStart([0.0, 0.0], 1.0, n_particles=10**5)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.slow
def test_more_envs_than_fit_under_the_limit_of_the_process_are_refused():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (7 * 10**9,) * 2)
import apic_gym
for count in 10**9, 10**7:
    try:
        apic_gym.ActiveParticlesVectorEnv(count)
    except ValueError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert output.count("envs cannot fit in memory") == output.count("lower num_envs") == 2
