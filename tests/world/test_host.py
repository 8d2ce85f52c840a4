"""How the package behaves inside a user's program: imports, forks, precision and compilation."""

import subprocess
import sys
import textwrap

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym


def fresh_process(code, folder):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


def test_a_fresh_process_makes_an_env_and_keeps_its_settings(tmp_path):
    code = """
        import os, sys
        import gymnasium as gym

        flags = os.environ.get("XLA_FLAGS")
        env = gym.make("apic_gym:ActiveParticles-v0")
        env.reset(seed=0)
        env.step(env.action_space.sample())
        import jax

        assert not jax.config.jax_enable_x64 and os.environ.get("XLA_FLAGS") == flags
        assert not {"pygame", "torch", "matplotlib", "apic_baselines"} & sys.modules.keys()
    """
    fresh_process(code, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.slow
def test_forked_workers_run_after_the_parent_has_made_envs(tmp_path):
    code = """
        import gymnasium as gym, jax, numpy as np
        import apic_gym

        for name in apic_gym.PRESETS.values():
            gym.make(name), gym.make_vec(name, 2)
        measured = apic_gym.MeasuredLandscape([0.0, 1.0, 4.0, 9.0], bounds=[-2, 2])
        make = lambda: gym.make("DoubleWell-v0", potential=measured + (lambda x: (x**2).sum()))
        envs = gym.vector.AsyncVectorEnv([make] * 2, context="fork")
        assert not jax._src.xla_bridge.backends_are_initialized()
        envs.reset(seed=0)
        obs = envs.step(np.zeros((2, 1), np.float32))[0]
        envs.close()
        assert obs[0, 0] != obs[1, 0]
    """
    fresh_process(code, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.slow
def test_a_worker_that_was_forked_too_late_says_so(tmp_path):
    code = """
        import gymnasium as gym, pytest

        make = lambda: gym.make("apic_gym:DoubleWell-v0")
        parent = make()
        parent.reset(seed=0)
        for each in make, lambda: parent:
            with pytest.raises(RuntimeError, match="context='spawn'"):
                gym.vector.AsyncVectorEnv([each], context="fork").reset(seed=0)
    """
    fresh_process(code, tmp_path)


@pytest.mark.parametrize("order", [(False, True, False), (True, False, True)])
@pytest.mark.slow
def test_a_captured_float64_array_works_at_both_precisions(order):
    centre = np.array([0.25])
    task = apic_gym.load_task("double-well", potential=lambda x: jnp.sum((x - centre) ** 2))
    results = []
    for double in order:
        with jax.enable_x64(double):
            env, envs = (make("DoubleWell-v0", task=task) for make in (gym.make, gym.make_vec))
            env.reset(seed=0), envs.reset(seed=0)
            state, _ = apic_gym.reset(task, jax.random.key(0))
            pure = jax.jit(apic_gym.step)(task, state, np.zeros(1))[1]
            results.append([env.step([0.0])[0], envs.step([[0.0]])[0][0], np.asarray(pure)])
    assert {obs.dtype for result in results for obs in result} == {np.dtype(np.float32)}
    np.testing.assert_allclose(results[1:], results[:-1], rtol=1e-5)


def test_captured_parts_and_starts_work_at_both_precisions():
    points, pair = np.array([[0.0, 0.1], [0.3, 0.0]]), [1.0, 2.0]
    potential = (
        apic_gym.GaussianMixture(points, pair, 0.2)
        + apic_gym.Bumps(points, pair, 1.0)
        + apic_gym.DoubleWell(pair)
        + apic_gym.HarmonicTrap(pair, pair)
        + apic_gym.MeasuredLandscape(np.eye(3), [[0, 1], [0, 1]])
        + apic_gym.Springs(1.0, 0.1, cutoff=1.0)
    )
    task = apic_gym.load_task("barrier", potential=potential, start=points)
    starts = [apic_gym.UniformStart(points, 1.0), apic_gym.GaussianStart(points, 1.0)]
    others = [
        task.replace(potential=None, start=x) for x in (*starts, lambda key: points + jnp.ones(2))
    ]

    def use(key):
        state, _ = apic_gym.reset(task, key)
        obs = apic_gym.step(task, state, jnp.zeros(4))[1]
        return task.potential(state.positions), obs, [apic_gym.reset(t, key)[1] for t in others]

    lowered = []
    for double in (False, True, False):
        with jax.enable_x64(double):
            lowered.append(jax.jit(use).lower(jax.random.key(0)))  # This checks the types.
    assert [each.out_info[0].dtype for each in lowered] == [np.float32, np.float64, np.float32]


@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, 2, **k)])
def test_new_envs_resets_and_numbers_compile_nothing(make):
    traces = []

    def potential(x):
        traces.append(x)
        return jnp.sum(x**2)

    def traces_of_an_episode(number):
        parts = {"potential": apic_gym.HarmonicTrap(number) + potential, "diffusion": number}
        env = make("DoubleWell-v0", horizon=number / 100, friction=number, **parts)
        traces.clear()  # A new task checks the shape of what its functions return.
        for seed in range(2):
            env.reset(seed=seed)
            for _ in range(number):
                env.step(env.action_space.sample())
        return len(traces)

    assert traces_of_an_episode(2) > 0
    assert traces_of_an_episode(3) == 0


def test_the_pure_step_compiles_once_for_all_steps_and_numbers():
    traces = []

    @jax.jit
    def step(task, state):
        traces.append(task)
        return apic_gym.step(task, state, jnp.zeros(1))[0]

    for diffusion in (0.0, 0.3):
        task = apic_gym.load_task("double-well", diffusion=diffusion)
        step(task, step(task, apic_gym.reset(task, jax.random.key(0))[0]))
    assert len(traces) == 1
