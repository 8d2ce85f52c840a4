"""Forcing a method, and the evidence in `Optimum.diagnostics`."""

import dataclasses
import json

import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import Optimum
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.methods.sampling.attempt import Attempt
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.settings import DEFAULTS
from bound import lower_bound
from transfer import Line

NUMBERS = {"diffusion": 0.2, "horizon": 0.5, "dt": 0.05}
BOWL = ag.Task(terminal_cost=ag.Target(1.0, 2.0), start=[[0.0]], **NUMBERS)
BOWL_OPTIMUM = 2 / 3 + 0.2 * np.log(3)
# The optimal paths end in either well of Ψ, so a sampler that finds only one is off by 0.4·ln 2.
TWO_WELLS = Line(lambda x, xp: 0.3 * xp.cos(3 * x), lambda x, xp: 3 * (x**2 - 1) ** 2, start=0.05)


def outcomes(best):
    return {each["name"]: each["outcome"] for each in best.diagnostics["methods"]}


def test_a_forced_method_replaces_the_usual_one():
    usual, forced = lower_bound(BOWL), lower_bound(BOWL, method="grid")
    assert (usual.method, outcomes(usual)) == ("closed form", {"closed-form": "chosen"})
    assert (forced.method, outcomes(forced)) == ("grid", {"grid": "chosen"})
    assert forced.value == pytest.approx(BOWL_OPTIMUM, rel=1e-3)


def test_sampling_under_the_grids_guide_agrees_with_the_closed_form():
    problem = Problem(Model(BOWL), np.random.default_rng(0))
    solve(problem, "grid")
    found = solve(problem, "grid-sampling")
    assert found.method == "sampling under a grid's guide"
    assert abs(found.value - BOWL_OPTIMUM) < found.error < 0.01 * BOWL_OPTIMUM


@pytest.mark.parametrize(
    ("method", "changes", "reason"),
    [
        ("grid", {"start": np.zeros((2, 2))}, "needs at most 3 coordinates"),
        ("sampling", {"diffusion": 0.0}, "needs a diffusion above zero"),
        ("route-search", {}, "needs a task without noise"),
        ("closed-form", {"potential": ag.DoubleWell()}, "needs linear dynamics"),
        ("blocks", {}, "needs 2 to 512 coordinates"),
        ("fastest", {}, "must be None or one of .*'grid'"),
    ],
)
def test_a_method_that_does_not_apply_says_why(method, changes, reason):
    with pytest.raises(ValueError, match=reason):
        lower_bound(BOWL.replace(**changes), method=method)


def test_the_diagnostics_name_each_method_tried_and_add_up_to_the_doubt():
    best = lower_bound("double-well")
    assert outcomes(best) == {"closed-form": "declined", "blocks": "declined", "grid": "chosen"}
    assert "linear dynamics" in best.diagnostics["methods"][0]["reason"]
    assert best.diagnostics["doubts"]["coarse_grid"] > 0
    assert sum(best.diagnostics["doubts"].values()) == pytest.approx(best.doubt)
    assert lower_bound("double-well").diagnostics == best.diagnostics  # Now from the cache.
    stored = Optimum(**json.loads(json.dumps(dataclasses.asdict(best))))
    assert (stored.diagnostics, hash(stored)) == (best.diagnostics, hash(best))


@pytest.mark.usefixtures("optimised_code")
@pytest.mark.slow
def test_the_sampler_finds_both_wells_and_shows_its_evidence():
    exact = TWO_WELLS.optimum(**NUMBERS)
    brief = DEFAULTS.sampling._replace(stages=DEFAULTS.sampling.stages[:1])
    problem = Problem(Model(TWO_WELLS.task(**NUMBERS)), np.random.default_rng(0))
    found = solve(problem, "sampling", DEFAULTS._replace(sampling=brief))
    assert abs(found.value - exact) < found.error < 0.01 * exact
    evidence = found.diagnostics
    # The relative variance of a mean weight is 1/ESS − 1/paths.
    variance = 1 / evidence["effective_sample_size"] - 1 / evidence["paths"]
    assert found.stderr == pytest.approx(variance**0.5 / problem.model.task.beta)
    assert 0 < evidence["pareto_k"] < 0.7
    first, second = evidence["attempt_values"]
    assert first != second
    assert (first, second) == pytest.approx((exact, exact), rel=0.02)


@pytest.mark.slow
def test_an_attempt_is_the_same_whatever_the_other_one_does(monkeypatch):
    task, adopt, networks = TWO_WELLS.task(**NUMBERS), Attempt.adopt, []
    monkeypatch.setattr(
        Attempt, "adopt", lambda self, new: networks.append(new) or adopt(self, new)
    )
    first, second = DEFAULTS.sampling.recipes
    for recipes in (first, second), (second, second):
        brief = DEFAULTS.sampling._replace(stages=DEFAULTS.sampling.stages[:1], recipes=recipes)
        problem = Problem(Model(task), np.random.default_rng(0))
        solve(problem, "sampling", DEFAULTS._replace(sampling=brief))
    before, other_before, after, other_after = (each.weights["last"] for each in networks)
    assert not np.array_equal(before, after)
    np.testing.assert_array_equal(other_before, other_after)
