"""Control through an energy: its work, its built-in forms and files, and tasks without feedback."""

import dataclasses
import pickle
import subprocess
import sys
import tomllib

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_gym import gymnax
from apic_gym._files import schema
from apic_gym._rendering.parameters import ParameterTrack
from apic_gym.multi_agent import parallel_env
from apic_gym.sb3 import ActiveParticlesVecEnv

LOW, HIGH, INITIAL, FINAL = np.array([[-1, 0.5], [2, 3], [0, 1], [1, 2]])


def energy(x, parameters):
    return parameters[1] * ((x - parameters[0]) ** 2).sum() / 2 + 0.1 * (x**4).sum()


TASK = ag.Task(
    actuator=ag.PotentialControl(energy, LOW, HIGH, INITIAL, FINAL),
    potential=ag.DoubleWell(0.5),
    start=ag.GaussianStart([0.0, 0.0], 0.3, 2),
    mobility=[1.0, 0.5],
    friction=2.0,
    diffusion=0.3,
    horizon=0.5,
    dt=0.05,
)


def play(task, seed, repeat=1):
    """Return the positions, the parameters, the return and the last info of a random episode."""
    env, rng = ag.ActiveParticlesEnv(task, action_repeat=repeat), np.random.default_rng(seed)
    path, actions, total, has_ended = [env.reset(seed=seed)[0]], [], 0, False
    while not has_ended:
        actions.append(rng.uniform(-1, 1, 2))
        obs, reward, has_ended, _, info = env.step(actions[-1])
        path, total = [*path, obs], total + reward
    parameters = LOW + (np.array(actions) + 1) / 2 * (HIGH - LOW)
    return np.array(path, float)[:, :-1].reshape(-1, 2, 2), parameters, total, info


def work_by_definition(x, parameters):
    settings = [INITIAL, *parameters, FINAL]
    return sum(energy(x[k], settings[k + 1]) - energy(x[k], settings[k]) for k in range(len(x)))


@pytest.mark.parametrize("stop", [None, ag.Ball([0.0, 0.0], 0.45, outside=True)])
@given(seed=st.integers(0, 1000))
def test_the_return_is_minus_the_work_of_changing_the_parameters(stop, seed):
    x, parameters, total, info = play(TASK.replace(stop=stop), seed)
    work = work_by_definition(x, parameters)
    assert [-total, info["work"], info["control_cost"]] == pytest.approx([work] * 3, abs=1e-4)
    assert info["terminal_cost"] == 0


def test_a_step_follows_the_force_of_both_energies():
    x, parameters, *_ = play(TASK.replace(diffusion=0.0), 0)
    slope = parameters[0, 1] * (x[0] - parameters[0, 0]) + 0.4 * x[0] ** 3
    slope += 2 * x[0] * (x[0] ** 2 - 1)
    assert x[1] == pytest.approx(x[0] - 0.05 * np.array([1, 0.5]) * slope / 2, abs=1e-6)


def test_every_env_charges_the_same_work():
    task, action = TASK.replace(diffusion=0.0, start=np.full((2, 2), 0.2)), np.float32([0.3, -0.5])
    keys = jax.random.split(jax.random.key(0), 1)
    played = ag.run_episodes(task, lambda obs, key: action, keys)
    x = np.asarray(played.observations[0, :, :-1], float).reshape(-1, 2, 2)
    work = work_by_definition(x, [LOW + (action + 1) / 2 * (HIGH - LOW)] * 10)
    vector = ag.ActiveParticlesVectorEnv(2, task, action_repeat=10)
    vector.reset(seed=0)
    env, params = gymnax.make(task, 10)
    state = env.reset(keys[0], params)[1]
    returns = [
        played.rewards.sum(),
        vector.step(np.stack([action] * 2))[1][0],
        env.step_env(keys[0], state, action, params)[2],
    ]
    assert returns == pytest.approx([-work] * 3, abs=1e-4)


