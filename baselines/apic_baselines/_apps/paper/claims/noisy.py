"""Claims on the noisy experiments. Those not about the optimum are judged on `apic-paper`."""

from collections.abc import Callable, Mapping

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim, rms
from apic_baselines._apps.paper.experiments.fields import VALLEYS, heights, slopes
from apic_baselines._apps.paper.experiments.noisy import Contest
from apic_baselines._evaluation.episodes import Rollout


def optimality(contests: Mapping[str, Contest], where: str) -> Claim:
    """Compare the paper's algorithm with the optimal feedback."""
    ratios = {
        f"cost over the optimal feedback's, {name}": each.rollouts["apic-paper"].costs.mean()
        / each.rollouts["optimal"].costs.mean()
        for name, each in contests.items()
    }
    return Claim(
        f"APIC with 20 uncontrolled paths gives the optimal control, {where}",
        "its paths are presented as optimal",
        ratios,
        "it costs at most 1.1 times as much as the optimal feedback, on the same noise",
        max(ratios.values()) <= 1.1,
    )


def gentle_slopes(contest: Contest, where: str) -> Claim:
    """Compare the mean |∇V| along paths with that along straight ones."""
    ratios = {
        name: slopes(contest.task, played.positions).mean()
        / slopes(contest.task, _straightened(played)).mean()
        for name, played in contest.rollouts.items()
    }
    return Claim(
        f"Optimal paths keep to where |∇V| is small, {where}",
        "particles move along ridges and skirt hills and valleys",
        {f"mean |∇V| over a straight path's, {name}": ratio for name, ratio in ratios.items()},
        "the ratio is below 1 for the optimal feedback",
        ratios["optimal"] < 1,
    )


def high_ground(soft: Contest, noisy: Contest) -> Claim:
    """Compare the mean V_s along paths with that along straight ones."""

    def rise(contest: Contest, name: str) -> float:
        played = contest.rollouts[name]
        both = (heights(contest.task, x).mean() for x in (played.positions, _straightened(played)))
        return float(np.subtract(*both))

    rises = {name: [rise(soft, name), rise(noisy, name)] for name in soft.rollouts}
    return Claim(
        "Networks avoid regions of low potential",
        "in both cases, on a landscape that it does not list (Fig. 3B–C)",
        {f"mean V less a straight path's (3B, 3C), {name}": each for name, each in rises.items()},
        "both are positive for apic-paper",
        min(rises["apic-paper"]) > 0,
    )


def ridge(contests: Mapping[str, Contest]) -> Claim:
    """See how high the centre of mass is as it passes between the two valleys."""
    (first, second), task = VALLEYS, next(iter(contests.values())).task
    across = heights(task, np.linspace(first, second, 101))
    bottom, crest = max(across[0], across[-1]), across.max()

    def climbed(x: np.ndarray) -> float:
        centres, (dx, dy) = x.mean(2), second - first
        passing = np.abs((centres - first) @ [dy, -dx]).argmin(1)
        height = heights(task, centres[np.arange(len(x)), passing]).mean()
        return float((height - bottom) / (crest - bottom))

    played = {
        name: [c.rollouts[name] for c in contests.values()] for name in ("apic-paper", "optimal")
    }
    shares = {name: [climbed(each.positions) for each in played[name]] for name in played}
    shares["straight"] = [climbed(_straightened(each)) for each in played["optimal"]]
    return Claim(
        "The centre of mass takes the ridge between two deep valleys",
        "it does, if erratically (Figs. 3B–C and S1)",
        {
            f"share of the way up the ridge ({', '.join(contests)}), {name}": each
            for name, each in shares.items()
        },
        "it is over half for apic-paper",
        min(shares["apic-paper"]) > 0.5,
    )


def coherence(soft: Contest, noisy: Contest) -> Claim:
    """Compare the final sizes of the two networks on the landscape."""
    sizes = _each(_final_size, soft, noisy)
    return Claim(
        "The soft, quiet network stays coherent while the noisy one spreads",
        "their final shapes differ markedly (Fig. 3B–C)",
        {f"final radius of gyration (3B, 3C), {name}": each for name, each in sizes.items()},
        "3C's is over twice 3B's for apic-paper",
        sizes["apic-paper"][1] > 2 * sizes["apic-paper"][0],
    )


def erratic_control(soft: Contest, noisy: Contest) -> Claim:
    """Compare how much the control jumps from step to step."""
    jumps = _each(lambda played: rms(np.diff(played.controls, axis=1)), soft, noisy)
    return Claim(
        "The noisy network's control is erratic",
        "it varies erratically in Fig. 3C, unlike in Fig. 3B",
        {f"rms change of u in a step (3B, 3C), {name}": each for name, each in jumps.items()},
        "3C's is over twice 3B's for apic-paper",
        jumps["apic-paper"][1] > 2 * jumps["apic-paper"][0],
    )


def softness(soft: Contest, stiff: Contest) -> Claim:
    """Compare the final sizes of the two networks on the flat."""
    sizes = _each(_final_size, soft, stiff)
    return Claim(
        "On a flat landscape a soft network spreads more than a stiff one",
        "it spreads a lot at k = 0.0001, against k = 1 (Fig. 5B–C)",
        {f"final radius of gyration (5B, 5C), {name}": each for name, each in sizes.items()},
        "5B's is over 1.5 times 5C's for apic-paper",
        sizes["apic-paper"][0] > 1.5 * sizes["apic-paper"][1],
    )


def spikes(contest: Contest) -> Claim:
    """Correlate the size of the control with the approach to the origin."""

    def correlation(played: Rollout) -> float:
        drop = -np.diff(np.linalg.norm(played.positions, axis=-1), axis=1)
        return np.corrcoef(np.linalg.norm(played.controls, axis=-1).ravel(), drop.ravel())[0, 1]

    found = {name: correlation(played) for name, played in contest.rollouts.items()}
    return Claim(
        "Spikes of control go with sudden drops in the distance from the origin",
        "they are correlated (Fig. S1)",
        {f"correlation of |u| with the drop, {name}": each for name, each in found.items()},
        "it is above 0.5 for apic-paper",
        found["apic-paper"] > 0.5,
    )


def _each(measure: Callable[[Rollout], float], *contests: Contest) -> dict[str, list[float]]:
    return {name: [measure(c.rollouts[name]) for c in contests] for name in contests[0].rollouts}


def _final_size(played: Rollout) -> float:
    end = played.positions[:, -1]
    return rms(end - end.mean(1, keepdims=True))


def _straightened(played: Rollout) -> np.ndarray:
    """Paths at constant velocity between the same ends."""
    x = played.positions
    return np.linspace(x[:, 0], x[:, -1], x.shape[1], axis=1)
