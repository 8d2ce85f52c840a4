"""The fixed suites, and the groups of a leaderboard. A released suite never changes."""

from collections.abc import Mapping
from typing import NamedTuple

from apic_baselines._agents.settings import ALGORITHMS, STOCK
from apic_baselines._controllers.catalogue import POLICIES

GROUPS = {"unaided": tuple(STOCK), "aided": ALGORITHMS, "model-based": POLICIES}
USERS = "yours"  # The group of any other agent.


class Suite(NamedTuple):
    """What a suite fixes, and what it runs unless the user chooses.

    Attributes:
        tasks: each preset, and the difficulty that it was chosen for.
        steps: the budget of training, on each task and for each seed.
        episodes: that score a run.
    """

    tasks: Mapping[str, str]
    steps: int
    episodes: int
    seeds: int
    agents: tuple[str, ...]


_V1 = {
    "double-well": "exploration over a barrier",
    "hills-valleys": "choice of route",
    "moving-barrier": "timing",
    "towing": "indirect control",
    "random-landscapes": "generalisation",
    "kink-chain": "coordination",
    "rugged-network": "a route for a network",
    "cluster-swap": "dimension",
}
SUITES = {
    "v1": Suite(_V1, 2**19, 32, 3, (*STOCK, "ppo", "zero", "lq", "pontryagin", "guide", "apic")),
    # The other three tasks' optima alone would take its ten minutes.
    "v1-short": Suite(dict([*_V1.items()][:5]), 2**19, 32, 1, ("stock-ppo", "lq", "guide")),
}


def group_of(source: str) -> str:
    """What an agent may know: only the env, also features from the task, or its equations."""
    return next((group for group, members in GROUPS.items() if source in members), USERS)
