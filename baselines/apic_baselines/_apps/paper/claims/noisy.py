"""Judge the claims about the experiments with noise (Figs. 3, 5B–C and S1).

Claims about optimal paths are judged on the optimal feedback law, and all others on the paper's
algorithm, `apic-paper`. An argument `where` is a phrase that ends the claim's text.
"""

from collections.abc import Callable, Mapping

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim, rms
from apic_baselines._apps.paper.experiments.fields import (
    VALLEYS,
    landscape_heights,
    landscape_slopes,
)
from apic_baselines._apps.paper.experiments.noisy import PairedRollouts
from apic_baselines._evaluation.episodes import Rollout


def judge_optimality(experiments: Mapping[str, PairedRollouts], where: str) -> Claim:
    """Judge whether the paper's algorithm costs at most 10% more than the optimal feedback.

    `experiments` maps a figure's name to its rollouts, and `where` ends the claim's text.
    """
    ratios = {
        f"cost over the optimal feedback's, {name}": each.rollouts["apic-paper"].costs.mean()
        / each.rollouts["optimal"].costs.mean()
        for name, each in experiments.items()
    }
    return Claim(
        f"APIC with 20 uncontrolled paths gives the optimal control, {where}",
        "its paths are presented as optimal",
        ratios,
        "it costs at most 1.1 times as much as the optimal feedback, on the same noise",
        max(ratios.values()) <= 1.1,
    )


def judge_gentle_slopes(experiment: PairedRollouts, where: str) -> Claim:
    """Judge whether optimal paths see a lower mean |∇V| than straight paths with the same ends.

    V is the landscape's potential. `where` ends the claim's text, and names the landscape.
    """
    ratios = {
        name: landscape_slopes(experiment.task, played.positions).mean()
        / landscape_slopes(experiment.task, _straight_paths(played)).mean()
        for name, played in experiment.rollouts.items()
    }
    return Claim(
        f"Optimal paths keep to where |∇V| is small, {where}",
        "particles move along ridges and skirt hills and valleys",
        {f"mean |∇V| over a straight path's, {name}": ratio for name, ratio in ratios.items()},
        "the ratio is below 1 for the optimal feedback",
        ratios["optimal"] < 1,
    )


def judge_avoidance_of_low_ground(soft: PairedRollouts, noisy: PairedRollouts) -> Claim:
    """Judge whether the networks of Fig. 3B–C avoid low ground.

    The measure is the landscape's mean height along the paths, minus that along straight paths with
    the same ends.
    """

    def excess_height(experiment: PairedRollouts, name: str) -> float:
        played = experiment.rollouts[name]
        actual = landscape_heights(experiment.task, played.positions).mean()
        straight = landscape_heights(experiment.task, _straight_paths(played)).mean()
        return float(actual - straight)

    excesses = {
        name: [excess_height(soft, name), excess_height(noisy, name)] for name in soft.rollouts
    }
    return Claim(
        "Networks avoid regions of low potential",
        "in both cases, on a landscape that it does not list (Fig. 3B–C)",
        {
            f"mean V less a straight path's (3B, 3C), {name}": each
            for name, each in excesses.items()
        },
        "both are positive for apic-paper",
        min(excesses["apic-paper"]) > 0,
    )


def judge_ridge_crossing(experiments: Mapping[str, PairedRollouts]) -> Claim:
    """Judge whether the centre of mass passes between the two valleys high on the ridge."""
    first, second = VALLEYS
    task = next(iter(experiments.values())).task
    profile = landscape_heights(task, np.linspace(first, second, 101))
    bottom = max(profile[0], profile[-1])
    crest = profile.max()

    def relative_height(x: np.ndarray) -> float:
        """Return the mean height at which the centre of mass crosses the line between the valleys.

        The height is scaled so that the shallower valley is at 0 and the ridge's crest at 1. `x`
        has shape (episodes, n + 1, N, 2).
        """
        centres = x.mean(2)
        dx, dy = second - first
        # (dy, −dx) is normal to the line, so this finds the step nearest to the line.
        crossing_step = np.abs((centres - first) @ [dy, -dx]).argmin(1)
        height = landscape_heights(task, centres[np.arange(len(x)), crossing_step]).mean()
        return float((height - bottom) / (crest - bottom))

    played = {
        name: [c.rollouts[name] for c in experiments.values()] for name in ("apic-paper", "optimal")
    }
    fractions = {
        name: [relative_height(each.positions) for each in played[name]] for name in played
    }
    fractions["straight"] = [relative_height(_straight_paths(each)) for each in played["optimal"]]
    return Claim(
        "The centre of mass takes the ridge between two deep valleys",
        "it does, if erratically (Figs. 3B–C and S1)",
        {
            f"share of the way up the ridge ({', '.join(experiments)}), {name}": each
            for name, each in fractions.items()
        },
        "it is over half for apic-paper",
        min(fractions["apic-paper"]) > 0.5,
    )