def test_a_frame_knows_the_work_so_far():
    x, parameters, *_ = play(TASK, 3)
    actions, track = 2 * (parameters - LOW) / (HIGH - LOW) - 1, ParameterTrack(TASK)
    first_jump = energy(x[0], parameters[0]) - energy(x[0], INITIAL)
    assert track.after(x[:1], actions[:0])[1] == 0
    assert track.after(x[:2], actions[:1])[1] == pytest.approx(first_jump, abs=1e-5)
    assert track.after(x, actions)[1] == pytest.approx(work_by_definition(x, parameters), abs=1e-4)
    assert track.after(x, actions)[0] == pytest.approx(FINAL)


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_drawn_potential_moves_with_the_action(dimension):
    trap = ag.Controlled(ag.GaussianTrap(20.0), "centre")
    task = ag.Task(
        actuator=ag.PotentialControl(trap, -1, 1, -1, 1),
        start=np.zeros((1, dimension)),
        diffusion=0.0,
        horizon=1e-5,  # The particle has no time to move.
        dt=1e-6,
        terminal_cost=ag.Target(1.0),
    )
    env, frames = ag.ActiveParticlesEnv(task, "rgb_array"), []
    for action in -1, 1:
        env.reset(seed=0)
        env.step(np.full(dimension, action))
        frames.append(env.render()[100:500])
    assert (frames[0] != frames[1]).any(2).mean() > 0.2


X = np.array([[0.5, -1.0], [0.2, 0.3]])
MEASURED = ag.MeasuredLandscape(np.add.outer([0, 1, 4, 2.0], [1, 0, 2, 3.0]), [[-2, 2], [-2, 2]])


@pytest.mark.parametrize(
    ("controlled", "parameters", "expected"),
    [
        (ag.Controlled(ag.HarmonicTrap(2.0), "centre"), [1, 2], ((X - [1, 2]) ** 2).sum()),
        (ag.Controlled(ag.HarmonicTrap(), "stiffness", "centre"), [4, 0, 0], 2 * (X**2).sum()),
        (ag.Controlled(ag.Only(ag.HarmonicTrap(), [1], [1]), "centre"), [1.3], 0.5),
        (
            ag.Controlled(ag.GaussianTrap(width=2.0), "stiffness"),
            [3],
            -12 * np.exp(-(X**2).sum(1) / 8).sum(),
        ),
        (
            ag.Controlled(ag.DoubleWell(), "height") + ag.Controlled(ag.Tilt(), "force"),
            [2, 1, -1],
            2 * ((X**2 - 1) ** 2).sum() - 1.4,
        ),
        (ag.Controlled(MEASURED, "factor"), [0.5], None),
    ],
)
def test_a_built_in_energy_has_its_formula_and_survives_a_file(controlled, parameters, expected):
    task = TASK.replace(actuator=ag.PotentialControl(controlled, -5, 5, parameters, 1))
    text = schema.to_toml(task)
    loaded = ag.load_task(tomllib.loads(text))
    assert "format_version = 4" in text
    assert schema.to_toml(loaded) == text
    assert loaded.action_size == len(parameters)
    value = loaded.actuator.energy(jnp.asarray(X), np.float32(parameters))
    assert value == pytest.approx(
        0.5 * float(MEASURED(X)) if expected is None else expected, rel=1e-5
    )


def trap_file(energy_table, **changes):
    actuator = {"type": "potential-control", "low": 0, "high": 2, "initial": 0, "final": 1}
    actuator |= {"energy": [energy_table]} | changes
    return {"diffusion": 1, "horizon": 1, "dt": 0.1, "start": [[0.0]], "actuator": actuator}


