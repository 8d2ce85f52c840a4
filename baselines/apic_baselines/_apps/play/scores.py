"""Format the player's cost, the ghost's cost and the optimum as text."""

from apic_baselines._apps.play.game import Game, Phase
from apic_gym._interface import TaskInfo
from apic_gym._interface.drawing import GameWindow


def scores(game: Game) -> list[tuple[str, str]]:
    """Return a (label, formatted cost) pair for the player, the ghost and the optimum.

    The ghost is the built-in controller that plays the same start and noise as the player.
    """
    if game.optimum.is_bracket:
        optimum = "optimum (at least)"
    elif not game.optimum.reliable:
        optimum = "optimum (unreliable)"
    else:
        # With noise, the optimum is an expected cost, which a lucky round can beat. Without noise,
        # it is the lowest cost that the search found, and a lower one may exist.
        is_noisy = TaskInfo(game.task).has_noise
        optimum = "optimum (on average)" if is_noisy else "optimum (best found)"
    return [
        (
            "you" if game.phase is Phase.FINISHED else "you, so far",
            GameWindow.format_cost(game.totals["cost"]),
        ),
        (f"ghost ({game.ghost_name})", GameWindow.format_cost(game.ghost.costs[0])),
        (optimum, GameWindow.format_cost(game.optimum.value)),
    ]


def scoreboard(game: Game) -> list[tuple[str, str]]:
    """Return the rows of the window's scoreboard: the `scores`, and then the player's best cost."""
    best = "–" if game.best is None else GameWindow.format_cost(game.best)
    return [*scores(game), ("your best", best)]


def summary(game: Game) -> str:
    """Return a one-line summary of a round that has ended."""
    if game.phase is Phase.DIVERGED:
        return f"Seed {game.seed}: the simulation diverged. Push more gently, or use a smaller dt"
    return f"Seed {game.seed}: " + ", ".join(f"{label} {cost}" for label, cost in scores(game))