def judge_coherence(soft: PairedRollouts, noisy: PairedRollouts) -> Claim:
    """Judge whether the noisy network ends with over twice the soft one's radius of gyration."""
    sizes = _measure_by_controller(_final_radius_of_gyration, soft, noisy)
    return Claim(
        "The soft, quiet network stays coherent while the noisy one spreads",
        "their final shapes differ markedly (Fig. 3B–C)",
        {f"final radius of gyration (3B, 3C), {name}": each for name, each in sizes.items()},
        "3C's is over twice 3B's for apic-paper",
        sizes["apic-paper"][1] > 2 * sizes["apic-paper"][0],
    )


def judge_erratic_control(soft: PairedRollouts, noisy: PairedRollouts) -> Claim:
    """Judge whether u changes over twice as much per step in the noisy network as in the soft.

    u is the control. `soft` and `noisy` are the spring networks of Figs. 3B and 3C.
    """
    jumps = _measure_by_controller(
        lambda played: rms(np.diff(played.controls, axis=1)), soft, noisy
    )
    return Claim(
        "The noisy network's control is erratic",
        "it varies erratically in Fig. 3C, unlike in Fig. 3B",
        {f"rms change of u in a step (3B, 3C), {name}": each for name, each in jumps.items()},
        "3C's is over twice 3B's for apic-paper",
        jumps["apic-paper"][1] > 2 * jumps["apic-paper"][0],
    )


def judge_spreading(soft: PairedRollouts, stiff: PairedRollouts) -> Claim:
    """Judge whether a soft network ends over 1.5 times as large as a stiff one on flat ground."""
    sizes = _measure_by_controller(_final_radius_of_gyration, soft, stiff)
    return Claim(
        "On a flat landscape a soft network spreads more than a stiff one",
        "it spreads a lot at k = 0.0001, against k = 1 (Fig. 5B–C)",
        {f"final radius of gyration (5B, 5C), {name}": each for name, each in sizes.items()},
        "5B's is over 1.5 times 5C's for apic-paper",
        sizes["apic-paper"][0] > 1.5 * sizes["apic-paper"][1],
    )


def judge_control_spikes(experiment: PairedRollouts) -> Claim:
    """Judge whether a particle's control |u| correlates with its approach to the origin."""

    def correlation(played: Rollout) -> float:
        drop = -np.diff(np.linalg.norm(played.positions, axis=-1), axis=1)
        return np.corrcoef(np.linalg.norm(played.controls, axis=-1).ravel(), drop.ravel())[0, 1]

    correlations = {name: correlation(played) for name, played in experiment.rollouts.items()}
    return Claim(
        "Spikes of control go with sudden drops in the distance from the origin",
        "they are correlated (Fig. S1)",
        {f"correlation of |u| with the drop, {name}": each for name, each in correlations.items()},
        "it is above 0.5 for apic-paper",
        correlations["apic-paper"] > 0.5,
    )


def _measure_by_controller(
    measure: Callable[[Rollout], float], *experiments: PairedRollouts
) -> dict[str, list[float]]:
    """Map each controller's name to a list with `measure` of its rollout in each experiment."""
    return {
        name: [measure(c.rollouts[name]) for c in experiments] for name in experiments[0].rollouts
    }


def _final_radius_of_gyration(played: Rollout) -> float:
    """Return the radius of gyration at the final step, as a root mean square over episodes."""
    end = played.positions[:, -1]
    return rms(end - end.mean(1, keepdims=True))


def _straight_paths(played: Rollout) -> np.ndarray:
    """Return straight, constant-velocity paths with the same ends and shape as the positions."""
    x = played.positions
    return np.linspace(x[:, 0], x[:, -1], x.shape[1], axis=1)
