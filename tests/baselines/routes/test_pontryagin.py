import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import apic_gym
from apic_baselines import evaluate, make_policy, rollout, shoot

LINE = apic_gym.Task(
    terminal_cost=apic_gym.Target(5.0, 0.5),
    start=[[0.0]],
    diffusion=0.0,
    control_weight=2.0,
    horizon=1.0,
    dt=0.01,
)


def test_shooting_solves_the_soft_and_the_hard_target():
    soft, hard = shoot(LINE), shoot(LINE, hard_target=True)
    assert soft.converged and hard.converged
    np.testing.assert_allclose(soft.controls, 5 / 3, rtol=1e-4)
    assert soft.cost == pytest.approx(25 / 3, rel=1e-4)
    np.testing.assert_allclose(hard.controls, 5, rtol=1e-4)


@pytest.mark.slow
def test_shooting_survives_a_horizon_of_forty_relaxation_times():
    # In a trap of stiffness k, the push grows as exp(k·t), and ∫u² = 2k·x(T)².
    extremal = shoot(LINE.replace(potential=apic_gym.HarmonicTrap(40.0)), hard_target=True)
    assert extremal.residual < 1e-4
    assert extremal.work == pytest.approx(2 * 40 * 5**2, rel=1e-3)


def test_shooting_says_when_it_has_not_converged():
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not shoot(LINE, hard_target=True, max_iterations=0).converged


@pytest.mark.slow
def test_the_route_is_as_good_as_the_best_of_many_direct_solves():
    task = apic_gym.load_task("hills-valleys", diffusion=0.0, dt=0.03, max_control=10.0)

    @jax.jit
    @jax.value_and_grad
    def cost(free):
        x = jnp.concatenate([task.start[None], free.reshape(-1, 1, 2)])
        u = jnp.diff(x, axis=0) / task.dt + jax.vmap(jax.grad(task.potential))(x[:-1])
        return jnp.sum(u**2) * task.dt / 2 + task.terminal_cost(x[-1])

    rng, t, found = np.random.default_rng(0), np.linspace(0, 1, task.n_steps + 1)[1:, None], []
    for _ in range(20):
        bends = np.sin(np.pi * t * [1, 2, 3]) @ rng.normal(0, 0.06, (3, 2))
        guess = (task.start * (1 - t) + bends).ravel()
        found.append(
            minimize(
                lambda y: [np.float64(a) for a in cost(y)], guess, jac=True, method="L-BFGS-B"
            ).fun
        )
    assert max(found) > 1.2 * min(found)
    policy = make_policy("pontryagin", task)
    assert evaluate(policy, task, 1).mean <= 1.01 * min(found)


def test_feedback_holds_a_particle_on_an_unstable_route():
    task = LINE.replace(potential=apic_gym.HarmonicTrap(-6.0), diffusion=0.01, max_control=100.0)
    regret = evaluate(make_policy("pontryagin", task), task, 200).regret
    # The best policy lies O(dt) above the bound, which is 5.5% on this ridge. The interval reaches
    # 2.2% to each side, so its upper end may lie twice as far above that.
    assert 1 < regret.high < 1.1


def test_a_new_start_gets_its_own_route():
    policy = make_policy(
        "pontryagin", LINE.replace(terminal_cost=lambda x: jnp.sum((x**2 - 4) ** 2), start=[[1.0]])
    )
    forth, back = (policy.predict([x, 0.0])[0] for x in (1.0, -1.0))
    assert forth > 0
    assert back == pytest.approx(-forth, rel=1e-3)
    assert policy.converged


@pytest.mark.parametrize(("height", "crosses"), [(2.0, True), (8.0, False)])
@pytest.mark.slow
def test_a_barrier_is_crossed_only_if_that_pays(height, crosses):
    # Given time, crossing costs twice the height. Staying costs at most Ψ(−1) = 12.
    task = apic_gym.load_task(
        "double-well", potential=apic_gym.DoubleWell(height), diffusion=0.0, horizon=5.0
    )
    played = rollout(make_policy("pontryagin", task), task)
    assert (played.positions[0, -1].item() > 0) == crosses
    assert played.costs[0] < 1.01 * min(2 * height, 12)
