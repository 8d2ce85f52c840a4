"""`apic dataset`: record the episodes of one or several policies as a Minari dataset."""

import argparse

from apic_baselines._cli.options import EXPERT, add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = "Minari keeps datasets in $MINARI_DATASETS_PATH, or else in ~/.minari/datasets."
    add_task(parser)
    parser.add_argument(
        "--policy",
        nargs="+",
        default=EXPERT,
        help=f"one or more of: a saved agent, module:factory, {', '.join(POLICIES)} "
        "(the expert: apic, or else optimal). "
        "A Stable-Baselines3 file can run code when loaded: give only files that you trust",
    )
    parser.add_argument(
        "--action-noise",
        nargs="+",
        type=float,
        default=[0.0],
        metavar="SIGMA",
        help="the standard deviation of Gaussian noise on the actions, which lie in [-1, 1], "
        "or the chance of a random discrete action: "
        "one value, or one for each policy (0)",
    )
    parser.add_argument(
        "--weights",
        nargs="+",
        type=float,
        metavar="WEIGHT",
        help="each policy's share of the episodes, in any unit (equal shares)",
    )
    parser.add_argument(
        "--episodes", type=at_least(1), default=100, help="episodes in all (%(default)s)"
    )
    parser.add_argument("--id", help="the dataset's Minari id (apic-gym/TASK/POLICY-v0)")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Record the dataset, and say how to load it."""
    from apic_baselines._apps.dataset.mixture import plan_mixture
    from apic_baselines._apps.dataset.writing import default_id, write_dataset
    from apic_baselines._controllers.registry import expert_name
    from apic_gym import load_task

    task = arguments.task
    sources = [expert_name(load_task(task))] if arguments.policy is EXPERT else arguments.policy
    mixture = plan_mixture(sources, arguments.action_noise, arguments.weights, arguments.episodes)
    name = default_id(task, mixture) if arguments.id is None else arguments.id
    path = write_dataset(name, task, mixture, arguments.seed, progress=True)
    print(f'Wrote {path}\nLoad it with minari.load_dataset("{name}")')
