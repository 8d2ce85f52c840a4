"""For each figure of the paper, run its experiments and assemble the plot, claims and movie."""

import dataclasses
from collections.abc import Callable

from matplotlib.figure import Figure

from apic_baselines._apps.paper import movies
from apic_baselines._apps.paper.claims import horizons, limit, noisy, routes
from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.fields import load_on_two_valleys
from apic_baselines._apps.paper.experiments.horizons import run_barrier, run_gathering
from apic_baselines._apps.paper.experiments.method import run_sampling_experiment
from apic_baselines._apps.paper.experiments.noisy import (
    PairedRollouts,
    run_both_controllers,
    run_from_all_sides,
)
from apic_baselines._apps.paper.experiments.routes import find_mirrored_routes
from apic_baselines._apps.paper.figures.barrier import draw_barrier
from apic_baselines._apps.paper.figures.gathering import draw_gathering
from apic_baselines._apps.paper.figures.method import draw_sampling
from apic_baselines._apps.paper.figures.noisy import draw_hills_and_valleys, draw_networks


@dataclasses.dataclass(frozen=True)
class Exhibit:
    """The reproduction of one figure: its plot, its measured claims and its movie.

    `movie` holds rows of scenes, and is empty if the figure has no movie.
    """

    figure: Figure
    claims: list[Claim]
    movie: list[list[movies.Scene]]


def _reproduce_fig_2() -> Exhibit:
    """Reproduce Fig. 2: the paths that APIC samples, and its limit as the noise vanishes."""
    results = run_sampling_experiment()
    judges = limit.judge_guided_limit, limit.judge_well_sampled_limit, limit.judge_unguided_limit
    return Exhibit(draw_sampling(results), [judge(results.errors) for judge in judges], [])


def _reproduce_fig_3a() -> Exhibit:
    """Reproduce Fig. 3A: independent particles among hills and valleys."""
    played = run_from_all_sides()
    mirrored = find_mirrored_routes("hills-valleys")
    where = "among hills and valleys"
    claims = [
        routes.judge_equation_of_motion(mirrored, where),
        routes.judge_straight_where_flat(mirrored),
        routes.judge_symmetry(mirrored, where),
        noisy.judge_gentle_slopes(played, where),
        noisy.judge_optimality({"3A": played}, where),
    ]
    return Exhibit(
        draw_hills_and_valleys(played), claims, movies.scenes_by_controller({"3A": played})
    )


def _reproduce_fig_3bc() -> Exhibit:
    """Reproduce Fig. 3B–C: a soft and a noisy spring network on a landscape of wells.

    The claims are judged on the presets' wells and again on the `two-valleys` landscape. The figure
    shows the second.
    """

    def judge_all(soft: PairedRollouts, high_noise: PairedRollouts) -> list[Claim]:
        return [
            noisy.judge_coherence(soft, high_noise),
            noisy.judge_erratic_control(soft, high_noise),
            noisy.judge_avoidance_of_low_ground(soft, high_noise),
            noisy.judge_optimality({"3B": soft, "3C": high_noise}, "for networks among wells"),
        ]

    presets = "soft-network", "noisy-network"
    soft, high_noise = (run_both_controllers(load_on_two_valleys(name)) for name in presets)
    both = {"3B": soft, "3C": high_noise}
    claims = [
        *judge_all(*map(run_both_controllers, presets)),
        *_label_two_valleys(judge_all(soft, high_noise)),
        noisy.judge_ridge_crossing(both),
    ]
    return Exhibit(
        draw_networks({"B": soft, "C": high_noise}), claims, movies.scenes_by_controller(both)
    )


def _label_two_valleys(claims: list[Claim]) -> list[Claim]:
    """Add "(two valleys)" to claims that were judged on the landscape of `two-valleys`."""
    return [dataclasses.replace(each, claim=f"{each.claim} (two valleys)") for each in claims]


