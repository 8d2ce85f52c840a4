"""`apic solve`, from a file of heights to a protocol."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.stats import norm

from apic_baselines import Rollout, evaluate
from apic_baselines._apps.protocol.plot import draw_protocol
from apic_baselines._cli import main
from apic_gym import load_task
from bound import lower_bound

MANUAL = Path(__file__).parents[3] / "docs/task-files.md"
FREE = """
diffusion = 0.0
horizon = 1.0
dt = 0.1
control_weight = 2.0
start = [[0.0, 0.0], [5.0, 3.0]]
terminal_cost = { type = "target", position = [5.0, 0.0], weight = 0.5 }
"""
WELL = """
diffusion = 0.5
horizon = 1.0
dt = 0.01
max_control = 30.0
start = [[-1.0]]
potential = { type = "measured-landscape", file = "well.csv" }
terminal_cost = { type = "target", position = [1.0], weight = 3.0 }
"""


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def solve(text, *options):
        (tmp_path / "a $b^$.toml").write_text(text)
        before = set(tmp_path.glob("runs/*"))
        assert main(["solve", "a $b^$.toml", *options]) == 0
        (folder,) = set(tmp_path.glob("runs/*")) - before
        with Image.open(folder / "protocol.png") as picture:
            assert np.std(picture.convert("L")) > 10
        rows = np.genfromtxt(folder / "protocol.csv", delimiter=",", names=True)
        return rows, json.loads((folder / "solution.json").read_text("utf-8"))

    return solve


def test_a_free_protocol_is_the_closed_form(solve, capsys):
    rows, solution = solve(FREE)
    assert "Optimum: 11.333" in capsys.readouterr().out
    assert rows.dtype.names == ("episode", "step", "time", "particle", "x1", "x2", "u1", "u2")
    first, second = rows[rows["particle"] == 0], rows[rows["particle"] == 1]
    np.testing.assert_allclose(first["time"], np.linspace(0, 1, 11))
    np.testing.assert_allclose(first["u1"], [5 / 3] * 10 + [0], atol=1e-3)
    np.testing.assert_allclose(second["x2"], 3 - second["time"], atol=1e-3)
    assert solution["costs"] == pytest.approx([34 / 3], rel=1e-4)
    assert load_task(solution["task"]).control_weight == 2


def test_a_file_without_max_control_is_not_clipped(solve, capsys):
    rows, solution = solve(FREE.replace("position = [5.0", "position = [500.0"), "--no-dt-check")
    assert rows["u1"].max() == pytest.approx(500 / 3, rel=1e-3)
    assert load_task(solution["task"]).max_control > 500 / 3
    out, err = capsys.readouterr()
    assert "clipped" not in err and "halved" not in out


TRAP = """
diffusion = {diffusion}
horizon = 1.0
dt = {dt}
friction = 2.0
mobility = {mobility}
start = [[0.0]]
potential = {{ type = "harmonic-trap", stiffness = {stiffness} }}
terminal_cost = {{ type = "target", position = [1.0], weight = {weight} }}
labels = {{ axes = ["_$a^$"], energy_unit = "eV" }}
"""


@pytest.mark.parametrize("mobility", [1.0, 4.0])
@pytest.mark.slow
def test_the_forces_work_in_a_trap_is_the_closed_form(solve, capsys, mobility):
    """The path is sinh(rt)/sinh(r), so the work is V(1) and the drag (η/μ)·∫ẋ²dt."""
    text = TRAP.format(diffusion=0, dt=0.002, mobility=mobility, stiffness=1.0, weight=1e4)
    _, solution = solve(text, "--no-dt-check")
    rate, stored = mobility / 2, float(load_task(solution["task"]).potential(np.ones((1, 1))))
    assert stored == 0.5
    drag = 2 / mobility * rate**2 * (0.5 + np.sinh(2 * rate) / (4 * rate)) / np.sinh(rate) ** 2
    assert solution["force_work"] == pytest.approx([stored + drag], rel=3e-3)
    printed = capsys.readouterr().out
    assert " eV by the control force" in printed and "\nArrival: a 100% chance" in printed


@pytest.mark.slow
def test_with_noise_the_chance_and_the_work_are_a_gaussians(solve):
    """With V = 0, the end point's density is that of free diffusion times exp(−βΨ), a Gaussian.

    The mechanical work is η·W.
    """
    text = TRAP.format(diffusion=0.5, dt=0.01, mobility=1.0, stiffness=0.0, weight=4.0)
    outlook = solve(text, "--no-dt-check")[1]["outlook"]
    end = norm(8 / 9, 1 / 3)
    assert outlook["radius"] == 0.25
    assert outlook["arrival"] == pytest.approx(end.cdf(1.25) - end.cdf(0.75), abs=0.05)
    kullback_leibler = np.log(3) + (1 / 9 + 64 / 81 - 1) / 2  # This equals γ·β·W/2.
    assert outlook["force_work"] == pytest.approx(2 * 2 * kullback_leibler, rel=0.12)


def test_halving_dt_gives_the_optimum_of_the_finer_task(solve, capsys):
    text = TRAP.format(diffusion=0, dt=0.25, mobility=1.0, stiffness=4.0, weight=4.0)
    _, solution = solve(text)
    finer = lower_bound(load_task(solution["task"], dt=0.125)).value
    assert abs(finer / solution["optimum"]["value"] - 1) > 0.01
    assert f"halved to 0.125, the optimum is {finer:.5g}, higher by" in capsys.readouterr().out


def test_a_clipped_expert_is_reported(solve, capsys):
    rows, _ = solve("max_control = 0.7" + FREE, "--no-dt-check")
    assert rows["u1"].max() == pytest.approx(0.7)
    assert "max_control = 0.7 clipped the expert in 100% of" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sampled_double_well_has_the_published_optimum(solve):
    x = np.linspace(-2.5, 2.5, 41)
    np.savetxt("well.csv", np.c_[x, 5 * (x**2 - 1) ** 2], delimiter=",")
    rows, solution = solve(WELL, "--episodes", "3", "--no-dt-check")
    assert solution["optimum"]["reliable"]
    assert solution["optimum"]["value"] == pytest.approx(8.556, rel=1e-3)
    x, u = rows["x1"].reshape(3, -1), rows["u1"].reshape(3, -1)
    costs = 0.005 * np.sum(u**2, 1) + 3 * (x[:, -1] - 1) ** 2
    np.testing.assert_allclose(solution["costs"], costs, rtol=1e-4)
    assert solution["optimum"]["exact"] == pytest.approx(9.035, rel=1e-3)

    # The manual's lines run the saved table, and that is optimal.
    os.chdir(next(Path("runs").iterdir()))
    names = {}
    exec(re.search(r"(?s)```py\n(.*?)```", MANUAL.read_text("utf-8"))[1], names)
    task = load_task(solution["task"])
    score = evaluate(lambda obs: names["control"](obs[1], obs[:1]) / 30, task, 400)
    assert score.regret.low < 1 < score.regret.high < 1.03
    with Image.open("feedback.png") as picture:
        assert np.std(picture.convert("L")) > 10


def test_the_bold_curve_is_an_episode_that_jumps_and_not_a_mean_that_crawls():
    x = (np.arange(11) >= np.array([2, 9, 5, 4, 6])[:, None])[..., None, None] * 1.0
    played = Rollout(x, x[:, 1:], np.array([1.0, 5, 4, 3, 2]), np.zeros(5))
    figure = draw_protocol("", load_task("double-well", horizon=0.1), played)
    (positions,) = (axes for axes in figure.axes if axes.get_ylabel() == "position")
    np.testing.assert_array_equal(positions.collections[-1].get_segments()[0][:, 1], x[3].ravel())


def test_bad_input_leaves_no_folder(tmp_path, capsys):
    assert main(["solve", "absent.toml", "--out", str(tmp_path)]) == 1
    assert main(["solve", "default", "--episodes", "99999999", "--out", str(tmp_path)]) == 1
    assert "over the limit" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_piped_output_has_progress_apart_from_the_results(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("APIC_GYM_CACHE", str(tmp_path / "cache"))
    (tmp_path / "free.toml").write_text(FREE.replace("2.0", "2.5"))  # No other test has solved it.
    assert main(["solve", "free.toml", "--no-dt-check"]) == 0
    output, errors = capsys.readouterr()
    assert "the optimum [" in errors and "the expert [" in errors and "\r" not in errors
    assert "the optimum [" not in output
