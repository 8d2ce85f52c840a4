"""The checks that follow every method, and the warnings about what a task asks."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym as ag
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._optimum import api, choice
from apic_baselines._optimum.guides.base import Uncontrolled
from apic_baselines._optimum.methods.sampling import method
from apic_baselines._optimum.methods.sampling.resolution import with_resolution_doubt
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution
from apic_gym._interface import task_files
from bound import lower_bound

NUMBERS = {"start": [[0.0]], "diffusion": 0.1, "horizon": 1.0, "dt": 0.05}


def bowl(**changes):
    """A plain function keeps its optimum out of the cache on disk."""
    return ag.Task(terminal_cost=lambda x: 2 * jnp.sum((x - 1) ** 2), **NUMBERS | changes)


@pytest.mark.parametrize("start", [[[0.0]], ag.GaussianStart([[0.0]], 0.2)])
@pytest.mark.parametrize(("factor", "is_reliable"), [(1.0, True), (1.06, False)])
def test_a_value_that_its_own_policy_beats_is_not_reliable(start, factor, is_reliable, monkeypatch):
    def overstating(problem, method):
        found = choice.solve(problem, method)
        return dataclasses.replace(found, value=factor * found.value)

    monkeypatch.setattr(api, "solve", overstating)
    best = lower_bound(bowl(start=start))
    assert best.reliable == is_reliable
    assert ("cost less than this value" in best.reason) != is_reliable


def test_the_path_integral_catches_a_value_that_lies_below_the_policys_cost(monkeypatch):
    exact = lower_bound(bowl()).value
    monkeypatch.setattr(
        api, "solve", lambda *_: Solution(1.3 * exact, 0.0, "made up", Uncontrolled())
    )
    best = lower_bound(bowl())
    assert best.attained > best.value and not best.reliable


def test_steps_that_single_precision_rounds_are_not_reliable():
    task = ag.Task(terminal_cost=ag.Target(2.0**20 + 1, 2), **NUMBERS | {"start": [[2.0**20]]})
    best = lower_bound(task)
    assert not best.reliable and "move the origin" in best.reason


def test_a_limit_that_clips_much_is_named_with_one_that_would_do(recwarn):
    task = ag.Task(terminal_cost=ag.Target(3, 10), **NUMBERS)
    assert not lower_bound(task).warning
    with pytest.warns(RuntimeWarning, match="ignores max_control = 2,"):  # Now from the cache.
        best = lower_bound(task.replace(max_control=2))
    assert best.reliable
    assert not lower_bound(task.replace(max_control=float(best.warning.split()[-1]))).warning
    assert not recwarn


@pytest.mark.parametrize(
    ("changes", "is_missed"),
    [
        ({"running_cost": ag.Constant(0.3)}, True),
        ({"running_cost": ag.Constant(8)}, False),
        pytest.param(
            {"terminal_cost": lambda x: jnp.where(x[0, 0] >= 1, 3.0, 0)},
            False,
            marks=pytest.mark.slow,
        ),
        ({"running_cost": ag.Constant(-1)}, False),
    ],
    ids=["not worth the work", "reached", "a hazard", "a reward for going on"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_goal_that_is_often_missed_is_named(changes, is_missed):
    best = lower_bound(ag.Task(stop=ag.HalfSpace([1], 1), **NUMBERS, **changes))
    assert ("never reach the stop" in best.warning) == is_missed


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"stop": ag.Ball([1, 0], 0.002)}, 3),
        ({"stop": ag.Ball([1, 0], 0.2)}, 0),
        ({"terminal_cost": ag.Bumps([[1, 0]], -5, 1e-4)}, 3),
        ({"terminal_cost": ag.Bumps([[1, 0]], -5, 0.02)}, 0),
        ({"terminal_cost": ag.Bumps([[1, 0]], 5, 1e-4)}, 0),
    ],
)
def test_the_sampler_doubts_what_no_path_could_hit(changes, doubt):
    model = Model(ag.Task(**NUMBERS | {"start": [[0, 0]]}, **changes))
    found = Solution(5.0, 0.0, "guided sampling", Uncontrolled())
    assert with_resolution_doubt(model, found, route_cost=2.0).doubt == doubt


CHAIN = ag.Task(
    potential=ag.Springs(1.0, 0.5, links="chain"),
    terminal_cost=ag.Target(),
    **NUMBERS | {"start": np.c_[0:100, 0:100] / 2},
)


@pytest.mark.filterwarnings("error")
def test_a_task_beyond_the_samplers_range_says_so_before_any_work(monkeypatch, tmp_path):
    monkeypatch.delattr(method, "Attempt")
    with pytest.raises(RuntimeWarning, match="200 coupled coordinates are beyond"):
        lower_bound(CHAIN, method="sampling")
    (file := tmp_path / "chain.toml").write_text(task_files.to_toml(CHAIN))
    with pytest.raises(RuntimeWarning, match="200 coupled coordinates are beyond"):
        plan_jobs(["zero"], [str(file)], seeds=1, steps=None, episodes=2)
