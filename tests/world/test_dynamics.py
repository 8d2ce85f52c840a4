"""The step and its costs, against mathematics and against Diffrax."""

import diffrax
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_gym import HarmonicTrap, Target, Task

TRAP = Task(
    potential=HarmonicTrap(3.0),
    running_cost=HarmonicTrap(0.8),
    terminal_cost=Target([0.5, 0.0], 4.0),
    start=[[1.0, -2.0], [0.0, 0.5]],
    diffusion=0.0,
    horizon=0.5,
    dt=0.05,
    control_weight=0.7,
    friction=2.0,
    max_control=3.0,
)


def play(task, key, actions):
    def advance(state, action):
        state, _, reward, _ = apic_gym.step(task, state, action)
        return state, reward

    return jax.lax.scan(advance, apic_gym.reset(task, key)[0], actions)


def test_an_episode_follows_the_formulas_of_the_problem():
    env = gym.make("ActiveParticles-v0", task=TRAP)
    env.reset(seed=0)
    x, work, running, total = TRAP.start, 0.0, 0.0, 0.0
    for k, action in enumerate(np.random.default_rng(0).uniform(-1.5, 1.5, (10, 4))):
        u = 3.0 * np.clip(action, -1, 1).reshape(2, 2)
        work += np.sum(u**2) * 0.05
        running += 0.4 * np.sum(x**2) * 0.05
        x = x + (-3.0 * x / 2.0 + u) * 0.05
        obs, reward, _, _, info = env.step(action.astype(np.float32))
        total += reward
        np.testing.assert_allclose(obs, [*x.ravel(), (k + 1) / 10], atol=1e-5)
    terminal = 4.0 * np.sum((x - [0.5, 0.0]) ** 2)
    parts = {"control_cost": 0.35 * work, "running_cost": running, "terminal_cost": terminal}
    assert info == pytest.approx({"work": work, "cost": sum(parts.values()), **parts}, rel=1e-5)
    assert total == pytest.approx(-info["cost"], rel=1e-12)


def test_noise_gives_the_moments_of_the_discrete_ornstein_uhlenbeck_chain():
    envs = gym.make_vec("ActiveParticles-v0", 4000, task=TRAP, diffusion=0.3)
    envs.reset(seed=0)
    for _ in range(10):
        x = envs.step(np.zeros((4000, 4)))[0][:, :4]
    decay = 1 - 3.0 / 2.0 * 0.05
    variance = 2 * 0.3 * 0.05 * np.sum(decay ** (2 * np.arange(10)))
    error = (variance / 4000) ** 0.5
    np.testing.assert_allclose(x.mean(0), TRAP.start.ravel() * decay**10, atol=4 * error)
    np.testing.assert_allclose(np.cov(x.T) / variance, np.eye(4), atol=4 * (2 / 4000) ** 0.5)


def test_the_step_converges_to_an_adaptive_solve_at_first_order():
    x0 = np.array([[-0.4, -0.4], [-0.3, -0.45], [-0.2, -0.1], [0.1, -0.4], [-0.4, 0.2]])
    task = apic_gym.load_task("default", start=x0, diffusion=0.0, horizon=0.6, friction=0.5)
    action = np.linspace(-0.3, 0.3, 10)
    u = task.max_control * action.reshape(5, 2)
    exact = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: u - jax.grad(task.potential)(x) / 0.5),
        diffrax.Tsit5(),
        *(0.0, 0.6, None, jnp.asarray(x0)),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-7),
    ).ys[0]

    def error(dt):
        env = gym.make("ActiveParticles-v0", task=task, dt=dt)
        env.reset(seed=0)
        obs = [env.step(action)[0] for _ in range(round(0.6 / dt))][-1]
        return np.abs(obs[:-1] - np.ravel(exact)).max()

    assert error(0.02) < 0.01
    assert error(0.02) / error(0.005) == pytest.approx(4, rel=0.1)


def test_the_pure_step_gives_the_episode_of_the_env():
    actions = np.random.default_rng(1).uniform(-1, 1, (10, 4)).astype(np.float32)
    state, rewards = jax.jit(play)(TRAP, jax.random.key(0), actions)
    env = gym.make("ActiveParticles-v0", task=TRAP)
    env.reset(seed=0)
    steps = [env.step(action) for action in actions]
    np.testing.assert_allclose(rewards, [step[1] for step in steps], rtol=1e-4)
    np.testing.assert_allclose(state.positions.ravel(), steps[-1][0][:-1], atol=1e-5)
    assert state.totals.cost == pytest.approx(steps[-1][4]["cost"], rel=1e-5)


@pytest.mark.parametrize("double", [False, True])
def test_the_gradient_through_an_episode_is_the_closed_form(double):
    task = TRAP.replace(running_cost=None, diffusion=0.2)
    with jax.enable_x64(double):
        actions = jnp.full((10, 4), 0.25)

        def cost(actions):
            state, rewards = play(task, jax.random.key(0), actions)
            return -rewards.sum(), state.positions

        gradient, end = jax.jit(jax.grad(cost, has_aux=True))(actions)
    assert end.dtype == (np.float64 if double else np.float32)
    costate = 8.0 * (np.asarray(end) - [0.5, 0.0]).ravel() * 0.925 ** np.arange(9, -1, -1)[:, None]
    np.testing.assert_allclose(gradient, 3.0 * 0.05 * (0.7 * 0.75 + costate), atol=1e-5)


def test_a_noise_free_task_has_finite_gradients_in_its_parameters():
    def cost(task):
        return play(task, jax.random.key(0), jnp.full((10, 4), 0.5))[0].totals.cost

    gradient = jax.jit(jax.grad(cost))(TRAP)
    assert gradient.control_weight == pytest.approx(4 * 1.5**2 * 0.5 / 2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_vmapped_episodes_match_single_episodes_with_the_same_keys():
    task, actions = TRAP.replace(diffusion=0.1), jnp.zeros((10, 4))
    keys = jax.random.split(jax.random.key(0), 3)
    ends = jax.jit(jax.vmap(play, (None, 0, None)))(task, keys, actions)[0].positions
    np.testing.assert_allclose(ends[2], jax.jit(play)(task, keys[2], actions)[0].positions, 1e-5)
    assert len(np.unique(ends)) == ends.size


def test_the_pure_functions_name_a_wrong_shape():
    with pytest.raises(ValueError, match=r"positions must have shape \(2, 2\)"):
        apic_gym.reset(TRAP, jax.random.key(0), np.zeros(4))
    state, _ = apic_gym.reset(TRAP, jax.random.key(0))
    with pytest.raises(ValueError, match=r"action must have shape \(4,\)"):
        apic_gym.step(TRAP, state, np.zeros(3))
