"""Seeded tasks that are not matched, and whose exact optimum is known."""

import numpy as np

import apic_gym as ag
from swimmers import HEADING_ONLY


def hills(rng, count=3):
    return ag.GaussianMixture(
        rng.uniform(-0.7, 0.7, (count, 2)), rng.uniform(-0.2, 0.3, count), 0.09
    )


def linear(rng):
    """Three to six particles in traps and a shear, with one shared force or a force on some."""
    count = int(rng.integers(3, 7))
    shared = {"actuator": ag.SharedForce(rng.uniform(-1, 1.5, count))}
    return ag.Task(
        potential=ag.HarmonicTrap(rng.uniform(0.2, 1.5, 2)),
        flow=ag.ShearFlow(rng.uniform(-1, 1)),
        terminal_cost=ag.Target(rng.uniform(-1, 1, (count, 2)), rng.uniform(1, 4)),
        start=rng.uniform(-1, 1, (count, 2)),
        diffusion=rng.uniform(0, 0.05),
        ambient_diffusion=rng.uniform(0, 0.1, (count, 2)),
        max_control=30.0,
        horizon=1.5,
        dt=0.05,
        **(shared if rng.random() < 0.5 else {"driven": [False, True]}),
    )


def pushed(rng):
    """An active Brownian particle that a force pushes through hills and wells."""
    return ag.Task(
        potential=ag.Only(hills(rng), axes=[0, 1]),
        terminal_cost=ag.Only(ag.Target([1.0, 0.0], rng.uniform(1, 4)), axes=[0, 1]),
        flow=ag.SelfPropulsion(rng.uniform(0.3, 1)),
        start=[[-1.0, 0.0, rng.uniform(-3, 3)]],
        space=HEADING_ONLY,
        driven=[True, True, False],
        diffusion=rng.uniform(0.01, 0.05),
        ambient_diffusion=[0, 0, rng.uniform(0.2, 1)],
        horizon=1.5,
        dt=0.05,
    )


def swimming(rng):
    """A swimmer of bounded speed that must stay near a goal in vortices."""
    return ag.Task(
        running_cost=ag.Target(rng.uniform(0.5, 1, 2)),
        flow=ag.TaylorGreenFlow(rng.uniform(0.5, 1.8), 4.0),
        start=[rng.uniform(-1, 0, 2)],
        actuator=ag.Propulsion(1.0),
        diffusion=rng.uniform(0.01, 0.05),
        horizon=1.5,
        dt=0.05,
    )


def choosing(rng):
    """A particle among hills and wells with five forces to choose from."""
    table = rng.uniform(1, 2) * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    return ag.Task(
        potential=hills(rng),
        terminal_cost=ag.Target([1.0, 0.3], rng.uniform(1, 4)),
        start=[[-1.0, 0.0]],
        actuator=ag.Choices(table),
        control_weight=rng.uniform(0.2, 1),
        diffusion=0.0,
        ambient_diffusion=rng.uniform(0.02, 0.08),
        horizon=1.5,
        dt=0.05,
    )


def arriving(rng):
    """Zermelo's problem with noise: the least time to a stopping region."""
    task = swimming(rng)
    goal = ag.Ball(rng.uniform(0.3, 0.8, 2), 0.25)
    return task.replace(running_cost=ag.Constant(1.0), stop=goal, horizon=3.0, dt=0.075)


def sorting(rng):
    """One field that must leave two particles in opposite wells of a double well."""
    return ag.Task(
        potential=ag.DoubleWell(rng.uniform(0.3, 0.7)),
        terminal_cost=ag.Target([[1.0], [-1.0]], rng.uniform(1, 3)),
        start=[[-1.0], [-1.0]],
        actuator=ag.SharedForce([1.0, rng.uniform(0.2, 0.7)]),
        diffusion=0.0,
        ambient_diffusion=rng.uniform(0.03, 0.15),
        control_weight=0.5,
        max_control=5.0,
        horizon=1.5,
        dt=0.05,
    )


KINDS = {kind.__name__: kind for kind in (linear, pushed, swimming, choosing, arriving, sorting)}


def problem(kind, seed):
    return KINDS[kind](np.random.default_rng(seed))
