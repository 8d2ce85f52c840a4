"""`apic evaluate`: score saved agents and controllers against the optimum."""

import argparse

from apic_baselines._cli.options import add_agent_options, add_effort, add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "policies",
        nargs="*",
        metavar="POLICY",
        help=f"a saved agent, module:factory, or any of {', '.join(POLICIES)}. "
        "A Stable-Baselines3 file can run code when loaded: give only files that you trust",
    )
    parser.add_argument(
        "--agent", action="append", default=[], metavar="PATH", help="one more agent, as in compare"
    )
    add_agent_options(parser)
    add_task(parser)
    parser.add_argument(
        "--episodes", type=at_least(2), default=100, help="episodes for each policy (%(default)s)"
    )
    add_seed(parser)
    add_effort(parser)


def run(arguments: argparse.Namespace) -> int:
    """Score the policies and print their table.

    Returns the exit status, which is 1 if any policy failed or none could be scored.
    """
    from apic_baselines._agents.loading import import_object
    from apic_baselines._apps.compare.scoring import controller_entries, load_user_agents, score_all
    from apic_baselines._apps.compare.table import format_comparison
    from apic_baselines._budgets import check_scoring_budget, checked_effort
    from apic_baselines._optimum.api import scoring_optimum
    from apic_gym import load_task

    names = [name for name in arguments.policies if name in POLICIES]
    agents = [name for name in arguments.policies if name not in POLICIES] + arguments.agent
    if not names and not agents:
        raise ValueError("there is nothing to score: name a saved agent or a controller")
    if arguments.action_repeat and not agents:
        raise ValueError("--action-repeat is for saved agents and factories, and none is named")
    task = load_task(arguments.task)
    seed = arguments.seed
    check_scoring_budget(task, arguments.episodes)
    checked_effort(arguments.effort)
    wrappers = [import_object("wrapper", source) for source in arguments.wrapper]
    repeat = arguments.action_repeat
    entries = load_user_agents(agents, task, seed, names, wrappers, action_repeat=repeat)
    entries |= controller_entries(names, task, seed, arguments.effort)
    optimum = scoring_optimum(task, progress=True, effort=arguments.effort)
    results, _ = score_all(entries, task, optimum, arguments.episodes, seed, progress=True)
    if results["policies"] or results["failures"]:  # A policy that declined has said why.
        print(f"\n{format_comparison(results)}")
    return int(bool(results["failures"]) or not results["policies"])
