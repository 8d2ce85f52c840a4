"""For each of the paper's figures: its experiments, its picture, its claims and its movie."""

import dataclasses
from collections.abc import Callable

from matplotlib.figure import Figure

from apic_baselines._apps.paper import movies
from apic_baselines._apps.paper.claims import horizons, limit, noisy, routes
from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.fields import between_two_valleys
from apic_baselines._apps.paper.experiments.horizons import barrier, network
from apic_baselines._apps.paper.experiments.method import method
from apic_baselines._apps.paper.experiments.noisy import Contest, contest, from_all_sides
from apic_baselines._apps.paper.experiments.routes import mirror
from apic_baselines._apps.paper.figures.barrier import draw_barrier
from apic_baselines._apps.paper.figures.gathering import draw_gathering
from apic_baselines._apps.paper.figures.method import draw_method
from apic_baselines._apps.paper.figures.noisy import draw_hills_and_valleys, draw_networks


@dataclasses.dataclass(frozen=True)
class Exhibit:
    """A figure, the claims that go with it, and the rows of its movie if it has one."""

    figure: Figure
    claims: list[Claim]
    movie: list[list[movies.Scene]]


def _method() -> Exhibit:
    found = method()
    tests = limit.guided_limit, limit.well_sampled_limit, limit.unguided_limit
    return Exhibit(draw_method(found), [test(found.limit) for test in tests], [])


def _hills_and_valleys() -> Exhibit:
    played, best, where = from_all_sides(), mirror("hills-valleys"), "among hills and valleys"
    claims = [
        routes.equation_of_motion(best, where),
        routes.straight_where_flat(best),
        routes.symmetry(best, where),
        noisy.gentle_slopes(played, where),
        noisy.optimality({"3A": played}, where),
    ]
    return Exhibit(draw_hills_and_valleys(played), claims, movies.side_by_side({"3A": played}))


def _networks_on_wells() -> Exhibit:
    def judged(soft: Contest, loud: Contest) -> list[Claim]:
        return [
            noisy.coherence(soft, loud),
            noisy.erratic_control(soft, loud),
            noisy.high_ground(soft, loud),
            noisy.optimality({"3B": soft, "3C": loud}, "for networks among wells"),
        ]

    presets = "soft-network", "noisy-network"
    soft, loud = (contest(between_two_valleys(name)) for name in presets)
    both = {"3B": soft, "3C": loud}
    claims = [
        *judged(*map(contest, presets)),
        *_with_valleys(judged(soft, loud)),
        noisy.ridge(both),
    ]
    return Exhibit(draw_networks({"B": soft, "C": loud}), claims, movies.side_by_side(both))


def _with_valleys(claims: list[Claim]) -> list[Claim]:
    """Claims that were judged again, on the landscape of `two-valleys`."""
    return [dataclasses.replace(each, claim=f"{each.claim} (two valleys)") for each in claims]


def _gathering() -> Exhibit:
    dense, sparse = network(), network(cutoff=1.5)
    all_pairs, stated = "with all pairs linked", "with the stated cutoff of 1.5"
    claims = [
        horizons.relaxation(dense, all_pairs),
        horizons.relaxation(sparse, stated),
        horizons.gathering(dense, all_pairs),
        horizons.gathering(sparse, stated),
        horizons.late_control(dense),
        horizons.largest_control(dense),
        horizons.fine_steps(dense.runs, "gather-spread", "10⁻⁵"),
    ]
    return Exhibit(draw_gathering(dense), claims, movies.by_horizon(dense.runs))


def _barrier() -> Exhibit:
    found, steep = barrier(), barrier(between_two_valleys("barrier"))
    tests = (
        horizons.work_scaling,
        horizons.bending,
        horizons.visible_bending,
        horizons.control_ratio,
    )
    claims = [
        *(test(found) for test in tests),
        horizons.fine_steps(found.short, "barrier", "10⁻⁷"),
        *_with_valleys([test(steep) for test in tests]),
    ]
    movie = movies.by_horizon(found.short[:3], found.short[3:] + found.long[::2])
    return Exhibit(draw_barrier(found), claims, movie)


def _networks_on_the_flat() -> Exhibit:
    soft, stiff = contest("flat-soft"), contest("flat-stiff")
    both = {"5B": soft, "5C": stiff}
    claims = [noisy.softness(soft, stiff), noisy.optimality(both, "for networks on the flat")]
    return Exhibit(draw_networks({"B": soft, "C": stiff}), claims, movies.side_by_side(both))


def _ridges() -> Exhibit:
    def judged(played: Contest) -> list[Claim]:
        best, where = mirror(played.task, refinement=1), "among wells"
        return [
            routes.equation_of_motion(best, where),
            routes.symmetry(best, where),
            noisy.gentle_slopes(played, where),
            noisy.spikes(played),
            noisy.optimality({"S1": played}, where),
        ]

    played = contest(between_two_valleys("ridges"))
    claims = [
        *judged(contest("ridges")),
        *_with_valleys(judged(played)),
        noisy.ridge({"S1": played}),
    ]
    return Exhibit(draw_networks({"": played}), claims, movies.side_by_side({"S1": played}))


EXHIBITS: dict[str, Callable[[], Exhibit]] = {
    "2": _method,
    "3A": _hills_and_valleys,
    "3BC": _networks_on_wells,
    "4": _gathering,
    "5A": _barrier,
    "5BC": _networks_on_the_flat,
    "S1": _ridges,
}
