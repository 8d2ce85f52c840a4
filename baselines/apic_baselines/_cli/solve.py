"""`apic solve`."""

import argparse
from pathlib import Path

from apic_baselines._cli.options import add_effort, add_seed, at_least

_MOST_NUMBERS = 50_000_000  # A CSV file of about 1 GB.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("task", metavar="TASK", help="a preset or a TOML file")
    parser.add_argument(
        "--episodes",
        type=at_least(1),
        default=1,
        help="episodes to write; the plot shows their mean (%(default)s)",
    )
    parser.add_argument(
        "--out", type=Path, default="runs", help="where the run gets its new folder (%(default)s)"
    )
    add_seed(parser)
    add_effort(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the optimum, then play the expert and save what it did."""
    from apic_baselines._apps.names import new_run_folder
    from apic_baselines._apps.protocol.playing import play_expert
    from apic_baselines._apps.protocol.saving import save_protocol
    from apic_baselines._evaluation.intervals import mean
    from apic_baselines._optimum.api import optimal_cost
    from apic_gym import load_task

    task, seed, episodes = load_task(arguments.task), arguments.seed, arguments.episodes
    size = episodes * task.n_steps * task.shape[0] * task.shape[1]
    if size > _MOST_NUMBERS:
        raise ValueError(
            f"{size:,} positions to write, over the limit of {_MOST_NUMBERS:,}: "
            "use fewer episodes or steps"
        )
    name = Path(arguments.task).stem
    with new_run_folder(arguments.out, f"solve-{name}") as folder:
        optimum = optimal_cost(task, effort=arguments.effort)
        print(f"Optimum: {optimum}", flush=True)
        played, optimum = play_expert(task, episodes, seed, optimum, arguments.effort)
        print(f"Expert:  cost {mean(played.costs):.5g}, work {mean(played.work):.5g}", end="")
        print(f", over {episodes} episodes (95%)" if episodes > 1 else ", in one episode")
        if episodes == 1 and task.diffusion:
            print("The optimum bounds the mean over the noise: see that with --episodes 64.")
        save_protocol(folder, name, task, seed, optimum, played)
    print(f"Wrote protocol.csv, protocol.png and solution.json in {folder}")
