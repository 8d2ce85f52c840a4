"""`apic reproduce`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._apps.paper.names import FIGURES, figures_named


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "figures",
        nargs="*",
        type=_figures,
        metavar="FIGURE",
        help=f"any of {', '.join(FIGURES)} (all)",
    )
    parser.add_argument(
        "--out", type=Path, default="runs/paper", metavar="DIR", help="a folder (%(default)s)"
    )
    parser.add_argument("--no-movies", action="store_true", help="skip the MP4s")


def run(arguments: argparse.Namespace) -> int:
    """Write the figures and print the claims. One that does not hold is a finding, no failure."""
    from apic_baselines._apps.paper.run import reproduce

    figures = [name for names in arguments.figures for name in names] or FIGURES
    claims, failed = reproduce(figures, arguments.out, not arguments.no_movies, progress=True)
    for claim in claims:
        print(_described(claim))
    if claims:
        held = sum(claim["holds"] for claim in claims)
        print(f"\n{held} of {len(claims)} claims hold. See the figures and claims.json in", end=" ")
        print(arguments.out)
    return int(bool(failed))


def _figures(text: str) -> list[str]:
    try:
        return figures_named(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _described(claim: dict[str, Any]) -> str:
    lines = [f"{'holds' if claim['holds'] else 'FAILS'}  Fig. {claim['figure']}: {claim['claim']}"]
    for name, numbers in claim["measured"].items():
        lines.append(f"{'':9}{name}: {', '.join(f'{n:.3g}' for n in np.ravel(numbers))}")
    return "\n".join(lines)
