"""The paper's equations, as plain functions, against answers in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._theory import path_integral
from apic_baselines._theory.pontryagin import pontryagin
from apic_baselines._theory.riccati import riccati
from sheared import JACOBIAN, TASK, exact

WARM = TASK.replace(diffusion=1.0)  # So that uncontrolled paths reach the target.
NOISE = np.random.default_rng(0).standard_normal((200_000, 10, 1, 2), np.float32)
X = np.float32(TASK.start)


def test_the_value_is_the_gaussian_integral():
    costs = jax.jit(path_integral.free_costs, static_argnums=1)(WARM, 0, X, NOISE)
    assert path_integral.value(WARM, costs) == pytest.approx(exact(WARM)[0], rel=0.01)


def test_the_samplers_estimate_is_the_value_less_its_bias():
    costs = np.random.default_rng(0).normal(5, 1, 1000)
    found = estimate(costs[None], WARM.beta)
    bias = WARM.beta * found.stderrs**2 / 2  # Of the logarithm of a mean.
    assert found.values + bias == pytest.approx(float(path_integral.value(WARM, costs)), rel=1e-6)


def test_apic_gives_the_optimal_control():
    u = jax.jit(path_integral.apic, static_argnums=1)(WARM, 0, X, NOISE)
    np.testing.assert_allclose(u.ravel(), exact(WARM)[1], atol=0.04)


def test_the_weights_are_boltzmanns():
    weights = path_integral.weights(WARM, jnp.array([1e3, 1e3 + 2 * np.log(3)]))
    np.testing.assert_allclose(weights, [0.75, 0.25], rtol=1e-3)


def test_the_adjoint_decays_by_the_hessian_back_from_the_end():
    task = TASK.replace(
        potential=apic_gym.HarmonicTrap(3.0), running_cost=None, flow=None, diffusion=0.0
    )
    costate = path_integral.adjoint(task, 4, X, NOISE[0, 4:])
    np.testing.assert_allclose(costate, 0.7**5 * 4 * 0.7**6 * X, rtol=1e-5)


def test_pontryagins_costate_follows_the_transposed_jacobian():
    x, costate = np.array([0.5, 1.0]), np.array([2.0, -3.0])
    rates = pontryagin(TASK, 0.0, *(jnp.array(v).reshape(1, 2, 1) for v in (x, costate)))
    expected = JACOBIAN @ x - costate, -JACOBIAN.T @ costate - [0, 0.6], -costate
    np.testing.assert_allclose(np.reshape(rates, (3, 2)), expected, rtol=1e-5)


def test_riccatis_recursion_gives_the_optimal_gain():
    curvature, flow = 4 * np.eye(2), np.eye(2) + 0.1 * JACOBIAN
    for _ in range(TASK.n_steps):
        curvature, gain, _ = riccati(TASK, curvature, flow, np.diag([0, 0.6]))
    np.testing.assert_allclose(-gain @ TASK.start[0], exact()[1])
