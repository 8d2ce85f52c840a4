"""Where built-in targets lie, as warnings and pictures use it."""

import numpy as np

import apic_gym as ag
from apic_baselines._cli import main
from apic_gym._files.schema import to_toml
from apic_gym._parts.seams import periodic_target_warnings

NUMBERS = {"diffusion": 0.1, "horizon": 1.0, "dt": 0.25}


def test_each_particle_is_compared_with_its_own_target_across_a_period():
    ring = ag.MeasuredLandscape(np.cos(np.linspace(0, 2 * np.pi, 13)), [-180, 180], True)
    near = ag.Task(
        potential=ring, terminal_cost=ag.Target([[160], [-160]]), start=[[170], [-170]], **NUMBERS
    )
    assert not periodic_target_warnings(near)
    assert periodic_target_warnings(near.replace(terminal_cost=ag.Target([[-160], [160]])))


def test_a_line_is_plotted_with_targets_that_have_different_numbers_of_points(tmp_path):
    cost = ag.Target([[1.0], [2.0]]) + ag.CentreOfMassTarget(1.5)
    task = ag.Task(terminal_cost=cost, start=[[0.0], [0.5]], **NUMBERS)
    (tmp_path / "task.toml").write_text(to_toml(task))
    assert main(["tasks", str(tmp_path / "task.toml"), "--plot", str(tmp_path / "map.png")]) == 0
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
