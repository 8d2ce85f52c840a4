"""The registry of built-in learners. It imports no learner, so that commands can parse quickly."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple


class Learner(NamedTuple):
    """What the commands and the benchmark need to know about a learner.

    Attributes:
        module: the module in `learners/` whose `learn` function trains an agent.
        group: its leaderboard group. An "unaided" learner sees only the env. An "aided" one also
            uses knowledge of the task.
        steps, episodes: its default budget, in steps of the simulator or else in whole episodes.
        extra: the optional dependencies that it needs, as the name of an extra of this package.
        is_benchmark_only: whether only the benchmark trains it, and only when it is named. That
            holds for the unmodified algorithms of other libraries.
        keeps_budget: whether it keeps its default budget in a suite.
        stores_steps: whether it keeps every step of its budget in memory.
        is_shaped: whether it uses features and reward shaping from the task. Its scores then carry
            a note that says so.
        is_configurable: whether it takes hyperparameters.
        is_resumable: whether it takes a folder for its logs and checkpoints.
        needs: the actions that it can learn: "any", only "continuous" ones, or only a "force" on
            each driven coordinate, for which its aids are made.
        stand_in: the learner that trains in its place on other actions, if any.
    """

    module: str
    group: Literal["unaided", "aided"]
    steps: int = 0
    episodes: int = 0
    extra: str | None = None
    is_benchmark_only: bool = False
    keeps_budget: bool = False
    stores_steps: bool = False
    is_shaped: bool = False
    is_configurable: bool = False
    is_resumable: bool = False
    needs: Literal["any", "continuous", "force"] = "any"
    stand_in: str | None = None

    def default_steps(self, episode_length: int) -> int:
        """Return the default budget in steps of the simulator."""
        return self.steps or self.episodes * episode_length

    @property
    def is_installed(self) -> bool:
        """Whether the optional dependencies that it needs can be found."""
        return not self.extra or importlib.util.find_spec(_PACKAGES[self.extra]) is not None

    def builder(self) -> Callable[..., Any]:
        """Import the learner's `learn` function, or raise an error that names the missing extra."""
        if self.extra:
            from apic_gym._interface import checks

            checks.import_optional(_PACKAGES[self.extra], self.extra)
        return importlib.import_module(f"{__package__}.learners.{self.module}").learn


_PACKAGES = {"rl": "stable_baselines3", "sbx": "sbx"}  # A package that each extra installs.
_STOCK: dict[str, Any] = {"steps": 2**19, "extra": "rl", "is_benchmark_only": True}
_TUNED: dict[str, Any] = _STOCK | {"is_configurable": True}
_SHAPED: dict[str, Any] = {"extra": "rl", "is_shaped": True, "needs": "force"}
_COMPILED: dict[str, Any] = {"is_configurable": True, "is_resumable": True}

LEARNERS = {
    "ppo": Learner("ppo", "aided", episodes=8192, stand_in="tuned-ppo", **_SHAPED),
    "sac": Learner("sac", "aided", episodes=2048, stand_in="tuned-sac", **_SHAPED),
    "td3": Learner("td3", "aided", episodes=2048, stand_in="tuned-td3", **_SHAPED),
    # Behaviour cloning queries the expert at every step, which would take days at a suite's budget.
    "bc": Learner("bc", "aided", steps=4800, keeps_budget=True, stores_steps=True, needs="force"),
    "diffsim": Learner("diffsim", "aided", episodes=6400, needs="force"),
    "jax-ppo": Learner("jax_ppo", "unaided", steps=2**21, **_COMPILED),
    "jax-td3": Learner("jax_td3", "unaided", steps=2**19, **_COMPILED),
    "stock-ppo": Learner("stock_ppo", "unaided", **_STOCK),
    "stock-sac": Learner("stock_sac", "unaided", needs="continuous", **_STOCK),
    "stock-td3": Learner("stock_td3", "unaided", needs="continuous", **_STOCK),
    "tuned-ppo": Learner("tuned_ppo", "unaided", **_TUNED),
    "tuned-sac": Learner("tuned_sac", "unaided", needs="continuous", **_TUNED),
    "tuned-td3": Learner("tuned_td3", "unaided", needs="continuous", **_TUNED),
    "sbx-crossq": Learner("sbx_crossq", "unaided", needs="continuous", **_TUNED)._replace(
        extra="sbx"
    ),
}
ALGORITHMS = tuple(name for name, each in LEARNERS.items() if not each.is_benchmark_only)
"""The names that `train` takes."""


def aided_note(algorithms: Sequence[str]) -> str:
    """Return the note, printed with their scores, that these learners use knowledge of the task."""
    return (
        f"Aided by features and reward shaping from the task: {', '.join(algorithms)}. "
        "For unaided learners, which see only the env, see docs/leaderboard.md."
    )