def _reproduce_fig_4() -> Exhibit:
    """Reproduce Fig. 4: a large spring network that spreads onto a circle, at three horizons.

    Two networks are judged: one with springs between all pairs of particles, which the figure
    shows, and one with springs only within the cutoff distance that the paper states.
    """
    dense = run_gathering()
    sparse = run_gathering(cutoff=1.5)
    all_pairs, stated = "with all pairs linked", "with the stated cutoff of 1.5"
    claims = [
        horizons.judge_relaxation(dense, all_pairs),
        horizons.judge_relaxation(sparse, stated),
        horizons.judge_gathering(dense, all_pairs),
        horizons.judge_gathering(sparse, stated),
        horizons.judge_late_control(dense),
        horizons.judge_largest_control(dense),
        horizons.judge_time_step(dense.runs, "gather-spread", "10⁻⁵"),
    ]
    return Exhibit(draw_gathering(dense), claims, movies.scenes_by_horizon(dense.runs))


def _reproduce_fig_5a() -> Exhibit:
    """Reproduce Fig. 5A: how one particle's path and work depend on the horizon.

    The claims are judged on the preset's wells and again on the `two-valleys` landscape. The figure
    shows the first.
    """
    runs = run_barrier()
    valley_runs = run_barrier(load_on_two_valleys("barrier"))
    judges = (
        horizons.judge_work_scaling,
        horizons.judge_bending,
        horizons.judge_visible_bending,
        horizons.judge_control_ratio,
    )
    claims = [
        *(judge(runs) for judge in judges),
        horizons.judge_time_step(runs.short, "barrier", "10⁻⁷"),
        *_label_two_valleys([judge(valley_runs) for judge in judges]),
    ]
    movie = movies.scenes_by_horizon(runs.short[:3], runs.short[3:] + runs.long[::2])
    return Exhibit(draw_barrier(runs), claims, movie)


def _reproduce_fig_5bc() -> Exhibit:
    """Reproduce Fig. 5B–C: a soft and a stiff spring network on a flat landscape."""
    soft = run_both_controllers("flat-soft")
    stiff = run_both_controllers("flat-stiff")
    both = {"5B": soft, "5C": stiff}
    claims = [
        noisy.judge_spreading(soft, stiff),
        noisy.judge_optimality(both, "for networks on the flat"),
    ]
    return Exhibit(
        draw_networks({"B": soft, "C": stiff}), claims, movies.scenes_by_controller(both)
    )


def _reproduce_fig_s1() -> Exhibit:
    """Reproduce Fig. S1: five independent particles on a landscape of wells.

    The claims are judged on the preset's wells and again on the `two-valleys` landscape. The figure
    shows the second.
    """

    def judge_all(played: PairedRollouts) -> list[Claim]:
        mirrored = find_mirrored_routes(played.task, refinement=1)
        where = "among wells"
        return [
            routes.judge_equation_of_motion(mirrored, where),
            routes.judge_symmetry(mirrored, where),
            noisy.judge_gentle_slopes(played, where),
            noisy.judge_control_spikes(played),
            noisy.judge_optimality({"S1": played}, where),
        ]

    played = run_both_controllers(load_on_two_valleys("ridges"))
    claims = [
        *judge_all(run_both_controllers("ridges")),
        *_label_two_valleys(judge_all(played)),
        noisy.judge_ridge_crossing({"S1": played}),
    ]
    return Exhibit(draw_networks({"": played}), claims, movies.scenes_by_controller({"S1": played}))


EXHIBITS: dict[str, Callable[[], Exhibit]] = {
    "2": _reproduce_fig_2,
    "3A": _reproduce_fig_3a,
    "3BC": _reproduce_fig_3bc,
    "4": _reproduce_fig_4,
    "5A": _reproduce_fig_5a,
    "5BC": _reproduce_fig_5bc,
    "S1": _reproduce_fig_s1,
}
