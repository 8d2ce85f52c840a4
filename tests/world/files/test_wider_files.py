"""Task files in format version 2, which adds flows, spaces, stops and modifiers of parts."""

import tomllib

import numpy as np
import pytest

import apic_gym as ag
from apic_gym._files.schema import to_data, to_toml

FILE = """
diffusion = 0.05
horizon = 0.5
dt = 0.1
start = [[0.1, 0.2, 0.3], [0.9, 0.4, 6.0]]
driven = [[true, false, true], [false, false, true]]
space = { type = "periodic", bounds = [[0, 3], [], [0, 6.25]] }
potential = [
  { type = "bumps", centres = [[0.5]], height = 1, radius = 1, axes = [0], times = [0, 1], shifts = [[0], [1]] },
  { type = "lennard-jones", diameter = 0.3, cutoff = 1.0, axes = [0, 1], factor = 0.5 },
  { type = "mobile-wells", carriers = [1], amplitude = -1, variance = 1 },
]
running_cost = [{ type = "constant", value = 2 }]
flow = [
  { type = "self-propulsion", particles = [0] },
  { type = "uniform-flow", velocity = [1], times = [0, 1], factors = [0, 1] },
  { type = "shear-flow" },
  { type = "taylor-green-flow", wavelength = 3 },
  { type = "measured-flow", file = "flow.csv" },
]
mobility = { type = "measured-mobility", file = "mobility.csv", along = [1] }
stop = [
  { type = "ball", centre = [2, 2], radius = 0.1, axes = [0, 1] },
  { type = "half-space", normal = [0, 1, 0], offset = 4 },
]
"""  # noqa: E501


@pytest.fixture
def load(tmp_path):
    (tmp_path / "flow.csv").write_text("x,y,u,v\n0,0,1,0\n1,0,2,0\n0,1,1,1\n1,1,2,3\n")
    (tmp_path / "mobility.csv").write_text("x,mobility\n0,0.5\n1,1\n2,4\n")

    def load(text):
        (tmp_path / "task.toml").write_text(text)
        return ag.load_task(tmp_path / "task.toml")

    return load


def episode(task):
    env = ag.ActiveParticlesEnv(task)
    env.reset(seed=0)
    return [env.step(np.full(task.action_size, 0.1))[0] for _ in range(3)]


@pytest.mark.slow
def test_every_new_key_prints_and_reads_back(load):
    task = load(FILE)
    text = to_toml(task)
    again = ag.load_task(tomllib.loads(text))
    assert text.startswith("format_version = 2\n") and to_toml(again) == text
    np.testing.assert_array_equal(episode(again), episode(task))


def test_modifiers_in_any_order_are_stored_as_the_same_task():
    wells = ag.Only(ag.DoubleWell(), axes=1) + ag.Only(ag.Only(ag.Target(), axes=0), [4, 2])
    task = ag.load_task(
        "default", potential=ag.Scheduled(2 * wells, [0, 1], shifts=[[0, 1], [2, 3]])
    )
    np.testing.assert_allclose(episode(ag.load_task(to_data(task))), episode(task), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 1),
        ({"mobility": 1, "potential": ag.Morse()}, 1),
        ({"mobility": 2.0}, 2),
        ({"potential": ag.Morse(cutoff=2.0)}, 2),
        ({"running_cost": ag.Constant()}, 2),
        ({"potential": ag.Only(ag.DoubleWell(), axes=0)}, 2),
    ],
)
def test_a_task_is_stored_in_the_lowest_version_that_holds_it(changes, version):
    assert to_data(ag.load_task("default", **changes))["format_version"] == version


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'type = "shear-flow"',
            'type = "ball", centre = 0, radius = 1',
            "Ball is a stop, not a flow",
        ),
        (", factors = [0, 1]", "", "flow 2: times needs factors or shifts"),
        ("times = [0, 1], factors", "factors", "flow 2: times must be given"),
        ("times = [0, 1], factors", "times = [1, 0], factors", "times must rise"),
        ("particles = [0]", "particles = [2]", "particles names 2, but there are 2"),
        ("[0, 6.25]", "[6.25, 0]", "space: bounds must have low below high"),
        ('"periodic"', '"torus"', "space: unknown type 'torus'"),
        (
            '{ type = "periodic", bounds = [[0, 3], [], [0, 6.25]] }',
            '"periodic"',
            "a .space. table",
        ),
        ("offset = 4", "offset = 0", "stop already holds"),
        ("cutoff = 1.0", "cutoff = 2.0", "period 3 is shorter than twice the cutoff"),
        ('"flow.csv"', '"mobility.csv", bounds = [[0, 1], [0, 1]]', "a pair of bounds for each"),
    ],
)
def test_an_error_is_named(old, new, message, load):
    assert FILE.count(old) == 1
    with pytest.raises(ValueError, match=message):
        load(FILE.replace(old, new))
