"""`apic train`."""

import argparse
from pathlib import Path

from apic_baselines._agents.settings import ALGORITHMS
from apic_baselines._cli.options import add_seed, add_task, at_least


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "algorithm", nargs="?", choices=ALGORITHMS, default="ppo", help="what learns (%(default)s)"
    )
    add_task(parser)
    parser.add_argument("--steps", type=at_least(1), help="steps of training (the algorithm's own)")
    parser.add_argument(
        "--out", type=Path, default="runs", help="where the run gets its new folder (%(default)s)"
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Train, save the agent and its learning curve, and print its cost."""
    from apic_baselines._agents.training import learner, train
    from apic_baselines._apps.names import new_run_folder
    from apic_baselines._apps.plots import learning_curves, save_figure
    from apic_baselines._evaluation.intervals import mean
    from apic_baselines._evaluation.scores import evaluate
    from apic_baselines._optimum.time_step import check_time_step
    from apic_gym import load_task

    task, name = load_task(arguments.task), Path(arguments.task).stem
    algorithm = arguments.algorithm
    learner(algorithm)
    check_time_step(task)
    with new_run_folder(arguments.out, f"{name}-{algorithm}") as folder:
        agent = train(algorithm, task, arguments.seed, arguments.steps, progress=True)
        agent.save(path := folder / f"{algorithm}.npz")
    print(f"Saved {path}")
    figure = learning_curves(f"{algorithm} on {name}", {algorithm: [agent.curve]}, {})
    save_figure(figure, folder / "learning-curve.png")
    result = evaluate(agent, task, seed=arguments.seed, progress=True)
    print(f"Cost {mean(result.costs):.4g} (95%, {len(result.costs)} episodes)")
