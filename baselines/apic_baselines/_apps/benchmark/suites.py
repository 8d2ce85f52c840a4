"""The fixed benchmark suites, and the groups in which a leaderboard ranks agents.

A released suite must never change, or published scores would no longer be comparable.
"""

from collections.abc import Mapping
from typing import NamedTuple

from apic_baselines._agents.registry import LEARNERS
from apic_baselines._controllers.catalogue import POLICIES

GROUPS = "unaided", "aided", "model-based"
USER_GROUP = "yours"  # The group of every agent that is not built in.


class Suite(NamedTuple):
    """A fixed set of tasks and budgets, with default seeds and agents.

    Attributes:
        tasks: maps the name of each preset to the difficulty that it was chosen to test.
        steps: the training budget for each task and seed.
        episodes: the number of evaluation episodes for each run.
        seeds: the number of seeds, unless the user gives another.
        agents: the agents to run, unless the user names others.
        uses_exact: whether costs are divided by the exact optimum where that is known. Otherwise
            they are always divided by the lower bound F.
    """

    tasks: Mapping[str, str]
    steps: int
    episodes: int
    seeds: int
    agents: tuple[str, ...]
    uses_exact: bool = False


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
_V1_LEARNERS = "stock-ppo", "stock-sac", "stock-td3", "ppo"
SUITES = {
    "v1": Suite(
        _V1_TASKS, 2**19, 32, 3, (*_V1_LEARNERS, "zero", "lq", "pontryagin", "guide", "apic")
    ),
    # The short suite should run within ten minutes. On the last three tasks, learning the guide for
    # the controller `guide` would use those up.
    "v1-short": Suite(dict([*_V1_TASKS.items()][:5]), 2**19, 32, 1, ("stock-ppo", "lq", "guide")),
}


def group_of(source: str) -> str:
    """Return an agent's leaderboard group, which says how much it may know about the task.

    "unaided" agents see only the env, "aided" ones also get features derived from the task, and
    "model-based" ones know its equations. A user's own agent is in the group "yours".
    """
    if source in LEARNERS:
        return LEARNERS[source].group
    return "model-based" if source in POLICIES else USER_GROUP
