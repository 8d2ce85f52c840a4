"""`apic tasks`: list the presets, or check, print and plot one task."""

import argparse
from pathlib import Path

from apic_baselines._cli.readings import load_and_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "task", nargs="?", metavar="NAME_OR_FILE", help="the task to check and print in full"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="OUT.png", help="also draw its landscape, start and target"
    )


def run(arguments: argparse.Namespace) -> None:
    """List the presets, or print one task as self-contained TOML."""
    from apic_gym import PRESETS, load_task
    from apic_gym._interface import Progress, task_files

    if arguments.plot is not None:
        _check_plot(arguments)
    if arguments.task is not None:
        task = load_and_report(arguments.task)
        if arguments.plot is not None:
            from apic_baselines._apps.plots import save_figure
            from apic_baselines._apps.protocol.plot import draw_task
            from apic_baselines._optimum.landscapes import one_landscape

            with Progress("drawing the task", often_brief=True):
                figure = draw_task(Path(arguments.task).stem, one_landscape(task))
                save_figure(figure, arguments.plot)
        print(task_files.to_toml(task), end="")
        return
    rows = [("preset", "Gymnasium id", "N", "d", "steps", "")]
    for name, env_id in PRESETS.items():
        task = load_task(name)
        remark = task_files.preset_summary(name)
        rows.append(
            (name, env_id, str(task.shape[0]), str(task.shape[1]), str(task.n_steps), remark)
        )
    for name, env_id, n, d, steps, remark in rows:
        print(f"{name:<17} {env_id:<19} {n:>4} {d:>2} {steps:>5}  {remark}".rstrip())


def _check_plot(arguments: argparse.Namespace) -> None:
    """Check that `--plot` comes with a task, and names a file in a supported format."""
    if arguments.task is None:
        raise ValueError("--plot draws one task: name a preset or a file")
    if arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg") or arguments.plot.is_dir():
        raise ValueError(f"--plot needs a file that ends in .png, .pdf or .svg: {arguments.plot}")
