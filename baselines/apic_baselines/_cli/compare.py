"""`apic compare`: train PPO, and compare it with the controllers and the optimum."""

import argparse
from pathlib import Path

from apic_baselines._agents.registry import aided_note
from apic_baselines._cli.options import add_seed, add_task, at_least


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_task(parser)
    parser.add_argument(
        "--agent",
        action="append",
        default=[],
        metavar="PATH",
        help="add a saved agent or module:factory; may be repeated. "
        "A Stable-Baselines3 file can run code when loaded: give only files that you trust",
    )
    parser.add_argument(
        "--steps", type=at_least(1), help="training steps for the learners and factories"
    )
    parser.add_argument(
        "--episodes", type=at_least(2), default=64, help="episodes for each policy (%(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, default="runs", help="the parent of the run's new folder (%(default)s)"
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run the comparison and print its table. Return the exit status: 1 if any policy failed."""
    from apic_baselines._apps.compare.run import compare
    from apic_baselines._apps.compare.table import format_comparison

    given = arguments.task, arguments.agent, arguments.out, arguments.seed, arguments.steps
    folder, results = compare(*given, arguments.episodes, progress=True)
    print(f"\n{format_comparison(results)}")
    if "ppo" in results["learning_curves"]:
        print(aided_note(["ppo"]))
    else:
        print("With the `rl` extra, the comparison also includes Stable-Baselines3's PPO.")
    *others, last = sorted(file.name for file in folder.iterdir())
    print(f"Wrote {', '.join(others)} and {last} in {folder}")
    return int(bool(results["failures"]))
