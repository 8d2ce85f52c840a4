"""Judge the claim that APIC's control tends to Pontryagin's as the diffusion D tends to 0."""

import numpy as np

from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.method import FEW_PATHS, MANY_PATHS, ZeroNoiseErrors

_PAPER_STATEMENT = "Pontryagin's equations are the limit D = 0"


def judge_guided_limit(limit: ZeroNoiseErrors) -> Claim:
    """Judge whether APIC's first control tends to the noiseless optimum as the diffusion D falls.

    Here APIC samples its paths under a guide, which is the solver's feedback law.
    """
    return Claim(
        "APIC tends to Pontryagin as D → 0, given a guide",
        _PAPER_STATEMENT,
        {"D": limit.diffusions, "relative error of u(0)": limit.guided},
        "the error is least at the least D, and below 0.02 there",
        limit.guided[-1] == min(limit.guided) < 0.02,
    )


def judge_well_sampled_limit(limit: ZeroNoiseErrors) -> Claim:
    """Judge whether the error of the paper's APIC falls with D while it has enough samples.

    The error is that of the first control, against the noiseless optimum (Pontryagin's). Only those
    values of the diffusion D count at which the effective sample size is at least `FEW_PATHS`.
    """
    enough = np.array(limit.effective_sizes) >= FEW_PATHS
    errors = np.array(limit.many)[enough]
    return Claim(
        "APIC tends to Pontryagin as D falls, given enough uncontrolled paths",
        _PAPER_STATEMENT,
        {
            "D": limit.diffusions,
            f"effective size of {MANY_PATHS} paths": limit.effective_sizes,
            f"relative error of u(0), where that is at least {FEW_PATHS}": errors,
        },
        "there are two or more such D, and the error falls from each to the next",
        len(errors) > 1 and np.all(np.diff(errors) < 0),
    )


def judge_unguided_limit(limit: ZeroNoiseErrors) -> Claim:
    """Judge whether the paper's APIC converges as D falls, with a fixed number of paths.

    Converging means that its first control tends to the noiseless optimum (Pontryagin's). D is the
    diffusion, and the paths are sampled without control.
    """
    return Claim(
        "APIC tends to Pontryagin as D → 0, on a fixed number of uncontrolled paths",
        _PAPER_STATEMENT,
        {
            "D": limit.diffusions,
            f"relative error of u(0), {FEW_PATHS} paths": limit.few,
            f"relative error of u(0), {MANY_PATHS} paths": limit.many,
        },
        f"with {MANY_PATHS} paths, the error is least at the least D, and below 0.02 there",
        limit.many[-1] == min(limit.many) < 0.02,
    )
