"""The player's cost beside the others, in words."""

from apic_baselines._apps.play.game import Game, Phase
from apic_gym._interface.drawing import style


def scores(game: Game) -> list[tuple[str, str]]:
    """A label and a cost for the player, the ghost and the optimum."""
    if not game.optimum.reliable:
        optimum = "optimum (unreliable)"
    else:  # It is a mean, so one lucky round can beat it. Without noise, it is no proof.
        optimum = "optimum (on average)" if game.task.diffusion else "optimum (best found)"
    return [
        (
            "you" if game.phase is Phase.FINISHED else "you, so far",
            style.brief(game.totals["cost"]),
        ),
        (f"ghost ({game.ghost_name})", style.brief(game.ghost.costs[0])),
        (optimum, style.brief(game.optimum.value)),
    ]


def summary(game: Game) -> str:
    """One line about a round that has ended."""
    if game.phase is Phase.DIVERGED:
        return f"Seed {game.seed}: the simulation diverged. Push more gently, or use a smaller dt"
    return f"Seed {game.seed}: " + ", ".join(f"{label} {cost}" for label, cost in scores(game))
