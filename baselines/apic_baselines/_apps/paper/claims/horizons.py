"""Judge the claims on how noiseless optimal control depends on the horizon T (Figs. 4 and 5A).

Lists of measurements are ordered by horizon, shortest first.
"""

import math
from collections.abc import Sequence

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.horizons import (
    BarrierRuns,
    GatheringRuns,
    NoiselessRun,
    offsets_from_chord,
)
from apic_baselines._optimum.routes.shooting import shoot


def judge_relaxation(network: GatheringRuns, links: str) -> Claim:
    """Judge whether the uncontrolled network's energy decays with a time constant near 0.08.

    `links` ends the claim's text, and says which pairs of particles have springs.
    """
    time = network.fit_relaxation().time
    uncontrolled = network.uncontrolled
    remaining = uncontrolled.energies[round(0.08 / uncontrolled.task.dt)] / uncontrolled.energies[0]
    return Claim(
        f"The uncontrolled network relaxes in about 0.08, {links}",
        "0.08 (Fig. 4E)",
        {"relaxation time": time, "V/V₀ at t = 0.08": remaining},
        "the time is within 25% of 0.08",
        abs(time / 0.08 - 1) < 0.25,
    )


def judge_gathering(network: GatheringRuns, links: str) -> Claim:
    """Judge whether the network contracts before it spreads, but only on the long horizons.

    Contraction shows as a dip in the springs' energy V below its initial value V₀. `links` ends the
    claim's text, and says which pairs of particles have springs.
    """
    dips = [run.energies.min() / run.energies[0] for run in network.runs]
    short, middle, long = dips
    return Claim(
        f"The network only spreads at T = 0.1, and gathers first at T = 0.5 and 1, {links}",
        "V only rises at T = 0.1, dips at 0.5 and falls to about zero at 1 (Fig. 4E)",
        {"least V/V₀": dips},
        "it is above 0.99, then below 0.9, then below 0.1",
        short > 0.99 and middle < 0.9 and long < 0.1,
    )


def judge_late_control(network: GatheringRuns) -> Claim:
    """Judge whether the initial control is small, relative to its peak, on long horizons only."""
    fractions = [run.speeds[0].max() / run.speeds.max() for run in network.runs]
    return Claim(
        "Control starts at once on the short horizon, and late on the long ones",
        "it is negligible at first for T = 0.5 and 1 (Fig. 4F–H)",
        {"first |u| over the largest": fractions},
        "it is above 0.1 at T = 0.1 alone",
        fractions[0] > 0.1 > max(fractions[1:]),
    )


def judge_largest_control(network: GatheringRuns) -> Claim:
    """Judge whether the control |u| and its spread over particles peak on the shortest horizon."""
    peaks = [run.speeds.max() for run in network.runs]
    spreads = [run.speeds.std(1).max() for run in network.runs]
    return Claim(
        "Control is largest, and differs most between particles, on the short horizon",
        "both are highest at T = 0.1 (Fig. 4F–H)",
        {"largest |u|": peaks, "largest standard deviation of |u|": spreads},
        "both are highest at T = 0.1",
        np.argmax(peaks) == 0 and np.argmax(spreads) == 0,
    )


def work_exponent(runs: Sequence[NoiselessRun]) -> float:
    """Return the exponent p of the power law W ∝ T^p, fitted to the runs' work and horizons."""
    horizons, works = np.log([(run.task.horizon, run.work) for run in runs]).T
    return float(np.polyfit(horizons, works, 1)[0])


def judge_work_scaling(barrier: BarrierRuns) -> Claim:
    """Judge whether the work W is inversely proportional to the horizon T.

    The paper's text and its caption give different landscapes, so both are tested.
    """
    from_text = work_exponent(barrier.short)
    from_caption = work_exponent(barrier.caption)
    return Claim(
        "W ∝ 1/T",
        "an exponent of −1, for T from 0.01 to 0.12 (Fig. 5A)",
        {"exponent": from_text, "with the caption's landscape": from_caption},
        "both are within 0.05 of −1",
        max(abs(from_text + 1), abs(from_caption + 1)) < 0.05,
    )


def judge_bending(barrier: BarrierRuns) -> Claim:
    """Judge whether the optimal path bends more with each increase of the horizon."""
    short = _relative_bends(barrier.short)
    long = _relative_bends(barrier.long)
    return Claim(
        "Paths bend more as T grows",
        "straight at T = 0.01, and ever more curved up to 0.12 (Fig. 5A)",
        {"bend over length": short, "at T = 1, 2 and 3": long},
        "it grows at every step in T",
        np.all(np.diff(short + long) > 0),
    )


def judge_visible_bending(barrier: BarrierRuns) -> Claim:
    """Judge whether the path at the paper's longest horizon bends enough to show in a figure."""
    from_text = _relative_bends(barrier.short)[-1]
    from_caption = _relative_bends(barrier.caption)[-1]
    return Claim(
        "The path is visibly curved at T = 0.12",
        "it curves to escape regions of high potential (Fig. 5A)",
        {"bend over length": from_text, "with the caption's landscape": from_caption},
        "either is above 0.01",
        max(from_text, from_caption) > 0.01,
    )


def judge_control_ratio(barrier: BarrierRuns) -> Claim:
    """Judge whether the mean control |u| falls about 100-fold from the horizon T = 0.01 to 0.12."""
    ratio = barrier.short[0].speeds.mean() / barrier.short[-1].speeds.mean()
    return Claim(
        "The control at T = 0.12 is about two orders of magnitude below that at T = 0.01",
        "about 100 times smaller (Fig. 5A's caption)",
        {"ratio of mean |u|": ratio},
        "its logarithm rounds to 2",
        round(np.log10(ratio)) == 2,
    )


def judge_time_step(runs: Sequence[NoiselessRun], preset: str, paper_step: str) -> Claim:
    """Judge whether the runs' time step is small enough to approximate continuous time.

    Each run's work and positions are compared with those of a shooting solution that uses an
    adaptive ODE solver. `preset` and `paper_step` appear only in the claim's text.
    """
    work_errors, position_errors = [], []
    converged = True
    # The ODE solver chooses its own steps, so dt only sets the output times. Asking for the same
    # number of outputs from every run lets the runs share compiled code.
    n_outputs = math.gcd(*(run.task.n_steps for run in runs))
    for run in runs:
        exact = shoot(run.task.replace(dt=run.task.horizon / n_outputs))
        x = run.positions[:: run.task.n_steps // n_outputs]
        displacement = np.linalg.norm(exact.positions - exact.positions[0], axis=-1).max()
        work_errors.append(abs(run.work / exact.work - 1))
        position_errors.append(np.linalg.norm(x - exact.positions, axis=-1).max() / displacement)
        converged &= exact.converged
    return Claim(
        f"The step of {preset} is fine enough to stand for continuous time",
        f"dt = {paper_step}",
        {
            "dt": runs[0].task.dt,
            "relative error of W": work_errors,
            "relative error of x": position_errors,
        },
        "both errors are below 0.01, against an adaptive Diffrax solve that has converged",
        converged and max(work_errors + position_errors) < 0.01,
    )


def _relative_bends(runs: Sequence[NoiselessRun]) -> list[float]:
    """Return each path's largest distance from its chord, divided by the chord's length."""
    paths = (run.positions[:, 0] for run in runs)
    return [np.abs(offsets_from_chord(x)).max() / np.linalg.norm(x[-1] - x[0]) for x in paths]
