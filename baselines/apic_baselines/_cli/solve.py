"""`apic solve`: print a task's optimal cost, and save episodes of near-optimal control."""

import argparse
from pathlib import Path

from apic_baselines._cli.options import add_effort, add_seed, at_least
from apic_baselines._cli.readings import load_and_report

_MOST_NUMBERS = 50_000_000  # A CSV file of about 1 GB.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("task", metavar="TASK", help="a preset or a TOML file")
    parser.add_argument(
        "--episodes",
        type=at_least(1),
        default=1,
        help="episodes to write; the plot shows a typical one in bold (%(default)s)",
    )
    parser.add_argument(
        "--out", type=Path, default="runs", help="where the run gets its new folder (%(default)s)"
    )
    parser.add_argument(
        "--no-feedback",
        action="store_true",
        help="find the best open-loop protocol, as `feedback = false` in the task does",
    )
    parser.add_argument(
        "--no-dt-check", action="store_true", help="do not solve again with dt halved"
    )
    parser.add_argument(
        "--verbose",
        action="store_true",
        help="also print the methods that were tried, and the evidence for the optimum",
    )
    add_seed(parser)
    add_effort(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the optimal cost, run the expert (the near-optimal controller) and save its paths.

    The saved positions and controls over time are called the protocol. If the file of a matched
    task does not set `max_control`, the expert runs without a limit, and the task is saved with one
    large enough to replay its controls.
    """
    from apic_baselines._apps.names import new_run_folder
    from apic_baselines._apps.protocol import expert, feedback, physics, report, schedule
    from apic_baselines._apps.protocol.saving import save_feedback, save_protocol
    from apic_baselines._budgets import checked_effort
    from apic_baselines._optimum.api import optimal_cost
    from apic_baselines._optimum.diagnostics import describe
    from apic_gym._interface import Progress, TaskInfo, checks, cleanup, task_files

    task = load_and_report(arguments.task)
    task = task.replace(feedback=False) if arguments.no_feedback else task
    if TaskInfo(task).has_random_landscapes:
        raise ValueError(
            "each episode of this task has another landscape, so no one protocol suits it: "
            "use `apic evaluate`, or choose a landscape with apic_gym.fixed_landscape"
        )
    seed, episodes, effort = arguments.seed, arguments.episodes, checked_effort(arguments.effort)
    size = episodes * task.n_steps * task.shape[0] * task.shape[1]
    remedy = "protocol.csv would take over 1 GB, so use fewer episodes or steps"
    checks.at_most("positions to write", size, _MOST_NUMBERS, remedy)
    has_no_limit = TaskInfo(task).is_matched and task_files.file_omits(
        arguments.task, "max_control"
    )
    to_play = expert.without_control_limit(task) if has_no_limit else task
    name = Path(arguments.task).stem
    with new_run_folder(arguments.out, f"solve-{name}") as folder:
        optimum = optimal_cost(to_play, effort=effort)
        print(f"Optimum: {optimum}", flush=True)
        if arguments.verbose:
            print(*(f"  {line}" for line in describe(optimum.diagnostics)), sep="\n", flush=True)
        open_loop = None
        if TaskInfo(task).potential_control or not task.feedback:
            open_loop = schedule.find_open_loop(to_play, effort)
            print(*report.open_loop_lines(task, open_loop), sep="\n", flush=True)
        played, optimum = expert.play_expert(to_play, episodes, seed, optimum, effort)
        statistics = physics.estimate_statistics(to_play, seed, effort)
        lines = report.expert_lines(task, played) + report.statistics_lines(task, statistics)
        print(*lines, sep="\n", flush=True)
        to_save = expert.with_sufficient_control_limit(task, played) if has_no_limit else task
        with Progress("writing the files", often_brief=True):
            found = optimum, played, statistics, open_loop
            written = save_protocol(folder, name, to_play, to_save, seed, *found)
    # The slow steps come last. The files are announced even if those are interrupted.
    with cleanup.always(lambda: print(f"Wrote {', '.join(written)} and solution.json in {folder}")):
        if task.feedback and feedback.has_feedback_law(task, optimum.exact is not None):
            with Progress("the feedback law", often_brief=True):
                law = feedback.FeedbackLaw(to_play, seed, effort)
                written += save_feedback(folder, name, law, optimum, played)
        if not arguments.no_dt_check:
            with Progress("solving again with dt halved"):
                line = report.dt_check_line(task, optimum, effort)
            print(line)
