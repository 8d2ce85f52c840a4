"""`apic diagnose`: show when and where an agent loses cost against the optimum."""

import argparse
from pathlib import Path

from apic_baselines._cli.options import add_agent_options, add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES

FORMAT_VERSION = 1  # Of diagnosis.json.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "agent",
        metavar="AGENT",
        help=f"a saved agent, module:factory, or any of {', '.join(POLICIES)}. "
        "A Stable-Baselines3 file can run code when loaded: give only files that you trust",
    )
    add_task(parser)
    add_agent_options(parser)
    parser.add_argument(
        "--episodes", type=at_least(2), default=256, help="episodes to examine (%(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, default="runs", help="where the run gets its new folder (%(default)s)"
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print a summary of the diagnosis, and write its figure and its numbers."""
    from apic_baselines._agents.formats import library_versions, write_json
    from apic_baselines._agents.loading import import_object, load_user_agent
    from apic_baselines._apps.diagnosis.run import diagnose
    from apic_baselines._apps.names import new_run_folder, short_names
    from apic_baselines._apps.plots import save_figure
    from apic_baselines._controllers.registry import make_policy
    from apic_gym import load_task
    from apic_gym._interface import task_files

    task, source, seed = load_task(arguments.task), arguments.agent, arguments.seed
    wrappers = [import_object("wrapper", each) for each in arguments.wrapper]
    if source not in POLICIES:
        policy = load_user_agent(source, task, seed, wrapped=bool(wrappers))
    elif wrappers:
        raise ValueError("--wrapper is for saved agents and factories, and not for a controller")
    else:
        policy = make_policy(source, task, seed)
    label, name = short_names([source])[source], Path(arguments.task).stem
    with new_run_folder(arguments.out, f"diagnose-{name}") as folder:
        options = {"wrappers": wrappers, "action_repeat": arguments.action_repeat, "progress": True}
        report = diagnose(policy, task, arguments.episodes, seed, **options)
        print(report, flush=True)
        summary = {
            "format_version": FORMAT_VERSION,
            "agent": label,
            "seed": seed,
            "episodes": len(report.losses),
            **{key: getattr(report, key) for key in ("optimum", "against", "reliable")},
            **{key: getattr(report, key).tolist() for key in ("times", "lost", "stderr")},
            "versions": library_versions(),
            "task": task_files.to_data(task),
        }
        write_json(folder / "diagnosis.json", summary)
        figure = report.plot(f"{label} on {name}")
        for suffix in "png", "pdf":
            save_figure(figure, folder / f"diagnosis.{suffix}")
    print(f"Wrote diagnosis.png, diagnosis.pdf and diagnosis.json in {folder}")
