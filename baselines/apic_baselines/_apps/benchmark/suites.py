"""The fixed benchmark suites, and the groups in which a leaderboard ranks agents.

A released suite must never change, or published scores would no longer be comparable.
"""

from collections.abc import Mapping
from typing import NamedTuple

from apic_baselines._agents.registry import LEARNERS
from apic_baselines._controllers.catalogue import POLICIES

GROUPS = "unaided", "aided", "model-based"
USER_GROUP = "yours"  # The group of every agent that is not built in.
BUDGETS = {"small": 2**19, "large": 2**24}
# Training runs in whole batches of episodes, so it may exceed its budget by this factor.
_BUDGET_TOLERANCE = 1.05


class Suite(NamedTuple):
    """A fixed set of tasks and budgets, with default seeds and agents.

    Attributes:
        tasks: maps the name of each preset to the difficulty that it was chosen to test.
        budgets: the training steps for each task and seed, by the budget's name.
        episodes: the number of evaluation episodes for each run.
        seeds: the number of seeds, unless the user gives another.
        agents: the agents to run, unless the user names others.
        uses_exact: whether costs are divided by the exact optimum where that is known. Otherwise
            they are always divided by the lower bound F.
        fewer_episodes: maps the slow built-in agents to the episodes that they play.
        published: the folder of the published runs that its tables include, if any. Such a suite
            may also be run on only some tasks or episodes, which its tables then say.
    """

    tasks: Mapping[str, str]
    budgets: Mapping[str, int]
    episodes: int
    seeds: int
    agents: tuple[str, ...]
    uses_exact: bool = False
    fewer_episodes: Mapping[str, int] = {}
    published: str | None = None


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
_V1_BUDGETS = {"small": 2**19}
_V2_TASKS = {
    "noisy-network": "the paper's interacting particles",
    "cluster-swap": "many coupled coordinates",
    "double-well": "a rare crossing",
    "brownian-swimmer": "noise without control",
    "three-turns": "discrete actions",
    "causeway": "a deceptive route",
    "one-field": "coordination",
    "random-landscapes": "generalisation",
}
_V2_SHORT = "noisy-network", "double-well", "three-turns", "one-field"
_V2 = Suite(
    _V2_TASKS,
    BUDGETS,
    episodes=1024,
    seeds=10,
    agents=("jax-ppo",),
    uses_exact=True,
    # These controllers simulate many paths for each decision.
    fewer_episodes=dict.fromkeys(("apic", "apic-paper", "mppi"), 32),
    published="v2",
)
SUITES = {
    "v1": Suite(
        _V1_TASKS, _V1_BUDGETS, 32, 3, (*_V1_LEARNERS, "zero", "lq", "pontryagin", "guide", "apic")
    ),
    # The short suite should run within ten minutes. On the last three tasks, learning the guide for
    # the controller `guide` would use those up.
    "v1-short": Suite(
        dict([*_V1_TASKS.items()][:5]), _V1_BUDGETS, 32, 1, ("stock-ppo", "lq", "guide")
    ),
    "v2": _V2,
    "v2-short": _V2._replace(tasks={name: _V2_TASKS[name] for name in _V2_SHORT}, seeds=3),
}


def is_over_budget(used: int | None, budget: int | None) -> bool:
    """Return whether a run has clearly exceeded its budget. Either number may be unknown."""
    return bool(used and budget and used > _BUDGET_TOLERANCE * budget)


def group_of(source: str) -> str:
    """Return an agent's leaderboard group, which says how much it may know about the task.

    "unaided" agents see only the env, "aided" ones also get features derived from the task, and
    "model-based" ones know its equations. A user's own agent is in the group "yours".
    """
    if source in LEARNERS:
        return LEARNERS[source].group
    return "model-based" if source in POLICIES else USER_GROUP
