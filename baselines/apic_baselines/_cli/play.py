"""`apic play`: steer the particles with the mouse and keyboard."""

import argparse

from apic_baselines._cli.options import EXPERT, add_seed, add_task, at_least
from apic_baselines._controllers.catalogue import POLICIES

_MAX_SECONDS = 24 * 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add_task(parser)
    parser.add_argument(
        "--ghost",
        choices=POLICIES,
        default=EXPERT,
        help="the controller to compete with (the expert: apic, or else optimal)",
    )
    parser.add_argument(
        "--seconds", type=at_least(1), default=8, help="how long a round lasts (%(default)s)"
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    """Open the game, and print the result of each round.

    The player competes with the "ghost", a built-in controller that gets the same start and noise.
    """
    from apic_baselines._apps.play.game import Game
    from apic_baselines._apps.play.loop import play
    from apic_baselines._apps.play.scores import summary
    from apic_baselines._controllers.registry import expert_name, make_policy
    from apic_baselines._optimum.api import scoring_optimum
    from apic_baselines._optimum.landscapes import one_landscape
    from apic_gym import load_task
    from apic_gym._interface import Progress, checks
    from apic_gym._interface.drawing import GameWindow

    checks.at_most("seconds", arguments.seconds, _MAX_SECONDS, "choose a round of less than a day")
    task = load_task(arguments.task)
    GameWindow.require_display(
        "play on a desktop, or save a video with `apic render --out FILE.gif`"
    )
    # If the landscape is random, fix one, so that the optimum shown is for the landscape played.
    task = one_landscape(task, arguments.seed)
    optimum = scoring_optimum(task, progress=True)
    name = expert_name(task) if arguments.ghost is EXPERT else arguments.ghost
    with Progress(f"preparing {name}", often_brief=True):
        game = Game(task, make_policy(name, task), name, optimum, arguments.seed)
    for _ in play(game, arguments.seconds):
        print(summary(game), flush=True)
