"""The fixed benchmark suites, and the groups in which a leaderboard ranks agents.

A released suite must never change, or published scores would no longer be comparable.
"""

from collections.abc import Mapping
from typing import NamedTuple

from apic_baselines._agents.settings import ALGORITHMS, STOCK
from apic_baselines._controllers.catalogue import POLICIES

GROUPS = {"unaided": tuple(STOCK), "aided": ALGORITHMS, "model-based": POLICIES}
USER_GROUP = "yours"  # The group of every agent that is not built in.


class Suite(NamedTuple):
    """A fixed set of tasks and budgets, with default seeds and agents.

    Attributes:
        tasks: maps the name of each preset to the difficulty that it was chosen to test.
        steps: the training budget for each task and seed.
        episodes: the number of evaluation episodes for each run.
        seeds: the number of seeds, unless the user gives another.
        agents: the agents to run, unless the user names others.
    """

    tasks: Mapping[str, str]
    steps: int
    episodes: int
    seeds: int
    agents: tuple[str, ...]


_V1_TASKS = {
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
    "v1": Suite(
        _V1_TASKS, 2**19, 32, 3, (*STOCK, "ppo", "zero", "lq", "pontryagin", "guide", "apic")
    ),
    # The short suite should run within ten minutes, which computing the optima of the last three
    # tasks would use up.
    "v1-short": Suite(dict([*_V1_TASKS.items()][:5]), 2**19, 32, 1, ("stock-ppo", "lq", "guide")),
}


def group_of(source: str) -> str:
    """Return an agent's leaderboard group, which says how much it may know about the task.

    "unaided" agents see only the env, "aided" ones also get features derived from the task, and
    "model-based" ones know its equations. A user's own agent is in the group "yours".
    """
    return next((group for group, members in GROUPS.items() if source in members), USER_GROUP)
