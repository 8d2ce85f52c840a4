"""Format tables of results for a terminal."""

from collections.abc import Sequence
from typing import Any

from apic_baselines._evaluation.regret import Regret
from apic_baselines._optimum.result import Optimum


def format_columns(rows: Sequence[Sequence[str]]) -> str:
    """Lay out a header and rows in columns: the first flush left, and the rest flush right."""
    rows = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in (rows[0], rule, *rows[1:])
    )


def cost_from_regret(policy: dict[str, Any], optimum: float) -> float:
    """Return a policy's mean cost as adjusted by the control variate, recovered from its regret.

    `policy` is the policy's record in results.json, and `optimum` is the optimal cost.
    """
    value, kind = policy["regret"]["value"], policy["regret"]["kind"]
    return value * optimum if kind == "ratio" else value + optimum


def format_comparison(results: dict[str, Any]) -> str:
    """Format results.json as a table of the policies from best to worst, then the optimum."""
    optimum = Optimum(**results["optimum"])
    policies = sorted(
        results["policies"], key=lambda policy: cost_from_regret(policy, optimum.value)
    )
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
        f"All policies played the same {results['episodes']} episodes. A control variate takes "
        'their luck out of "over the optimum".',
    ]
    return "\n".join([format_columns(rows), "", *notes])