MOVING = {"type": "harmonic-trap", "control": "center"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (trap_file(MOVING, final=3), "final is 3, which the limits 0 to 2 exclude"),
        (trap_file(MOVING, initial=-1), "initial is -1, which the limits"),
        (trap_file(MOVING, low=2), "low must be below high"),
        (trap_file(MOVING, low=[0, 0]), "the energy's parameters are centre"),
        (trap_file(MOVING, low=[0, 0], high=[2, 2, 2]), "have 2, 3, 1, 1 entries"),
        (trap_file({"type": "harmonic-trap"}), "choose from centre, stiffness, factor"),
        (trap_file(MOVING | {"control": "stifness"}), "did you mean 'stiffness'"),
        (trap_file(MOVING | {"centre": 1}), "centre is controlled"),
        (trap_file(MOVING, energy=[]), "energy is empty"),
        (trap_file(MOVING) | {"feedback": "no"}, "feedback must be true or false"),
        (
            trap_file({"type": "tilt", "control": "force"})
            | {"space": {"type": "periodic", "bounds": [[-1, 1]]}},
            "would jump at the edge",
        ),
    ],
)
def test_bad_input_gets_one_line_with_the_cause(data, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        ag.load_task(data)
    assert "\n" not in str(caught.value)


def test_an_energy_must_be_a_scalar_function_of_both_arguments():
    with pytest.raises(ValueError, match="sum over particles"):
        TASK.replace(actuator=ag.PotentialControl(lambda x, p: x * p[0], 0, 1, 0, 1))
    with pytest.raises(TypeError, match="Controlled"):
        ag.PotentialControl(ag.HarmonicTrap(), 0, 1, 0, 1)


@pytest.mark.parametrize("name", ["double-well", "three-turns", "random-landscapes", "moving-trap"])
def test_without_feedback_every_env_shows_the_time_alone(name):
    task = ag.load_task(name, feedback=False)
    blind, seeing = (ag.ActiveParticlesEnv(task, feedback=each) for each in (False, True))
    action, tick = blind.action_space.sample(), np.float32([1 / task.n_steps])
    assert blind.observation_space == gym.spaces.Box(0, 1, (1,))
    assert blind.reset(seed=1)[0].tolist() == seeing.reset(seed=1)[0][-1:].tolist() == [0]
    obs, reward, *_ = blind.step(action)
    assert (obs, reward) == (tick, seeing.step(action)[1])
    assert ag.ActiveParticlesVectorEnv(3, task).reset(seed=0)[0].shape == (3, 1)
    assert ActiveParticlesVecEnv(3, task).reset().shape == (3, 1)
    assert {obs.shape for obs in parallel_env(task).reset(seed=0)[0].values()} == {(1,)}
    state, obs = ag.reset(task, jax.random.key(0))
    assert (obs.shape, ag.step(task, state, action)[1]) == ((1,), tick)
    with pytest.raises(ValueError, match="another observation space"):
        blind.task = task.replace(feedback=True)


def test_changing_the_diffusion_keeps_a_temperature_that_was_given():
    arguments = {"start": [[0.0]], "horizon": 1, "dt": 0.1, "diffusion": 0.5}
    made = ag.Task(**arguments, kT=2.0, terminal_cost=ag.Target())
    loaded = ag.load_task(arguments | {"kT": 2.0, "terminal_cost": {"type": "target"}})
    for task in made, loaded, ag.load_task(schema.to_data(made)), pickle.loads(pickle.dumps(made)):
        assert (task.kT, task.friction) == (2, 4)
        assert task.replace(diffusion=0.25).friction == 8
        assert ag.load_task(task, diffusion=0.25).friction == 8
        assert dataclasses.replace(task, diffusion=0.25).friction == 8
        assert task.replace(friction=3.0).replace(diffusion=0.25).friction == 3
        assert task.replace(diffusion=0.0).friction == 4
    assert jax.jit(lambda task, d: task.replace(diffusion=d).friction)(made, 0.25) == 8
    assert ag.load_task("double-well", kT=2.0).friction == 4
    with pytest.raises(ValueError, match="either kT or friction"):
        ag.Task(**arguments, kT=2.0, friction=1.0, terminal_cost=ag.Target())


def test_making_an_env_in_equilibrium_does_not_start_jax():
    code = (
        "import gymnasium, apic_gym._xla.forks as forks; env = gymnasium.make('BitErasure-v0');"
        "assert not forks.has_started(); import jax, apic_gym;"
        "jax.jit(lambda key: apic_gym.reset(env.unwrapped.task, key)[0])(jax.random.key(0))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
