"""How the optimum without noise changes with the horizon."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apic_baselines._apps.paper.claims import horizons
from apic_baselines._apps.paper.experiments.horizons import (
    BARRIER_HORIZONS,
    NETWORK_HORIZONS,
    BarrierRuns,
    GatheringRuns,
    offsets_from_chord,
    run_gathering,
    run_noiseless,
)
from apic_baselines._apps.paper.figures.barrier import draw_barrier
from apic_baselines._apps.paper.figures.gathering import draw_gathering
from apic_gym import load_task


def runs(name, times, steps):
    """Solve a preset at each horizon, with equally many steps so that compiled code is shared."""
    return [run_noiseless(load_task(name, horizon=t, dt=t / steps)) for t in times]


@pytest.fixture(scope="module")
def springs():
    free = run_noiseless(load_task("gather-spread", dt=0.01), "zero")
    return GatheringRuns(free, runs("gather-spread", NETWORK_HORIZONS, 100))


@pytest.fixture(scope="module")
def barrier():
    short = runs("barrier", BARRIER_HORIZONS, 120)
    return BarrierRuns(short, runs("barrier", [1.0], 120), short)


@pytest.mark.slow
def test_the_network_relaxes_as_springs_of_no_length_would(springs):
    """With zero rest length, offsets from the centre decay at the rate 2kN, and V at 4kN."""
    assert springs.fit_relaxation().time == pytest.approx(1 / (4 * 0.1 * 30), rel=0.06)
    assert horizons.judge_relaxation(springs, "").holds


def test_with_the_stated_cutoff_it_relaxes_far_more_slowly():
    claim = horizons.judge_relaxation(run_gathering(cutoff=1.5, horizons=()), "")
    assert not claim.holds and claim.measured["relaxation time"] > 0.4


def test_the_network_gathers_and_waits_only_when_it_has_time(springs):
    backwards = dataclasses.replace(springs, runs=springs.runs[::-1])
    assert (
        horizons.judge_gathering(springs, "").holds
        and not horizons.judge_gathering(backwards, "").holds
    )
    for claim in horizons.judge_late_control, horizons.judge_largest_control:
        assert claim(springs).holds and not claim(backwards).holds


def test_the_work_is_that_of_a_straight_dash(barrier):
    """At a constant control, W = L²/T, where the stiff Ψ shortens L by 1/(1 + 10⁴·T)."""
    for run in barrier.short:
        time = run.task.horizon
        assert run.work == pytest.approx(0.1 / time / (1 + 1e-4 / time) ** 2, rel=0.1)
    assert horizons.judge_work_scaling(barrier).holds


def test_paths_bend_more_with_time_but_not_visibly_at_the_papers_horizons(barrier):
    assert horizons.judge_bending(barrier).holds
    assert not horizons.judge_visible_bending(barrier).holds
    assert not horizons.judge_control_ratio(barrier).holds


@pytest.mark.slow
def test_an_adaptive_solve_bears_out_the_step_of_barrier(barrier):
    last = barrier.short[-1]
    assert last.task.dt == pytest.approx(load_task("barrier").dt)
    assert horizons.judge_time_step([last], "", "").holds


def test_max_control_lies_just_above_the_largest_control_at_the_papers_horizons(springs, barrier):
    for name, played in ("gather-spread", springs.runs), ("barrier", barrier.short):
        peak = max(np.abs(run.rollout.controls).max() for run in played)
        assert 0.8 < peak / load_task(name).max_control < 1


def test_the_figures_plot_what_was_measured(springs, barrier):
    (controls,) = (a for a in draw_gathering(springs).axes if "{H}" in a.get_title())
    np.testing.assert_array_equal(controls.lines[0].get_ydata(), springs.runs[2].speeds[:, 0])
    (work,) = (a for a in draw_barrier(barrier).axes if a.get_ylabel() == "$W$")
    assert [line.get_ydata()[0] for line in work.lines[:4]] == [r.work for r in barrier.short]


@given(st.floats(0, 6.3), st.floats(-1, 1), st.floats(-5, 5))
def test_an_offset_is_the_same_in_any_frame(angle, height, shift):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    path = np.array([[0, 0], [0.3, height], [2, 0]]) @ turn + shift
    np.testing.assert_allclose(offsets_from_chord(path), [0, height, 0], atol=1e-9)
