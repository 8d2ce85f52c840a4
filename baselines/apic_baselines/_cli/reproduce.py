"""`apic reproduce`: draw the paper's figures and measure its claims."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._apps.paper.names import FIGURES, parse_figure_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "figures",
        nargs="*",
        type=_figure_argument,
        metavar="FIGURE",
        help=f"any of {', '.join(FIGURES)} (all)",
    )
    parser.add_argument(
        "--out", type=Path, default="runs/paper", metavar="DIR", help="a folder (%(default)s)"
    )
    parser.add_argument("--no-movies", action="store_true", help="skip the MP4s")


def run(arguments: argparse.Namespace) -> int:
    """Write the figures and print the claims.

    Returns the exit status, which is 1 if a figure could not be made. A claim that does not hold is
    a result, and not an error.
    """
    from apic_baselines._apps.paper.run import reproduce

    figures = [name for names in arguments.figures for name in names] or FIGURES
    claims, failed = reproduce(figures, arguments.out, not arguments.no_movies, progress=True)
    for claim in claims:
        print(_format_claim(claim))
    if claims:
        held = sum(claim["holds"] for claim in claims)
        print(f"\n{held} of {len(claims)} claims hold. See the figures and claims.json in", end=" ")
        print(arguments.out)
    return int(bool(failed))


def _figure_argument(text: str) -> list[str]:
    """Parse a command-line argument into the names of the figures that it refers to."""
    try:
        return parse_figure_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _format_claim(claim: dict[str, Any]) -> str:
    """Format a record of claims.json as its verdict, followed by a line for each measurement."""
    lines = [f"{'holds' if claim['holds'] else 'FAILS'}  Fig. {claim['figure']}: {claim['claim']}"]
    for name, numbers in claim["measured"].items():
        lines.append(f"{'':9}{name}: {', '.join(f'{n:.3g}' for n in np.ravel(numbers))}")
    return "\n".join(lines)
