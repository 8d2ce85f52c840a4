"""`attained` is a policy's cost, and `effort` narrows the errors."""

import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import evaluate, make_policy, optimal_cost
from apic_baselines._cli import main
from apic_baselines._optimum import api
from apic_gym._files.schema import to_toml

FLAT = ag.Task(terminal_cost=ag.Target(1.0, 5.0), start=[[0.0]], diffusion=0.5, horizon=1, dt=0.1)


def test_attained_is_the_cost_of_the_best_linear_feedback():
    weights = 5 / (1 + 10 * 0.1 * np.arange(11))  # Of the cost-to-go, by the steps left.
    exact = weights[-1] + 2 * 0.5 * 0.1 * weights[:-1].sum()
    best = optimal_cost(FLAT)
    assert best.attained == pytest.approx(exact, abs=4 * best.attained_stderr)
    assert best.value < best.attained - 10 * best.attained_stderr
    assert f"a policy attains {best.attained:.4g}" in str(best)


def test_without_noise_the_bracket_is_closed():
    best = optimal_cost(FLAT.replace(diffusion=0.0))
    assert best.attained == best.value


@pytest.mark.slow
def test_more_effort_narrows_the_error():
    task = FLAT.replace(start=ag.GaussianStart([0.0], 0.3))
    usual, closer = optimal_cost(task), optimal_cost(task, effort=9)
    assert closer.stderr < usual.stderr / 2
    assert closer.value == pytest.approx(usual.value, abs=4 * usual.stderr)


@pytest.mark.parametrize("effort", [0.5, -1, np.nan, "more"])
def test_effort_must_be_a_number_from_one_up(effort):
    with pytest.raises((ValueError, TypeError), match="effort must be"):
        optimal_cost(FLAT, effort=effort)


@pytest.mark.parametrize(
    "command", ["solve --no-dt-check", "evaluate guide lq --episodes 2 --task"]
)
def test_the_flag_reaches_the_optimum_and_its_expert(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("APIC_GYM_CACHE", str(tmp_path))
    (tmp_path / "task.toml").write_text(to_toml(FLAT.replace(max_control=100.0)))
    efforts, solve = [], api.solve
    monkeypatch.setattr(api, "solve", lambda p, m: efforts.append(p.effort) or solve(p, m))
    assert main([*command.split(), "task.toml", "--effort", "3"]) == 0
    assert efforts == [3]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"diffusion": 1.0}, marks=pytest.mark.slow),
        pytest.param({"start": ag.GaussianStart([-1.0], 0.3)}, marks=pytest.mark.slow),
    ],
)
def test_pontryagin_gains_on_a_low_barrier_and_loses_nothing_on_a_high_one(changes):
    def gain_over_no_control(height):
        task = ag.load_task("double-well", potential=ag.DoubleWell(height), **changes)
        steered, left = (
            evaluate(make_policy(name, task), task, 1000) for name in ("pontryagin", "zero")
        )
        gain = left.costs - steered.costs
        return gain.mean(), gain.std() / 1000**0.5

    gain, stderr = gain_over_no_control(2.0)
    assert gain > 4 * stderr  # Chance would hardly ever give four standard errors.
    # Here linear feedback around the route costs more than no control, so it must be switched off.
    gain, stderr = gain_over_no_control(5.0)
    assert gain >= -2 * stderr
