"""`apic solve`, from a file of heights to a protocol."""

import json

import numpy as np
import pytest
from PIL import Image

from apic_baselines._cli import main
from apic_gym import load_task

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


def test_a_clipped_expert_is_reported(solve, capsys):
    rows, _ = solve("max_control = 0.7" + FREE)
    assert rows["u1"].max() == pytest.approx(0.7)
    assert "max_control = 0.7 clipped the expert in 100% of" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sampled_double_well_has_the_published_optimum(solve):
    x = np.linspace(-2.5, 2.5, 41)
    np.savetxt("well.csv", np.c_[x, 5 * (x**2 - 1) ** 2], delimiter=",")
    rows, solution = solve(WELL, "--episodes", "3")
    assert solution["optimum"]["reliable"]
    assert solution["optimum"]["value"] == pytest.approx(8.556, rel=1e-3)
    x, u = rows["x1"].reshape(3, -1), rows["u1"].reshape(3, -1)
    costs = 0.005 * np.sum(u**2, 1) + 3 * (x[:, -1] - 1) ** 2
    np.testing.assert_allclose(solution["costs"], costs, rtol=1e-4)


def test_bad_input_leaves_no_folder(tmp_path, capsys):
    assert main(["solve", "absent.toml", "--out", str(tmp_path)]) == 1
    assert main(["solve", "default", "--episodes", "99999999", "--out", str(tmp_path)]) == 1
    assert "over the limit" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
