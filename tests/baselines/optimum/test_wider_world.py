"""The optimum in flows, on surfaces and with stops, against answers known by other means."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import mathieu_a
from scipy.stats import norm

import apic_gym as ag
from apic_baselines import evaluate, make_policy, shoot
from apic_baselines._optimum.unsuited import Unsuited
from bound import lower_bound

TURN = [0, math.tau]


def reliable(task):
    best = lower_bound(task)
    assert best.reliable, best
    return best.value


def rate(task):
    """How fast F changes with a long horizon."""
    return (reliable(task.replace(horizon=2 * task.horizon)) - reliable(task)) / task.horizon


def test_a_uniform_flow_shifts_the_target():
    flow, target, weight, horizon, price, noise = (
        np.array([0.5, -0.3]),
        np.ones(2),
        2,
        1.5,
        0.7,
        0.1,
    )
    task = ag.Task(
        flow=ag.UniformFlow(flow),
        terminal_cost=ag.Target(target, weight),
        start=[[0.0, 0.0]],
        diffusion=noise,
        horizon=horizon,
        dt=0.01,
        control_weight=price,
    )
    a = 1 + 2 * weight * horizon / price
    exact = weight * np.sum((target - flow * horizon) ** 2) / a + 2 * price * noise * np.log(a)
    assert reliable(task) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_harmonic_on_the_sphere_decays_at_its_own_rate():
    task = ag.Task(
        space=ag.Sphere(),
        terminal_cost=lambda x: -jnp.log(1 + 0.9 * x[0, 2]),
        start=[[0.6, 0.0, -0.8]],
        diffusion=0.5,
        horizon=0.3,
        dt=0.003,
    )
    # Each step's projection shortens it by 3·D·dt, which moves F by 0.2%.
    assert reliable(task) == pytest.approx(-np.log(1 - 0.72 * np.exp(-0.3)), rel=0.01)


@pytest.mark.slow
def test_a_swimmer_gains_ground_at_the_rate_of_mathieus_equation():
    """Only its heading matters to the cost. With θ = 2z, ψ″ + (a + 2·cos 2z)·ψ = 0."""
    task = ag.Task(
        space=ag.Periodic([TURN]),
        running_cost=lambda x: -jnp.cos(x[0, 0]),
        start=[[0.0]],
        diffusion=1.0,
        horizon=6.0,
        dt=0.01,
    )
    assert mathieu_a(0, 1) / 2 == pytest.approx(-0.22757, abs=1e-5)
    assert rate(task) == pytest.approx(-0.22757, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "expected"), [(0.5, 0.23467), (0.0, 0.125)])
def test_vortices_help_a_climber(speed, expected):
    """The cost γ/2·|u|² − dy/dt is that of u − (0, 1/γ), in a flow that is so much faster."""
    vortices = ag.TaylorGreenFlow(speed)
    task = ag.Task(
        space=ag.Periodic([TURN, TURN]),
        flow=vortices + ag.UniformFlow([0, 1 / 4]),
        running_cost=lambda x: -vortices(x)[0, 1] - 1 / 8,
        start=[[0.5, 0.0]],
        diffusion=0.1,
        horizon=150.0,
        dt=0.05,
        control_weight=4.0,
    )
    assert rate(task) == pytest.approx(-expected, rel=0.01)


PASSAGE = ag.Task(
    potential=ag.DoubleWell(),
    running_cost=ag.Constant(),
    stop=ag.HalfSpace([1.0], 1.0),
    start=[[-1.0]],
    diffusion=1.0,
    horizon=8.0,
    dt=0.008,
    control_weight=0.5,
    max_control=30.0,
)


@pytest.mark.slow
def test_a_first_passage_tends_to_that_of_continuous_time():
    coarse, fine = reliable(PASSAGE), reliable(PASSAGE.replace(dt=0.002))
    assert coarse > fine
    assert 2 * fine - coarse == pytest.approx(1.8078, rel=5e-3)  # The excess grows as √dt.


@pytest.mark.slow
def test_a_crossing_of_mueller_brown_costs_twice_its_climbs():
    task = ag.Task(
        potential=ag.MullerBrown(),
        terminal_cost=ag.Target([0.623, 0.028], 1e5),
        start=[[-0.558, 1.442]],
        diffusion=0.0,
        horizon=0.05,
        dt=2e-5,
    )
    assert lower_bound(task).value == pytest.approx(229.1, rel=0.01)


def by_matrix(task, x, mean, width, running=0.0, stopped=False):
    """F at the start, which is a point of the even grid x, by the chain's transfer matrix."""
    steps = norm.pdf(x, mean[:, None], np.reshape(width, (-1, 1))) * (x[1] - x[0])
    final = np.exp(-task.beta * np.array([task.terminal_cost(np.array([[at]])) for at in x]))
    z = final
    for _ in range(task.n_steps):
        z = np.exp(-task.beta * running * task.dt) * (steps @ np.where(stopped, final, z))
    return -np.log(np.interp(task.start.item(), x, z)) / task.beta


