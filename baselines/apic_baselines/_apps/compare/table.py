"""Format tables of results for a terminal."""

import math
from collections.abc import Sequence
from typing import Any

from apic_baselines._evaluation.regret import Regret
from apic_baselines._optimum.result import Optimum, reference


def format_columns(rows: Sequence[Sequence[str]]) -> str:
    """Lay out a header and rows in columns: the first flush left, and the rest flush right."""
    rows = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in (rows[0], rule, *rows[1:])
    )


def cost_from_regret(policy: dict[str, Any], optimum: Optimum) -> float:
    """Return a policy's variance-reduced mean cost, recovered from its regret.

    `policy` is the policy's record in results.json. The regret is cost/optimum or cost − optimum,
    where the cost is estimated with a control variate. That estimate is less noisy than the plain
    mean in `policy["cost"]`.
    """
    value, kind = policy["regret"]["value"], policy["regret"]["kind"]
    best = reference(optimum).value
    return value * best if kind == "ratio" else value + best


def format_comparison(results: dict[str, Any]) -> str:
    """Format results.json as a table of the policies from best to worst, then the optimum.

    The column "cost" is the plain mean over episodes. "over the optimum" uses a less noisy estimate
    of that mean, from a control variate, and sets the rank. So "cost" may be out of order.

    "work" is the control effort Σ|u|²·dt, "distance left" the final distance from the target, and
    "decision" the time taken to choose one action.
    """
    optimum = Optimum(**results["optimum"])
    policies = sorted(results["policies"], key=lambda policy: cost_from_regret(policy, optimum))
    rows = [["policy", "cost (95%)", "over the optimum (95%)", "work", "distance left", "decision"]]
    rows += [
        [
            policy["name"],
            "{:#.4g} [{:#.4g}, {:#.4g}]".format(policy["cost"], *policy["interval"]),
            str(Regret(**policy["regret"])),
            f"{policy['work']:#.3g}".rstrip("."),
            f"{policy['distance']:#.3g}".rstrip("."),
            f"{1000 * policy['decision_time']:.2f} ms",
        ]
        for policy in policies
    ]
    notes = [
        f"The optimum: {optimum}",
        *_floor_note(optimum),
        f"All policies played the same {results['episodes']} episodes. They are ranked by "
        '"over the optimum", whose noise is reduced by a control variate.',
    ]
    return "\n".join([format_columns(rows), "", *notes])


def _floor_note(optimum: Optimum) -> list[str]:
    """Return a line that says which optimum the table uses, and how low a policy can score."""
    if optimum.exact is not None:
        return ["Scores refer to the exact optimum, which the policy `optimal` reaches."]
    if optimum.is_bracket:
        return ["Each score is a range: from the cost over the upper end to that over the lower."]
    if optimum.attained is None or not 0 < optimum.value < optimum.attained < math.inf:
        return []
    floor = optimum.attained / optimum.value
    return [f"Scores refer to this lower bound. A score of {floor:.3f}× is known to be reachable."]
