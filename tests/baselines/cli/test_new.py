"""`apic new`, from a grid to a task file."""

import json
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from apic_baselines._cli import main
from apic_gym import load_task
from sample_files import rows

X = np.linspace(-2, 2, 81)
TILTED = 10 * (X**2 - 1) ** 2 - X


@pytest.fixture
def new(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def new(x, heights, *options, heading="r (nm),G (kJ/mol)", name="pmf.csv"):
        np.savetxt(name, np.c_[x, heights], delimiter=",", header=heading, comments="")
        assert main(["new", name, "--out", "tasks/pmf.toml", *options]) == 0
        return load_task("tasks/pmf.toml")

    return new


def test_the_task_has_the_files_names_and_its_two_basins(new):
    task = new(X, TILTED, "--diffusion", "0.01", "--time-unit", "ps", name='a "b" #c.csv')
    assert (task.start[0, 0], task.terminal_cost.position[0]) == (1, -1)
    assert task.friction * task.diffusion == pytest.approx(2.49434)
    assert 1 / task.beta == pytest.approx(2.49434)
    assert task.dt * 80 / task.friction < 0.25  # V″ is 80 in the wells.
    assert (task.labels.axes, task.labels.axis_units, task.labels.time_unit) == (
        ("r",),
        ("nm",),
        "ps",
    )


def test_a_dimple_is_no_basin(new):
    task = new(X, TILTED + 0.3 * np.cos(20 * np.pi * X))
    assert task.start[0, 0] * task.terminal_cost.position[0] == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--energy-unit", "kcal/mol"], 0.5962),
        (["--energy-unit", "eV", "--temperature", "600"], 0.0517),
        (["--energy-unit", "pN·nm"], 4.142),
        (["--energy-unit", "k_BT"], 1),
        (["--kT", "7"], 7),
    ],
)
def test_kt_is_the_published_value(new, options, expected):
    task = new(X, TILTED, *options)
    assert task.friction * task.diffusion == pytest.approx(expected, rel=1e-3)


def test_an_angle_wraps_if_asked_and_is_pointed_out_if_not(new, capsys):
    x = np.arange(-180, 180, 5)
    heights = 5 * np.cos(np.radians(2 * x)) + np.sin(np.radians(x))
    assert new(x, heights).space is None and "give --periodic" in capsys.readouterr().err
    Path("tasks/pmf.toml").unlink()
    assert new(x, heights, "--periodic").space.bounds == [[-180, 180]]


def test_one_basin_far_from_zero_still_gives_a_task(new, capsys):
    task = new(5e6 + X, X**2)
    assert task.start[0, 0] == 2 and abs(task.terminal_cost.position[0] - 2) == pytest.approx(1)
    assert "one basin" in capsys.readouterr().err


def test_nothing_is_overwritten_or_left_behind(new, capsys):
    new(X, TILTED)
    for file in "tasks/pmf.toml", "pmf.csv":
        before = Path(file).read_bytes()
        assert main(["new", "pmf.csv", "--out", file]) == 1
        assert Path(file).read_bytes() == before and "never overwritten" in capsys.readouterr().err
    assert main(["new", "pmf.csv", "--energy-unit", "furlong"]) == 1
    assert "give --kT" in capsys.readouterr().err and not Path("pmf.toml").exists()


def test_the_task_of_a_bias_starts_where_the_bias_is_highest(new):
    Path("bias.grid").write_text("#! FIELDS r metad.bias\n" + rows(np.c_[X, 100 - TILTED]))
    assert main(["new", "bias.grid"]) == 0
    with pytest.warns(RuntimeWarning, match="is a bias"):
        task = load_task("bias.toml")
    assert (task.start[0, 0], task.terminal_cost.position[0]) == (1, -1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,probability\n" + rows(np.c_[X, np.exp(-TILTED)], "{},"), "is a probability"),
        ("x,y,u,v\n0,0,1,2\n1,0,2,1\n0,1,3,0\n1,1,1,4\n", "it is a flow"),
    ],
    ids=["probability", "flow"],
)
def test_what_is_no_energy_gets_no_task(new, capsys, text, message):
    Path("data.csv").write_text(text)
    assert main(["new", "data.csv"]) == 1
    error = capsys.readouterr().err
    assert message in error and "--columns" in error and not Path("data.toml").exists()


@pytest.mark.slow
def test_the_task_runs_as_it_is_and_arrives(new, capsys):
    new(X, TILTED, "--diffusion", "0.01")
    assert main(["solve", "tasks/pmf.toml", "--no-dt-check"]) == 0
    (file,) = Path().glob("runs/*/solution.json")
    solution = json.loads(file.read_text("utf-8"))
    assert solution["optimum"]["reliable"] and solution["outlook"]["arrival"] > 0.9
    out, err = capsys.readouterr()
    assert "kJ/mol" in out and "nm of the target" in out and "warning" not in err


def test_the_tutorial_shows_the_file_that_is_written(tmp_path, monkeypatch):
    root = Path(__file__).parents[3]
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(root / "examples/angles.py"))
    page = (root / "docs/tutorial.md").read_text("utf-8")
    options = page.partition("\napic new ")[2].partition("\n")[0]
    assert main(["new", *options.split()]) == 0
    shown = page.partition("```toml\n")[2].partition("```")[0]
    assert tomllib.loads(shown) == tomllib.loads(Path("fes.toml").read_text("utf-8"))
