"""`apic train`: train one of the built-in learners and save it."""

import argparse
import contextlib
import sys
from pathlib import Path

from apic_baselines._agents.registry import ALGORITHMS, LEARNERS
from apic_baselines._cli.options import add_seed, add_task, assignment, at_least


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "algorithm",
        nargs="?",
        choices=ALGORITHMS,
        default="ppo",
        help="the learning algorithm (%(default)s)",
    )
    add_task(parser)
    parser.add_argument(
        "--steps", type=at_least(1), help="training steps (by default, the algorithm's own budget)"
    )
    parser.add_argument(
        "--out", type=Path, default="runs", help="the parent of the run's new folder (%(default)s)"
    )
    parser.add_argument(
        "--set",
        type=assignment,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="hyperparameters of jax-ppo or jax-td3, in place of their defaults",
    )
    parser.add_argument(
        "--resume",
        type=Path,
        metavar="FOLDER",
        help="continue the interrupted run of jax-ppo or jax-td3 in this folder. "
        "The other options must be those of that run",
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Train, save the agent and its learning curve, and print its cost."""
    from apic_baselines._agents.training import train
    from apic_baselines._apps.names import new_run_folder
    from apic_baselines._apps.plots import draw_learning_curves, save_figure
    from apic_baselines._evaluation.intervals import mean
    from apic_baselines._evaluation.scores import evaluate
    from apic_baselines._optimum.time_step import check_time_step
    from apic_gym import load_task
    from apic_gym._interface import cleanup

    task = load_task(arguments.task)
    name = Path(arguments.task).stem
    algorithm = arguments.algorithm
    learner = LEARNERS[algorithm]
    learner.builder()  # Fail early if an optional dependency is missing.
    if arguments.resume and not arguments.resume.is_dir():
        raise FileNotFoundError(
            f"there is no folder {arguments.resume}: give that of an earlier run"
        )
    check_time_step(task)
    with contextlib.ExitStack() as stack:
        new_folder = new_run_folder(arguments.out, f"{name}-{algorithm}")
        folder = arguments.resume or stack.enter_context(new_folder)
        if learner.is_resumable:
            hint = f"To continue, repeat the command with --resume {folder}"
            stack.enter_context(
                cleanup.on_interrupt(lambda: any(folder.iterdir()) and print(hint, file=sys.stderr))
            )
        has_logs = learner.is_resumable or arguments.resume
        options = dict(arguments.set) | ({"folder": folder} if has_logs else {})
        agent = train(algorithm, task, arguments.seed, arguments.steps, True, **options)
        path = folder / f"{algorithm}.npz"
        agent.save(path)
    print(f"Saved {path}")
    figure = draw_learning_curves(f"{algorithm} on {name}", {algorithm: [agent.curve]}, {})
    save_figure(figure, folder / "learning-curve.png")
    result = evaluate(agent, task, seed=arguments.seed, progress=True)
    print(f"Cost {mean(result.costs):.4g} (95%, {len(result.costs)} episodes)")
