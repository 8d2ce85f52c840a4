"""`apic render`: show episodes of policies in a window, or save them as a video."""

import argparse
from pathlib import Path
from typing import Any

from apic_baselines._cli.options import add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "policies",
        nargs="*",
        type=_controller_name,
        metavar="POLICY",
        help=f"any of {', '.join(POLICIES)} (zero, lq and the expert, unless there is an --agent)",
    )
    parser.add_argument(
        "--agent",
        action="append",
        default=[],
        metavar="PATH",
        help="a saved agent or module:factory; may be repeated. Load only files that you trust",
    )
    add_task(parser)
    parser.add_argument(
        "--out", type=Path, help="an .mp4 or .gif file to save, instead of opening a window"
    )
    parser.add_argument("--size", type=at_least(1), help="the side of each panel, in pixels")
    parser.add_argument("--frames", type=at_least(1), help="the number of frames")
    parser.add_argument(
        "--theme",
        choices=("dark", "light"),
        default="dark",
        help="the colours; light suits a printed paper (%(default)s)",
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Play one episode with each policy, on the same noise, and show or save them."""
    from apic_baselines._agents.loading import load_user_agent
    from apic_baselines._apps.names import short_names
    from apic_baselines._controllers.registry import expert_name, make_policy
    from apic_baselines._evaluation.episodes import rollout
    from apic_baselines._optimum.time_step import check_time_step
    from apic_gym import load_task
    from apic_gym._interface import Progress, video

    task = load_task(arguments.task)
    seed = arguments.seed
    out = arguments.out
    size = arguments.size
    frames = arguments.frames
    if out is None:
        video.check_watching(size, frames)
    else:
        video.check_saving(out, size, frames)
    names = arguments.policies or ([] if arguments.agent else ["zero", "lq", expert_name(task)])
    labels = short_names(arguments.agent, names)
    with Progress("loading the agents", often_brief=True):
        agents = {source: load_user_agent(source, task, seed) for source in labels}
    check_time_step(task)

    rollouts: dict[str, Any] = {}
    for name in dict.fromkeys(names):
        with Progress(f"playing {name}"):
            rollouts[name] = rollout(make_policy(name, task, seed), task, seed=seed)
    for source, label in labels.items():
        label += " (agent)" if label in rollouts else ""
        with Progress(f"playing {label}"):
            rollouts[label] = rollout(agents[source], task, seed=seed)

    if out is None:
        video.watch(task, rollouts, size, frames, arguments.theme)
    else:
        path = video.save_video(
            out, task, rollouts, size=size, frames=frames, theme=arguments.theme, progress=True
        )
        print(f"Saved {path}")


def _controller_name(name: str) -> str:
    """Check that a command-line argument names a built-in controller, and return it."""
    # Before Python 3.12, argparse's `choices` rejects an empty list.
    if name not in POLICIES:
        raise argparse.ArgumentTypeError(
            f"{name!r} is not a controller: choose from {', '.join(POLICIES)}, or use --agent PATH"
        )
    return name
