"""The tuning of the grid method."""

from typing import NamedTuple

# The number of points on each axis at each level of refinement, for each number of axes. Each level
# takes two to four times as long as the one before.
LEVELS = {
    1: (256, 512, 1024, 2048, 4096, 8192, 16384),
    2: (48, 72, 108, 162, 244, 366, 550, 824),
    3: (24, 36, 54, 80),
}


class GridSettings(NamedTuple):
    """How far to refine the grid, how to size its box, and when to compute a policy.

    F is the optimal cost, and a sweep is the backward recursion that computes it on one grid. The
    guide is the feedback law that the sweep's tables of the cost-to-go define.

    Attributes:
        operations: the most operations that one sweep may take. They take some ten seconds.
        converged: refining stops once the error is below this many times 0.1% of F, which is well
            within the 1% that a reliable optimum may have.
        hopeless: refining also stops if an error that no finer grid can remove exceeds this many
            percent of F.
        widenings: the most times to enlarge the box. That lets it grow 20 to 200 times.
        budget_margin: the factor by which a finer grid may find a higher cost than a coarser one.
        resolved: the grid resolves the drift and costs if errors of interpolation amount to less
            than this fraction of a path's cost.
        border_probes: the number of points that measure how much of a cell lies in the stopping
            region, for each cell on its border. 64 is both 8² and 4³.
        stiffest_terminal: a stiff terminal cost Ψ narrows the integrand of the last step, which
            then uses finer nodes. This cap on dt·∇²Ψ/γ bounds the time that they take.
        table_entries: the most entries in the guide's tables, which then take 64 MB.
        fewest_tables: with a stop, the guide may keep a table for only some steps, but for at
            least this many.
        poor_guide: if the guide costs this fraction more than F, dynamic programming computes a
            policy that may be better. A smaller gap is mostly due to noise that no policy removes.
        policy_operations: the most operations for that policy's sweep. A policy averages over the
            noise, so a coarser grid serves it.
        trial_paths: the number of paths that measure the guide's cost. They are enough to meet a
            costly mishap that befalls one path in a hundred.
    """

    operations: float = 1e10
    converged: float = 3
    hopeless: float = 10
    widenings: int = 16
    budget_margin: float = 1.2
    resolved: float = 0.02
    border_probes: int = 64
    stiffest_terminal: float = 1e3
    table_entries: int = 2**24
    fewest_tables: int = 16
    poor_guide: float = 0.1
    policy_operations: float = 1e9
    trial_paths: int = 1024
