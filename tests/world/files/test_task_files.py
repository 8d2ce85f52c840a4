"""Task files: round trips, files as people save them, errors and limits."""

import re
import tomllib

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_gym._files import schema, toml
from apic_gym._io import limits
from apic_gym._io.files import atomic

TEXT = """\
# Über den Berg, in µm.
diffusion = 0.25
horizon = 1.0
dt = 0.1
start = [[-1.0, 0.0], [1.0, 0.5]]

[[potential]]
type = "harmonic-trap"
stiffness = 2.0
centre = [0.0, 0.5]

[terminal_cost]
type = "target"
weight = 3.0
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tasks") / "task.toml"


@pytest.fixture(scope="module")
def load(path):
    def load(contents, **overrides):
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return ag.load_task(path, **overrides)

    return load


def printed(task):
    return toml.dumps(schema.to_data(task))


def assert_same_task(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    np.testing.assert_equal(jax.tree.leaves(one), jax.tree.leaves(other))


def test_a_file_gives_the_task_that_python_gives(load):
    expected = ag.Task(
        potential=ag.HarmonicTrap(2.0, [0.0, 0.5]),
        terminal_cost=ag.Target(weight=3.0),
        start=[[-1.0, 0.0], [1.0, 0.5]],
        diffusion=0.25,
        horizon=1.0,
        dt=0.1,
    )
    assert_same_task(load(TEXT), expected)
    assert_same_task(load(TEXT, horizon=0.35, dt=0.07), expected.replace(horizon=0.35, dt=0.07))


def test_a_file_works_where_a_preset_does(load, path):
    load(TEXT)
    assert gym.make("ActiveParticles-v0", task=str(path)).unwrapped.task.diffusion == 0.25
    assert gym.make_vec("ActiveParticles-v0", 2, task=path, diffusion=0).task.shape == (2, 2)


@pytest.mark.parametrize("name", ag.PRESETS)
def test_a_preset_reads_back_to_the_same_task_and_text(load, name):
    task = ag.load_task(name)
    again = load(text := printed(task))
    assert_same_task(again, task)
    assert printed(again) == text


NUMBER, POSITIVE = st.floats(-1e9, 1e9), st.floats(1e-9, 1e9)
POINT = st.lists(NUMBER, min_size=2, max_size=2)
POINTS = st.lists(POINT, min_size=3, max_size=3)
PART = st.one_of(
    st.builds(ag.GaussianMixture, POINTS, NUMBER, POSITIVE),
    st.builds(ag.Bumps, POINTS, NUMBER, POSITIVE),
    st.builds(ag.DoubleWell, POINT | NUMBER, POSITIVE),
    st.builds(ag.HarmonicTrap, NUMBER, POINT),
    st.builds(ag.Springs, NUMBER, POSITIVE, st.none() | st.floats(9, 1e9)),
    st.builds(ag.Target, POINTS | POINT, POSITIVE),
    st.builds(ag.CentreOfMassTarget, POINT, POSITIVE),
    st.builds(ag.CircleTarget, POSITIVE, POSITIVE, POINT),
    st.builds(ag.MeasuredLandscape, POINTS, st.just([[0, 1], [3, -2]]), st.booleans()),
)
FIELD = st.lists(PART | PART.map(lambda part: -0.3 * part), min_size=1, max_size=3).map(sum)
START = st.one_of(
    POINTS,
    st.builds(ag.UniformStart, POINT, st.floats(0, 1), st.just(3)),
    st.builds(ag.GaussianStart, POINTS, st.floats(0, 1)),
)


@given(FIELD, FIELD, START, POSITIVE)
def test_any_task_of_parts_reads_back_to_the_same_numbers_and_text(load, v, psi, start, dt):
    task = ag.Task(potential=v, terminal_cost=psi, start=start, diffusion=dt, horizon=7 * dt, dt=dt)
    again = load(text := printed(task))
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(task))
    assert printed(again) == text


def test_a_grid_is_found_from_the_task_file_and_printed_within_it(load, path):
    (grid := path.parent / "Data" / "Scan.npy").parent.mkdir()
    np.save(grid, np.random.default_rng(0).random((120, 100)))
    part = "type = 'measured-landscape'\nfile = 'data\\scan.NPY'\nbounds = [[0, 1], [0, 2]]"
    task = load(f"{TEXT}[[running_cost]]\n{part}\nsmoothing = 1.5\nperiodic = [True, False]")
    grid.unlink()
    again = load(text := printed(task))
    assert_same_task(again, task)
    assert printed(again) == text


@pytest.mark.parametrize(
    "contents",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\u00a0"),
        TEXT.upper(),
        TEXT.replace("centre", "Center").replace("_", "-").replace("harmonic-trap", "HarmonicTrap"),
    ],
    ids=range(10),
)
def test_a_file_reads_the_same_however_it_was_saved(load, contents):
    assert_same_task(load(contents), load(TEXT))


def with_particles(n):
    start = f"start = {{ type = 'uniform', centre = [0, 0], side = 1, n_particles = {n} }}"
    return re.sub("start = .*", start, TEXT)


ERRORS = [
    (TEXT.replace("diffusion", "difusion"), "unknown key 'difusion': did you mean 'diffusion'"),
    (TEXT.replace("diffusion", "D"), "did you mean 'diffusion'"),
    (TEXT.replace("stiffness", "stifness"), "potential: .*did you mean 'stiffness'"),
    (TEXT.replace("harmonic-trap", "harmonic"), "potential: .*did you mean 'harmonic-trap'"),
    (TEXT.replace('"harmonic-trap"', '"os.system"'), "potential: unknown type"),
    (TEXT.replace("dt = 0.1\n", ""), "dt must be given"),
    (TEXT + "friction = 2.0", "friction belongs to the task"),
    ("DT = 0.2\n" + TEXT, "dt is given twice"),
    (TEXT.replace("0.25", "0,25"), "line 2.*write decimals with a point"),
    (TEXT.replace('"target"', "“target”"), "line 13.*straight quotes"),
    (TEXT.replace("0.25", "-0.25"), "diffusion must be zero or positive"),
    (TEXT.replace("0.25", "'0.25'"), "diffusion must be a number"),
    (TEXT.replace("0.1", "0.3"), "no multiple of dt"),
    (TEXT.replace("[0.0, 0.5]", "[0.0, true]"), "potential: centre: .*true or false"),
    (TEXT.replace("[0.0, 0.5]", "[0, 0, 0]"), "potential: the centre .*2 dimensions"),
    ("running_cost = 'x**2'\n" + TEXT, r"running_cost must be made of \[\[running_cost"),
    ("format_version = 99\nnovelty = 1\n" + TEXT, "upgrade apic-gym"),
    (TEXT.replace("0.1", "1e-12"), "steps .*over the limit"),
    (with_particles(10**12), "particles .*over the limit"),
    (
        with_particles(50_000) + "[running_cost]\ntype='springs'\nstiffness=1\nrest_length=1",
        "pairs in",
    ),
    ("start = " + "[" * 10**5, "levels of nesting, over the limit"),
    ("a" + ".a" * 10**5 + " = 1", "levels of nesting, over the limit"),
    (TEXT + "[[running_cost]]\ntype = 'target'\n" * 101, "101 parts in running_cost"),
]


@pytest.mark.parametrize(("contents", "message"), ERRORS, ids=[error[1] for error in ERRORS])
def test_an_error_is_one_line_with_the_file_and_the_key(load, contents, message):
    with pytest.raises(ValueError, match=rf"task\.toml: .*{message}") as caught:
        load(contents)
    assert "\n" not in str(caught.value)


def test_a_file_over_the_limit_is_refused(path):
    with path.open("wb") as file:
        file.truncate(limits.TASK_BYTES + 1)
    with pytest.raises(ValueError, match="bytes, over the limit"):
        ag.load_task(path)


def test_what_is_missing_is_named(load):
    with pytest.raises(FileNotFoundError, match="did you mean 'double-well'"):
        ag.load_task("duble-well")
    with pytest.raises(FileNotFoundError, match=r"task\.toml: running_cost: .*absent\.csv"):
        load(TEXT + "[running_cost]\ntype = 'measured-landscape'\nfile = 'absent.csv'")
    with pytest.raises(TypeError, match="did you mean 'horizon'"):
        ag.load_task("default", horizn=1)


ANYTHING = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("type"), inner),
    max_leaves=4,
)


@pytest.mark.parametrize("key", ["dt", "start", "potential", "type", "position", "factor"])
@given(ANYTHING)
def test_any_value_gives_a_task_or_a_plain_error(key, value):
    data = tomllib.loads(TEXT)
    (data if key in data else data["terminal_cost"])[key] = value
    try:
        task = ag.load_task(data)
    except (ValueError, TypeError) as error:
        assert key in str(error) or "terminal_cost" in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(task))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
