"""Controllers against controls that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_baselines import evaluate, make_policy, optimal_cost, rollout

FLAT = apic_gym.Task(
    terminal_cost=lambda x: jnp.sum((x - 1) ** 2),
    start=[[0.0, 0.5]],
    diffusion=0.5,
    control_weight=2.0,
    horizon=1.0,
    dt=0.05,
)
TRAP = apic_gym.Task(
    potential=lambda x: 1.5 * jnp.sum(x**2),
    running_cost=lambda x: jnp.sum(x**2),
    terminal_cost=lambda x: jnp.sum(x**2) / 2,
    start=[[1.0]],
    diffusion=0.5,
    friction=2.0,
    horizon=1.0,
    dt=0.05,
)


def control(policy, x, progress):
    return policy.task.max_control * policy.predict(np.array([*x, progress]))[0]


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("lq", {}, 1e-4),
        ("pontryagin", {}, 1e-3),
        ("apic", {}, 0.02),
        ("guide", {}, 1e-3),
        ("apic-paper", {"n_paths": 100_000}, 0.01),
        ("apic", {"n_paths": 20_000, "guide": lambda k, x: 0.5 - x}, 0.01),
        ("mppi", {"n_paths": 20_000}, 0.02),
    ],
)
def test_on_a_flat_landscape_the_control_is_the_textbook_one(name, options, tolerance):
    policy, x = make_policy(name, FLAT, **options), np.array([-0.5, 0.25])
    for progress in (0.0, 0.6):
        exact = -2 * (x - 1) / (2 + 2 * (1 - progress))
        np.testing.assert_allclose(control(policy, x, progress), exact, atol=tolerance)


def test_the_papers_adjoint_handles_friction_and_running_costs():
    curvature, flow = 1.0, 1 - 0.05 * 3 / 2
    for _ in range(20):
        softened = curvature / (1 + 0.05 * curvature)
        gain, curvature = softened * flow, softened * flow**2 + 0.05 * 2
    policy = make_policy("apic-paper", TRAP, n_paths=100_000)
    assert control(policy, [1.0], 0.0) == pytest.approx(-gain, abs=0.01)
    assert 10_000 < policy.effective_sample_size < 100_000


@pytest.mark.parametrize("name", ["pontryagin", "apic", "guide", "lq"])
def test_without_noise_the_control_is_five_thirds(name):
    task = FLAT.replace(terminal_cost=apic_gym.Target(5.0, 0.5), start=[[0.0]], diffusion=0.0)
    played = rollout(make_policy(name, task), task)
    np.testing.assert_allclose(played.controls, 5 / 3, rtol=1e-3)
    assert played.costs[0] == pytest.approx(25 / 3, rel=1e-5)


@pytest.mark.parametrize("diffusion", [0.0, 1e-30, 1e-9, 1e3])
def test_the_papers_apic_stays_finite_at_any_temperature(diffusion):
    policy = make_policy("apic-paper", TRAP.replace(diffusion=diffusion))
    assert -10 < control(policy, [1.0], 0.0) < 10
    assert 1 <= policy.effective_sample_size <= 20.001


@pytest.mark.slow
def test_the_expert_matches_dynamic_programming_on_the_double_well():
    """This finds the best policy's cost by brute force."""
    task = apic_gym.load_task("double-well")
    x, dt = np.linspace(-2.5, 2.5, 801), task.dt
    blur = np.exp(-((x[:, None] - x) ** 2) / (4 * task.diffusion * dt))
    blur /= blur.sum(1, keepdims=True)
    work = (x - (x - 20 * x * (x**2 - 1) * dt)[:, None]) ** 2 / (2 * dt)
    cost = 3 * (x - 1) ** 2
    for _ in range(task.n_steps):
        cost = np.min(work + blur @ cost, 1)
    least = np.interp(-1, x, cost) / optimal_cost(task).exact
    regret = evaluate(make_policy("apic", task), task, 400).regret
    # The interval reaches about 1% to each side, so its upper end may lie 2% above the truth.
    assert regret.low < least < regret.high < 1.02 * least
