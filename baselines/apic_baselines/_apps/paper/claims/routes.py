"""What the variational argument says of optimal paths."""

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim, rms
from apic_baselines._apps.paper.experiments.fields import slopes
from apic_baselines._apps.paper.experiments.horizons import offsets
from apic_baselines._apps.paper.experiments.routes import Mirror


def equation_of_motion(routes: Mirror, where: str) -> Claim:
    """Compare ẍ with ∇²V·∇V."""
    observed, predicted = routes.accelerations()
    residual = rms(observed - predicted) / rms(predicted)
    return Claim(
        f"Optimal paths obey ẍ = ∇²V·∇V, {where}",
        "derived for D = 0",
        {"relative residual": residual, "dt": routes.task.dt},
        "the rms residual is below 0.1 of the rms of ∇²V·∇V",
        residual < 0.1,
    )


def straight_where_flat(routes: Mirror) -> Claim:
    """Compare ẍ where the landscape is exactly flat with ẍ elsewhere."""
    observed, _ = routes.accelerations()
    flat = slopes(routes.task, routes.path[1:-1]) == 0
    ratio = rms(observed[flat]) / rms(observed[~flat])
    return Claim(
        "Optimal paths are straight where the landscape is flat",
        "ẍ = 0 there (Fig. 3A)",
        {"rms ẍ on the flat over elsewhere": ratio, "share of time on the flat": flat.mean()},
        "the ratio is below 0.1",
        ratio < 0.1,
    )


def symmetry(routes: Mirror, where: str) -> Claim:
    """Compare the gap between the routes on V and −V with how far the first bends."""
    gap = np.linalg.norm(routes.path - routes.mirrored, axis=-1).max()
    bend = np.abs(offsets(routes.path)).max()
    return Claim(
        f"V and −V give the same path between fixed ends, {where}",
        "hills and valleys have the same effect",
        {"largest gap": gap, "bend": bend},
        "the gap is below 0.1 of the bend",
        gap < 0.1 * bend,
    )
