"""The shipped optima: what they cover, who uses them, and that the solver bears them out."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest

from apic_baselines import Optimum, evaluate, make_policy, optimal_cost
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.work import run_job
from apic_baselines._cli import main
from apic_baselines._optimum import api
from apic_baselines._optimum.fingerprint import task_digest
from apic_baselines._optimum.landscapes import held_out_tasks
from apic_baselines._optimum.references import EFFORT, shipped_entries, shipped_optimum
from apic_gym import PRESETS, Labels, Target, load_task

ROOT = Path(__file__).parents[3]
spec = importlib.util.spec_from_file_location("script", ROOT / "scripts/reference_optima.py")
script = importlib.util.module_from_spec(spec)
spec.loader.exec_module(script)


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.setattr(api, "solution", lambda *_: pytest.fail("the optimum was computed"))


def test_the_file_holds_what_the_script_makes_of_its_runs():
    tasks = dict(each for preset in PRESETS for each in script.named_tasks(preset))
    assert {entry["name"] for entry in shipped_entries().values()} == set(tasks)
    for name, task in tasks.items():
        entry = shipped_entries()[task_digest(task)]
        assert (entry["name"], entry["made_with"]["effort"]) == (name, script.effort_for(task))
        assert tuple(run["seed"] for run in entry["runs"]) == script.seeds_for(task, entry)
        combined = script.reference_optimum(task, entry)
        assert entry["optimum"] == {
            key: pytest.approx(value, rel=1e-9) if isinstance(value, float) else value
            for key, value in combined.items()
        }


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.usefixtures("no_solver")
def test_each_preset_has_a_reliable_optimum_or_a_bracket_that_the_gallery_quotes(preset):
    best = api.scoring_optimum(load_task(preset))
    assert (best.reliable or best.is_bracket) and not best.warning
    assert best.attained >= best.value
    row = re.search(rf"^\| \[`{preset}`.*", (ROOT / "docs/gallery.md").read_text(), re.MULTILINE)
    cells = row[0].replace("·10⁻⁷", "e-7").replace("−", "-").split("|")
    quoted = cells[-3]
    ends = [best.value, best.attained][: 1 + best.is_bracket]
    assert [*map(float, quoted.split(" to "))] == pytest.approx(ends, rel=5e-4)
    quoted = cells[-4].strip()
    assert bool(quoted) == (best.exact is not None)
    if quoted:
        assert float(quoted) == pytest.approx(best.exact, rel=5e-4)
        assert best.value <= best.exact <= best.attained + 0.002 * abs(best.attained)


@pytest.mark.parametrize(
    "changes",
    [{"diffusion": 0.5000001}, {"dt": 0.005}, {"max_control": 5}, {"terminal_cost": Target(1, 3)}],
)
def test_a_changed_task_has_no_reference(changes):
    assert shipped_optimum(load_task("double-well", **changes)) is None


def test_labels_change_nothing():
    assert shipped_optimum(load_task("double-well", labels=Labels(energy="kJ/mol")))


@pytest.mark.parametrize(
    "preset", [pytest.param("kink-chain", marks=pytest.mark.slow), "random-landscapes"]
)
@pytest.mark.usefixtures("no_solver")
def test_scoring_on_a_preset_solves_nothing(preset):
    assert evaluate(make_policy("zero", preset), preset, 4).regret.reliable
    assert main(["evaluate", "zero", "--task", preset, "--episodes", "2"]) == 0
    optimum, score = map(run_job, plan_jobs(["zero"], [preset], seeds=1, steps=None, episodes=2))
    assert optimum["optimum"]["reliable"] and "score" in score


@pytest.mark.slow
def test_optimal_cost_and_a_greater_effort_still_compute():
    task = load_task("flat-soft")
    assert optimal_cost(task).method.startswith("closed form")
    assert api.scoring_optimum(task, effort=EFFORT + 1).method.startswith("closed form")
    assert api.scoring_optimum(task).method.startswith("reference")


@pytest.mark.parametrize("number", [8, 8.0, np.float32(8)])
@pytest.mark.usefixtures("no_solver")
def test_the_optimum_may_be_given_as_a_number(number):
    task = load_task("double-well", horizon=0.5)
    as_number, in_full = (
        evaluate(make_policy("zero", task), task, 16, optimum=each).regret
        for each in (number, Optimum(8.0, 0.0, True, "given"))
    )
    assert as_number == in_full


@pytest.mark.parametrize("bad", ["8", np.nan, True])
def test_an_optimum_that_is_no_number_is_refused(bad):
    with pytest.raises((TypeError, ValueError), match="optimum must be"):
        evaluate(make_policy("zero", "default"), "default", 2, optimum=bad)


def assert_agrees(task, exact=False):
    computed, shipped = optimal_cost(task, exact=exact), shipped_optimum(task)
    if exact:
        assert abs(computed.exact - shipped.exact) <= computed.exact_error + shipped.exact_error
    allowed = 4 * np.hypot(computed.stderr, shipped.stderr) + computed.doubt + shipped.doubt
    # A stated error far below 1% can be too small: see docs/optimum.md.
    assert abs(computed.value - shipped.value) <= max(allowed, 0.003 * shipped.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset",
    [
        "default",
        "hills-valleys",
        "barrier",
        "flat-stiff",
        "double-well",
        "moving-barrier",
        "towing",
    ],
)
def test_the_solver_agrees_with_a_presets_reference(preset):
    assert_agrees(load_task(preset), preset in ("double-well", "flat-stiff", "moving-barrier"))


@pytest.mark.slow
def test_the_solver_agrees_with_the_references_of_landscapes():
    for task in held_out_tasks(load_task("random-landscapes"))[::15]:
        assert_agrees(task)
