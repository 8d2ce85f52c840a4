"""The athermal limit of APIC."""

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.method import FEW, MANY, Limit

_PAPER = "Pontryagin's equations are the limit D = 0"


def guided_limit(limit: Limit) -> Claim:
    """Follow the expert's first control as D falls."""
    return Claim(
        "APIC tends to Pontryagin as D → 0, given a guide",
        _PAPER,
        {"D": limit.diffusions, "relative error of u(0)": limit.guided},
        "the error is least at the least D, and below 0.02 there",
        limit.guided[-1] == min(limit.guided) < 0.02,
    )


def well_sampled_limit(limit: Limit) -> Claim:
    """Follow the first control of the paper's algorithm, for as long as its paths are enough."""
    enough = np.array(limit.effective_sizes) >= FEW
    errors = np.array(limit.many)[enough]
    return Claim(
        "APIC tends to Pontryagin as D falls, given enough uncontrolled paths",
        _PAPER,
        {
            "D": limit.diffusions,
            f"effective size of {MANY} paths": limit.effective_sizes,
            f"relative error of u(0), where that is at least {FEW}": errors,
        },
        "there are two or more such D, and the error falls from each to the next",
        len(errors) > 1 and np.all(np.diff(errors) < 0),
    )


def unguided_limit(limit: Limit) -> Claim:
    """Follow the first control of the paper's algorithm as D falls."""
    return Claim(
        "APIC tends to Pontryagin as D → 0, on a fixed number of uncontrolled paths",
        _PAPER,
        {
            "D": limit.diffusions,
            f"relative error of u(0), {FEW} paths": limit.few,
            f"relative error of u(0), {MANY} paths": limit.many,
        },
        f"with {MANY} paths, the error is least at the least D, and below 0.02 there",
        limit.many[-1] == min(limit.many) < 0.02,
    )
