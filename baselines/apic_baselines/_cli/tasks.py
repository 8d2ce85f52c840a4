"""`apic tasks`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "task", nargs="?", metavar="NAME_OR_FILE", help="the task to check and print in full"
    )


def run(arguments: argparse.Namespace) -> None:
    """List the presets, or print one task as a file that needs no other."""
    from apic_gym import PRESETS, load_task
    from apic_gym._interface.support import preset_summary, to_toml

    if arguments.task is not None:
        print(to_toml(load_task(arguments.task)), end="")
        return
    rows = [("preset", "Gymnasium id", "N", "d", "steps", "")]
    for name, env_id in PRESETS.items():
        task = load_task(name)
        remark = preset_summary(name)
        rows.append(
            (name, env_id, str(task.shape[0]), str(task.shape[1]), str(task.n_steps), remark)
        )
    for name, env_id, n, d, steps, remark in rows:
        print(f"{name:<14} {env_id:<18} {n:>4} {d:>2} {steps:>5}  {remark}".rstrip())