EXIT = ag.Task(
    potential=ag.DoubleWell(),
    running_cost=ag.Constant(2.0),
    terminal_cost=ag.Target(0.8, 3.0),
    stop=lambda x: x[0, 0] >= 0.5,
    start=[[-1.0]],
    diffusion=0.3,
    horizon=1.5,
    dt=0.025,
    max_control=20.0,
)


def exit_value():
    x = 0.5 + 0.005 * (np.arange(-600, 400) + 0.5)  # The border lies between two points.
    return by_matrix(EXIT, x, x - 4 * x * (x**2 - 1) * EXIT.dt, 0.015**0.5, 2.0, x >= 0.5)


def test_the_grid_charges_the_terminal_cost_at_the_stop():
    assert reliable(EXIT) == pytest.approx(exit_value(), rel=1e-3)


@pytest.mark.slow
def test_the_sampler_sees_the_stop():
    best = lower_bound(EXIT, method="sampling")
    assert best.reliable
    assert best.value == pytest.approx(exit_value(), abs=3 * best.stderr + best.doubt)


@pytest.mark.slow
def test_apic_sees_the_stop_through_its_weights():
    expected = make_policy("guide", EXIT).predict([0.3, 0.2])[0]
    blind = make_policy("apic", EXIT, guide=lambda k, x: 0 * x, n_paths=200_000)
    np.testing.assert_allclose(blind.predict([0.3, 0.2])[0], expected, rtol=0.05)


@pytest.mark.slow
def test_the_optimum_and_the_expert_under_a_varying_mobility():
    task = EXIT.replace(stop=None, running_cost=None, mobility=lambda x: 1 + 0.5 * jnp.sin(2 * x))
    task, x = task.replace(dt=0.01, horizon=1.0), np.linspace(-2.5, 2.5, 501)
    mobility = 1 + 0.5 * np.sin(2 * x)
    drift = -mobility * 4 * x * (x**2 - 1) + task.diffusion * np.cos(2 * x)
    exact = by_matrix(
        task, x, x + drift * task.dt, np.sqrt(2 * task.diffusion * task.dt * mobility)
    )
    assert reliable(task) == pytest.approx(exact, rel=5e-3)
    # The best policy lies O(dt) above the bound, which is about 1% here, and the interval reaches
    # about 1% further. `lq`, which ignores the landscape, lies 11% above the bound.
    assert evaluate(make_policy("apic", task), task, 256).regret.high < 1.03


@pytest.mark.slow
def test_the_short_way_is_across_the_seam():
    numbers = {"start": [[0.1]], "diffusion": 0.01, "horizon": 1.0, "dt": 0.02}
    around = ag.Task(
        space=ag.Periodic([TURN]), terminal_cost=ag.Target(math.tau - 0.9, 4), **numbers
    )
    flat = ag.Task(terminal_cost=ag.Target(-0.9, 4), **numbers)
    assert reliable(around) == pytest.approx(reliable(flat), rel=2e-3)
    # Linear feedback is optimal here, so each policy must match the optimum within the 1% that a
    # reliable optimum may err. The long way round would cost many times as much.
    for name in "guide", "lq", "pontryagin":
        assert evaluate(make_policy(name, around), around, 64).regret.high < 1.01, name


@pytest.mark.slow
def test_a_dash_to_a_ball_balances_work_and_time():
    """At the speed √(2q/γ), each unit of length costs √(2γq)."""
    task = ag.Task(
        running_cost=ag.Constant(2.0),
        stop=lambda x: jnp.sum((x[0] - jnp.array([3.0, 4.0])) ** 2) < 1,
        start=[[0.0, 0.0]],
        diffusion=0.0,
        horizon=6.0,
        dt=0.03,
    )
    assert reliable(task) == pytest.approx(8, rel=1e-3)
    assert evaluate(make_policy("pontryagin", task), task, 1).mean == pytest.approx(8, rel=1e-3)


@pytest.mark.slow
def test_the_route_on_a_sphere_is_a_great_circle():
    task = ag.Task(
        space=ag.Sphere(2.0),
        terminal_cost=ag.Target([0.0, 1.2, 1.6], 1e3),
        start=[[2.0, 0.0, 0.0]],
        diffusion=0.0,
        horizon=1.0,
        dt=0.01,
    )
    assert reliable(task) == pytest.approx(math.pi**2 / 2, rel=2e-3)


def test_what_cannot_serve_a_stop_says_so():
    with pytest.raises(Unsuited, match="does not see where an episode stops"):
        make_policy("apic-paper", EXIT)
    with pytest.raises(Unsuited, match="a fixed duration"):
        shoot(EXIT)
