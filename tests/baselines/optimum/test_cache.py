import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import apic_baselines
import apic_gym
from apic_baselines._optimum import api, cache, fingerprint
from apic_baselines._optimum.guides.base import sample
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.guides.stacks import combine_block_guides
from apic_baselines._optimum.guides.symmetrised import Symmetrised
from apic_baselines._optimum.guides.tracking import Tracking
from apic_baselines._optimum.learning.network import untrained_guide
from apic_baselines._optimum.learning.structure import structure_of
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.settings import DEFAULTS
from bound import lower_bound

TASK = apic_gym.Task(
    terminal_cost=apic_gym.Target(1.0), start=[[0.0]], diffusion=0.1, horizon=1.0, dt=0.1
)


@pytest.fixture
def solves(tmp_path, monkeypatch):
    """An empty cache, and a list of the tasks that were solved."""
    monkeypatch.setenv("APIC_GYM_CACHE", str(tmp_path))
    calls, solve = [], api.solve
    monkeypatch.setattr(api, "solve", lambda *both: calls.append(both) or solve(*both))
    return calls


def test_a_task_is_solved_once_whatever_its_max_control(solves):
    assert lower_bound(TASK) == lower_bound(TASK.replace(max_control=3.0))
    assert len(solves) == 1


def test_another_number_seed_effort_or_method_is_another_entry(solves):
    assert lower_bound(TASK).value < lower_bound(TASK.replace(diffusion=0.2)).value
    lower_bound(TASK, seed=1)
    lower_bound(TASK, effort=2)
    lower_bound(TASK, method="closed-form")
    assert len(solves) == 5


def test_a_plain_function_is_remembered_but_not_stored(solves, tmp_path):
    task = TASK.replace(terminal_cost=lambda x: (x[0, 0] - 1) ** 2)
    assert lower_bound(task) == lower_bound(task)
    assert len(solves) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:300] + b"x" + data[301:],
    ],
    ids=["empty", "cut", "one byte"],
)
def test_a_damaged_entry_is_rebuilt(solves, tmp_path, damage):
    first = lower_bound(TASK)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert lower_bound(TASK) == first == lower_bound(TASK)
    assert len(solves) == 2


def test_an_entry_from_other_code_is_rebuilt(solves, monkeypatch):
    lower_bound(TASK)
    monkeypatch.setattr(cache, "source_digest", lambda: "another")
    lower_bound(TASK)
    assert len(solves) == 2


def test_a_cache_that_cannot_be_written_is_no_error(solves, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("APIC_GYM_CACHE", str(tmp_path / "file" / "folder"))
    assert lower_bound(TASK).reliable


def test_nested_guides_come_back_whole(solves):
    model, rng = Model(TASK), np.random.default_rng(0)
    typical = [sample(model, regulator(model), model.starts(rng, 8), rng)]
    structure, _ = structure_of(model, typical, rng, DEFAULTS.sampling.network)
    learned = untrained_guide(
        regulator(model), (1.0, 0.0), structure, rng, DEFAULTS.sampling.network
    )
    guide = combine_block_guides(
        [np.ones((1, 1, 1, 1))], [Symmetrised(learned, *rng.random((4, 2, 1)))]
    )
    cache.store("name", Solution(1.0, 0.1, "method", guide, {"doubt": np.inf}))
    loaded = cache.load("name")
    assert loaded.doubts == {"doubt": np.inf}
    jax.tree.map(np.testing.assert_array_equal, loaded.guide, guide)


def test_a_subclass_of_a_guide_needs_no_entry_of_its_own(solves):
    derived = type("Derived", (Tracking,), {"__module__": Tracking.__module__})
    cache.store("name", Solution(1.0, 0.1, "method", derived(*np.ones((3, 2, 1)))))
    assert type(cache.load("name").guide) is derived


@pytest.mark.parametrize(
    "name", ["apic_gym/_parts/springs.py", "apic_baselines/_theory/riccati.py"]
)
def test_a_change_to_the_physics_is_other_code(name, tmp_path, monkeypatch):
    for package in apic_gym, apic_baselines:
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__)
    digest = fingerprint.source_digest
    here = digest()
    for module in apic_gym, fingerprint:
        monkeypatch.setattr(module, "__file__", Path(tmp_path, *module.__package__.split("."), "a"))
    assert digest.__wrapped__() == here
    with (tmp_path / name).open("a") as file:
        file.write("SOFTENING = 1\n")
    assert digest.__wrapped__() != here
