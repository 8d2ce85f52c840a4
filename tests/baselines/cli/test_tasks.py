"""`apic tasks`."""

import numpy as np
import pytest
from PIL import Image

from apic_baselines._cli import main
from apic_gym import PRESETS


def test_the_list_has_each_preset_with_its_id(capsys):
    assert main(["tasks"]) == 0
    rows = [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]]
    assert dict(rows) == PRESETS


def test_a_printed_task_prints_the_same_again(tmp_path, capsys):
    assert main(["tasks", "barrier"]) == 0
    (path := tmp_path / "mine.toml").write_text(text := capsys.readouterr().out, "utf-16")
    assert main(["tasks", str(path)]) == 0
    assert capsys.readouterr().out == text
    assert "[[running_cost]]" in text


ANGLE = """
diffusion = 1.0
horizon = 1.0
dt = 0.1
start = [[150.0]]
potential = {{ type = "measured-landscape", file = "angle.dat", periodic = true }}
terminal_cost = {{ type = "target", position = [{target}] }}
{space}
"""
WRAPS = "space = { type = 'periodic', bounds = [[-180, 180]] }"


@pytest.mark.parametrize(
    ("target", "space", "is_far"), [(-90, "", True), (270, "", False), (-90, WRAPS, False)]
)
def test_it_says_what_was_read_and_if_the_seam_is_nearer(tmp_path, capsys, target, space, is_far):
    x = np.arange(-180, 180, 30)
    np.savetxt(tmp_path / "angle.dat", np.c_[x, np.cos(np.radians(x))])
    (path := tmp_path / "mine.toml").write_text(ANGLE.format(target=target, space=space))
    assert main(["tasks", str(path)]) == 0
    out, err = capsys.readouterr()
    assert err.startswith(
        "apic: read angle.dat: table; columns 1, 2; 12 points; bounds [-180, 180]"
    )
    assert ("nearer across the periodic seam, at 270" in err) == is_far and "apic:" not in out


def test_a_plot_is_drawn_beside_the_text(tmp_path, capsys):
    assert main(["tasks", "two-valleys", "--plot", str(tmp_path / "a.png")]) == 0
    with Image.open(tmp_path / "a.png") as picture:
        assert np.std(picture.convert("L")) > 10
    assert "[[potential]]" in capsys.readouterr().out
    assert main(["tasks", "two-valleys", "--plot", str(tmp_path / "a.toml")]) == 1


def test_a_fault_is_one_line_and_nothing_is_printed(tmp_path, capsys):
    (path := tmp_path / "mine.toml").write_text("difusion = 0.1")
    assert main(["tasks", str(path)]) == 1
    error = f"apic: error: {path}: unknown key 'difusion': did you mean 'diffusion'?\n"
    assert capsys.readouterr() == ("", error)
