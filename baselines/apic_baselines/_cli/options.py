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


def assignment(text: str) -> tuple[str, float]:
    """Parse NAME=VALUE, where the value is a number."""
    name, _, value = text.partition("=")
    try:
        number = float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=NUMBER") from None
    return name.replace("-", "_"), int(number) if number.is_integer() else number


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


def add_agent_options(parser: argparse.ArgumentParser) -> None:
    """Add `--wrapper` and `--action-repeat`, which say how a saved agent was trained."""
    parser.add_argument(
        "--wrapper",
        action="append",
        default=[],
        metavar="MODULE:NAME",
        help="a Gymnasium wrapper that the agents were trained under; may be repeated",
    )
    parser.add_argument(
        "--action-repeat",
        type=at_least(1),
        metavar="STEPS",
        help="hold each action of the agents for this many steps (by default, each agent's own)",
    )


class _DefaultExpert(str):
    """The default of an option that names a controller, which differs from a typed "apic"."""


EXPERT = _DefaultExpert("apic")
"""Stands for `apic` on the tasks that it serves, and otherwise for `optimal`."""
