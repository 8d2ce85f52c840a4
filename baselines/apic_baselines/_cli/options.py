"""Options that several subcommands share."""

import argparse
import re
from collections.abc import Callable
from fractions import Fraction


def at_least(least: int) -> Callable[[str], int]:
    """Return an argparse type for integers of at least `least`, written as 2000000 or 2e6."""

    def whole_number(text: str) -> int:
        if re.fullmatch(r"\d+(\.\d+)?(e\+?\d{1,3})?", text, re.ASCII | re.IGNORECASE):
            number = Fraction(text)
            if number.denominator == 1 and number >= least:
                return int(number)
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")

    return whole_number


def add_task(parser: argparse.ArgumentParser) -> None:
    """Add `--task`."""
    parser.add_argument(
        "--task", default="default", help="a preset, a Gymnasium id or a TOML file (%(default)s)"
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add `--seed`."""
    parser.add_argument("--seed", type=at_least(0), default=0, help="the seed (%(default)s)")


def add_effort(parser: argparse.ArgumentParser) -> None:
    """Add `--effort`."""
    parser.add_argument(
        "--effort",
        type=at_least(1),
        default=1,
        help="multiply the solver's budget by this, for a more precise optimum (%(default)s)",
    )
