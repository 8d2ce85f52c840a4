"""`apic dataset`: record a controller's episodes as a Minari dataset."""

import argparse

from apic_baselines._cli.options import add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = "Minari keeps datasets in $MINARI_DATASETS_PATH, or else in ~/.minari/datasets."
    add_task(parser)
    parser.add_argument(
        "--policy", choices=POLICIES, default="apic", help="the controller to record (%(default)s)"
    )
    parser.add_argument(
        "--episodes", type=at_least(1), default=100, help="episodes to record (%(default)s)"
    )
    parser.add_argument("--id", help="the dataset's Minari id (apic-gym/TASK/POLICY-v0)")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Record the dataset, and say how to load it."""
    from apic_baselines._apps.dataset import default_id, write_dataset

    task, policy = arguments.task, arguments.policy
    name = default_id(task, policy) if arguments.id is None else arguments.id
    path = write_dataset(name, task, policy, arguments.episodes, arguments.seed, progress=True)
    print(f'Wrote {path}\nLoad it with minari.load_dataset("{name}")')
