"""The bracket holds the exact optimum, and a regret against it is a range."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from apic_baselines import Regret, diagnose, evaluate, make_policy, optimal_cost, oracle
from apic_baselines._evaluation.intervals import Estimate
from apic_baselines._evaluation.regret import regret
from apic_baselines._optimum import api, relaxation, unmatched
from apic_baselines._optimum.bracket import dual, method
from apic_baselines._optimum.bracket.jumps import has_jumps
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.policies import paths_under
from swimmers import Conveyor
from unmatched_problems import problem

BRIEF = method.BracketSettings(training_seconds=(3.0,), dual_seconds=2.0, widths=(32, 32))


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(method, "solve", functools.partial(method.solve, settings=BRIEF))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "widest"), [("linear", 0.05), ("choosing", 0.3)])
def test_the_bracket_holds_the_exact_optimum(kind, widest):
    task = problem(kind, 0)
    truth, found = optimal_cost(task).exact, optimal_cost(task, exact=False)
    assert found.is_bracket and found.exact is None
    assert found.value - 3 * found.stderr <= truth <= found.attained + 3 * found.attained_stderr
    assert found.attained - found.value < widest * truth


@pytest.mark.slow
def test_the_penalty_has_mean_zero_even_for_a_wrong_critic():
    task, rng = problem("linear", 0), np.random.default_rng(0)
    model, networks = Model(task), api.bracket(task).networks
    wrong = dataclasses.replace(networks, critic=jax.tree.map(lambda w: -1.2 * w, networks.critic))
    starts = model.starts(rng, 8192)
    penalised = dual.policy_costs(model, wrong, States(np.zeros(8192, int), starts), rng)
    plain = paths_under(model, networks, starts, rng).costs
    assert stats.ttest_ind(penalised, plain, equal_var=False).pvalue > 1e-3


@pytest.mark.slow
def test_the_expert_the_oracle_and_the_diagnosis_work_from_a_bracket(monkeypatch):
    task = problem("linear", 0)
    truth, found = oracle(task), optimal_cost(task, exact=False)
    monkeypatch.setattr("apic_baselines._oracle.api.exact_solution", lambda *_: (None, None))
    score = evaluate(make_policy("optimal", task), task, 256, optimum=found).regret
    assert score.against == "bracket" and score.low < 1.02 and score.least < score.value
    obs = np.array([[*np.ravel(task.start), clock] for clock in (0.0, 0.2)])
    estimated = oracle(task).cost_to_go(obs)
    assert np.all(np.abs(estimated.value - truth.cost_to_go(obs).value) <= estimated.error)
    idle = make_policy("zero", task)
    report, cost = diagnose(idle, task, 8), evaluate(idle, task, 8).mean
    assert 0.95 < report.optimum / truth.cost_to_go(obs[0]).value < 1.005  # It is the lower end.
    assert report.lost[-1] == pytest.approx(cost - report.optimum, rel=1e-3)


def test_a_wide_bracket_is_not_reliable_and_its_regret_is_a_range():
    task = problem("linear", 0)
    ends = (method.Bracket(2.0, 1e-3, 0, 0, upper, 1e-3, None, None, "") for upper in (2.01, 2.5))
    narrow, wide = (unmatched.from_bracket(task, each) for each in ends)
    assert narrow.reliable and not wide.reliable and "between 2" in str(wide)
    found = regret(Estimate(3.0, 2.9, 3.1, 0.05), wide, "ratio")
    assert (found.least, found.value) == (1.2, 1.5) and found.low < 1.2 and found.high > 1.5
    assert str(Regret(**dataclasses.asdict(found))).startswith("1.200× to 1.500× [")


class Relay(Conveyor):
    def velocity(self, x, t, a):
        return jnp.full_like(x, jnp.sign(a[0]))


def test_a_jump_is_noticed_and_a_kink_is_not():
    task, rng = problem("choosing", 0), np.random.default_rng(0)
    paths = rng.uniform(-1, 1, (8, 8, 2))
    stepped = task.replace(terminal_cost=lambda x: jnp.sum(x[:, 0] < 0.5).astype(float))
    sheared = task.replace(flow=lambda x: jnp.sign(x[:, ::-1]))
    for each in stepped, sheared, task.replace(actuator=Relay(1.0)):
        assert has_jumps(Model(each), paths, 0.01, rng)
    for each in task, problem("swimming", 0), task.replace(actuator=Conveyor(1.0)):
        assert not has_jumps(Model(each), paths, 0.01, rng)


@given(st.lists(st.floats(-5, 5), min_size=5, max_size=5))
def test_a_relaxed_choice_is_the_nearest_point_of_the_simplex(vector):
    nearest = np.asarray(relaxation.project(problem("choosing", 0), jnp.array(vector)[:, None]))[
        :, 0
    ]
    assert nearest.min() >= 0 and nearest.sum() == pytest.approx(1, abs=1e-5)
    assert np.all((np.eye(5) - nearest) @ (vector - nearest) <= 1e-4)
