"""Judge the claims that the paper derives for noiseless optimal paths by variational calculus."""

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim, rms
from apic_baselines._apps.paper.experiments.fields import landscape_slopes
from apic_baselines._apps.paper.experiments.horizons import offsets_from_chord
from apic_baselines._apps.paper.experiments.routes import MirroredRoutes


def judge_equation_of_motion(routes: MirroredRoutes, where: str) -> Claim:
    """Judge whether the noiseless optimal path in the potential V has the acceleration ∇²V·∇V.

    `where` ends the claim's text, and names the landscape.
    """
    observed, predicted = routes.accelerations()
    residual = rms(observed - predicted) / rms(predicted)
    return Claim(
        f"Optimal paths obey ẍ = ∇²V·∇V, {where}",
        "derived for D = 0",
        {"relative residual": residual, "dt": routes.task.dt},
        "the rms residual is below 0.1 of the rms of ∇²V·∇V",
        residual < 0.1,
    )


def judge_straight_where_flat(routes: MirroredRoutes) -> Claim:
    """Judge whether the optimal path accelerates far less on flat ground than elsewhere."""
    observed, _ = routes.accelerations()
    flat = landscape_slopes(routes.task, routes.path[1:-1]) == 0
    ratio = rms(observed[flat]) / rms(observed[~flat])
    return Claim(
        "Optimal paths are straight where the landscape is flat",
        "ẍ = 0 there (Fig. 3A)",
        {"rms ẍ on the flat over elsewhere": ratio, "share of time on the flat": flat.mean()},
        "the ratio is below 0.1",
        ratio < 0.1,
    )


def judge_symmetry(routes: MirroredRoutes, where: str) -> Claim:
    """Judge whether the optimal paths on the landscapes V and −V coincide.

    The largest gap between the two paths must be small compared with how far the first deviates
    from a straight line. `where` ends the claim's text, and names the landscape.
    """
    gap = np.linalg.norm(routes.path - routes.mirrored, axis=-1).max()
    bend = np.abs(offsets_from_chord(routes.path)).max()
    return Claim(
        f"V and −V give the same path between fixed ends, {where}",
        "hills and valleys have the same effect",
        {"largest gap": gap, "bend": bend},
        "the gap is below 0.1 of the bend",
        gap < 0.1 * bend,
    )
