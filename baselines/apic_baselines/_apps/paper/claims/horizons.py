"""Claims on how the optimum changes with the horizon. Lists follow the horizons, shortest first."""

import math
from collections.abc import Sequence

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.horizons import Barrier, Network, Run, offsets
from apic_baselines._optimum.routes.shooting import shoot


def relaxation(network: Network, links: str) -> Claim:
    """Fit the energy of the network that is left alone."""
    time, free = network.relaxation().time, network.free
    left = free.energies[round(0.08 / free.task.dt)] / free.energies[0]
    return Claim(
        f"The uncontrolled network relaxes in about 0.08, {links}",
        "0.08 (Fig. 4E)",
        {"relaxation time": time, "V/V₀ at t = 0.08": left},
        "the time is within 25% of 0.08",
        abs(time / 0.08 - 1) < 0.25,
    )


def gathering(network: Network, links: str) -> Claim:
    """See how far the energy falls before it rises."""
    short, middle, long = dips = [run.energies.min() / run.energies[0] for run in network.runs]
    return Claim(
        f"The network only spreads at T = 0.1, and gathers first at T = 0.5 and 1, {links}",
        "V only rises at T = 0.1, dips at 0.5 and falls to about zero at 1 (Fig. 4E)",
        {"least V/V₀": dips},
        "it is above 0.99, then below 0.9, then below 0.1",
        short > 0.99 and middle < 0.9 and long < 0.1,
    )


def late_control(network: Network) -> Claim:
    """Compare the first control with the largest."""
    shares = [run.speeds[0].max() / run.speeds.max() for run in network.runs]
    return Claim(
        "Control starts at once on the short horizon, and late on the long ones",
        "it is negligible at first for T = 0.5 and 1 (Fig. 4F–H)",
        {"first |u| over the largest": shares},
        "it is above 0.1 at T = 0.1 alone",
        shares[0] > 0.1 > max(shares[1:]),
    )


def largest_control(network: Network) -> Claim:
    """Compare the peaks of the control, and its spread over the particles."""
    peaks = [run.speeds.max() for run in network.runs]
    spreads = [run.speeds.std(1).max() for run in network.runs]
    return Claim(
        "Control is largest, and differs most between particles, on the short horizon",
        "both are highest at T = 0.1 (Fig. 4F–H)",
        {"largest |u|": peaks, "largest standard deviation of |u|": spreads},
        "both are highest at T = 0.1",
        np.argmax(peaks) == 0 and np.argmax(spreads) == 0,
    )


def work_exponent(runs: Sequence[Run]) -> float:
    """p of the fit W ∝ T^p."""
    horizons, works = np.log([(run.task.horizon, run.work) for run in runs]).T
    return float(np.polyfit(horizons, works, 1)[0])


def work_scaling(barrier: Barrier) -> Claim:
    """Fit the work against the horizon."""
    text, caption = work_exponent(barrier.short), work_exponent(barrier.caption)
    return Claim(
        "W ∝ 1/T",
        "an exponent of −1, for T from 0.01 to 0.12 (Fig. 5A)",
        {"exponent": text, "with the caption's landscape": caption},
        "both are within 0.05 of −1",
        max(abs(text + 1), abs(caption + 1)) < 0.05,
    )


def bending(barrier: Barrier) -> Claim:
    """Follow the bend through all horizons."""
    short, long = _bends(barrier.short), _bends(barrier.long)
    return Claim(
        "Paths bend more as T grows",
        "straight at T = 0.01, and ever more curved up to 0.12 (Fig. 5A)",
        {"bend over length": short, "at T = 1, 2 and 3": long},
        "it grows at every step in T",
        np.all(np.diff(short + long) > 0),
    )


def visible_bending(barrier: Barrier) -> Claim:
    """See whether a figure could show the bend at the paper's longest horizon."""
    text, caption = _bends(barrier.short)[-1], _bends(barrier.caption)[-1]
    return Claim(
        "The path is visibly curved at T = 0.12",
        "it curves to escape regions of high potential (Fig. 5A)",
        {"bend over length": text, "with the caption's landscape": caption},
        "either is above 0.01",
        max(text, caption) > 0.01,
    )


def control_ratio(barrier: Barrier) -> Claim:
    """Compare the controls at the shortest and the longest of the paper's horizons."""
    ratio = barrier.short[0].speeds.mean() / barrier.short[-1].speeds.mean()
    return Claim(
        "The control at T = 0.12 is about two orders of magnitude below that at T = 0.01",
        "about 100 times smaller (Fig. 5A's caption)",
        {"ratio of mean |u|": ratio},
        "its logarithm rounds to 2",
        round(np.log10(ratio)) == 2,
    )


def fine_steps(runs: Sequence[Run], preset: str, paper_step: str) -> Claim:
    """Compare the optimum of the Euler chain with that of an adaptive solve in continuous time."""
    works, gaps, converged = [], [], True
    # The solver chooses its own steps. With equally many outputs, runs share its compiled code.
    times = math.gcd(*(run.task.n_steps for run in runs))
    for run in runs:
        exact = shoot(run.task.replace(dt=run.task.horizon / times))
        x = run.positions[:: run.task.n_steps // times]
        reach = np.linalg.norm(exact.positions - exact.positions[0], axis=-1).max()
        works.append(abs(run.work / exact.work - 1))
        gaps.append(np.linalg.norm(x - exact.positions, axis=-1).max() / reach)
        converged &= exact.converged
    return Claim(
        f"The step of {preset} is fine enough to stand for continuous time",
        f"dt = {paper_step}",
        {"dt": runs[0].task.dt, "relative error of W": works, "relative error of x": gaps},
        "both errors are below 0.01, against an adaptive Diffrax solve that has converged",
        converged and max(works + gaps) < 0.01,
    )


def _bends(runs: Sequence[Run]) -> list[float]:
    paths = (run.positions[:, 0] for run in runs)
    return [np.abs(offsets(x)).max() / np.linalg.norm(x[-1] - x[0]) for x in paths]
