"""A step that is too long for the landscape is named, with one that would do."""

import numpy as np
import pytest

import apic_gym
from apic_baselines._cli import main
from apic_baselines._optimum.time_step import check_time_step
from bound import lower_bound

STIFF = """
diffusion = 0.5
horizon = 0.5
dt = 0.1
start = [[1.0]]
potential = { type = "harmonic-trap", stiffness = 15.0 }
terminal_cost = { type = "target", position = [0.5], weight = 3.0 }
"""


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            {"dt": 0.05, "potential": apic_gym.DoubleWell(5.0), "diffusion": 0.0},
            marks=pytest.mark.slow,
        ),
        {"potential": apic_gym.HarmonicTrap(300.0), "horizon": 0.1},
        {"potential": apic_gym.HarmonicTrap(-150.0), "horizon": 0.03},
        pytest.param(
            {"potential": apic_gym.Springs(40.0, 0.0), "start": np.c_[0:3], "horizon": 0.1},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["double well", "trap", "ridge", "springs"],
)
def test_the_suggested_step_draws_no_warning(changes, recwarn):
    # These stiff landscapes need strong controls, and clipping them draws a warning of its own.
    task = apic_gym.load_task("double-well", max_control=1e4, **changes)
    for _ in range(2):  # The second answer comes from the cache.
        with pytest.warns(RuntimeWarning, match="too long for the landscape"):
            best = lower_bound(task)
    shorter = task.replace(dt=float(best.warning.rpartition("dt = ")[2]))
    assert task.dt / 100 <= shorter.dt < task.dt / 5
    assert not lower_bound(shorter).warning and not recwarn


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", apic_gym.PRESETS)
@pytest.mark.slow
def test_no_preset_warns(name):
    check_time_step(apic_gym.load_task(name))


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    "command",
    [
        pytest.param("solve", marks=pytest.mark.slow),
        "evaluate zero --task",
        pytest.param("train diffsim --steps 1 --task", marks=pytest.mark.slow),
        "render zero --frames 2 --out a.gif --task",
    ],
)
def test_a_command_warns_once(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stiff.toml").write_text(STIFF)
    assert main([*command.split(), "stiff.toml"]) == 0
    assert capsys.readouterr().err.count("dt·V″/η reaches 1.5 along the paths") == 1
