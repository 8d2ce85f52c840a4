"""Starts from XYZ files."""

import logging

import numpy as np
import pytest

from apic_gym import GaussianStart, MeasuredLandscape, Target, Task, UniformStart, load_task
from apic_gym._files.schema import to_toml
from sample_files import rows, saved

POSITIONS = [[0.0, 0.5, 1.0], [1.5, -2.0, 0.25], [3.0, 0.0, -1.0]]


def atoms(label="C", end=""):
    return rows(([label, *position] for position in POSITIONS), end=end)


PLAIN = "3\na molecule\n" + atoms()
LAYOUTS = {
    "plain": PLAIN,
    "an empty comment": "3\n\n" + atoms() + "\n\n",
    "a comment of numbers": "3\n12 -40.5 0.3 1.0\n" + atoms(),
    "no comment": "3\n" + atoms(),
    "no head": atoms(),
    "sodium, which is no N/A": "3\n\n" + atoms("Na"),
    "atomic numbers": "3\n\n" + atoms(18),
    "velocities": "3\n\n" + atoms(end="9 9 9"),
    "extended": "3\nProperties=species:S:1:mass:R:1:pos:R:3\n" + atoms("C 12.0"),
    "tinker": "3 a molecule\n"
    + "".join(f"{i + 1} C {rows([p], end='1 2')}" for i, p in enumerate(POSITIONS)),
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-16"),
}


def task_from(start):
    return Task(terminal_cost=Target(0.0), start=start, diffusion=0.1, horizon=1, dt=0.1)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_start_has_the_positions_of_the_atoms(tmp_path, name):
    task = task_from(saved(tmp_path / "start.xyz", LAYOUTS[name]))
    np.testing.assert_array_equal(task.start, POSITIONS)


def test_a_random_start_is_centred_on_the_atoms(tmp_path):
    path = saved(tmp_path / "start.xyz", PLAIN)
    for start in GaussianStart(path, 0.1), UniformStart(str(path), 0.1):
        np.testing.assert_array_equal(start.centre, POSITIONS)


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ('start = "start.xyz"', POSITIONS),
        ('[start]\nfile = "start.xyz"', POSITIONS),
        (
            '[start]\ntype = "gaussian"\nstd = 0.1\nfile = "start.xyz"',
            GaussianStart(POSITIONS, 0.1),
        ),
    ],
)
def test_a_task_file_finds_the_start_beside_it_and_stores_the_numbers(tmp_path, line, start):
    saved(tmp_path / "start.xyz", PLAIN)
    head = 'diffusion = 0.1\nhorizon = 1\ndt = 0.1\nterminal_cost = {type = "target", position = 0}'
    task = load_task(saved(tmp_path / "task.toml", f"{head}\n{line}\n"))
    assert to_toml(task) == to_toml(task_from(start))


def test_the_log_line_says_what_was_read_and_what_was_not(tmp_path, caplog):
    text = PLAIN.replace("a molecule", 'Lattice="9 0 0 0 9 0 0 0 9"')
    with caplog.at_level(logging.INFO, "apic_gym.readings"):
        task_from(saved(tmp_path / "start.xyz", text))
    (line,) = caplog.messages
    assert line.startswith("start.xyz: XYZ; 3 particles in 3 dimensions; its Lattice is not used")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN * 2, "a trajectory, with a second frame from line 6"),
        (PLAIN.replace("3\n", "5\n", 1), "announces 5 atoms, but 3 follow"),
        (PLAIN.replace("3\n", "2\n", 1), "announces 2 atoms, but 3 follow"),
        (PLAIN.replace("0.25", "nan"), "line 4: columns 2 to 4 must hold a position"),
        ("", "it is empty"),
    ],
    ids=range(5),
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"start\.xyz: .*{message}"):
        task_from(saved(tmp_path / "start.xyz", text))


def test_a_structure_is_no_landscape_but_a_grid_may_have_its_suffix(tmp_path):
    with pytest.raises(ValueError, match=r"it is a structure.*give it as the start"):
        MeasuredLandscape(saved(tmp_path / "a.xyz", PLAIN))
    grid = saved(tmp_path / "b.xyz", "0 0 1\n1 0 2\n0 1 4\n1 1 3\n")
    np.testing.assert_array_equal(MeasuredLandscape(grid).heights, [[1, 2], [4, 3]])
