"""The policies that a dataset mixes: how many episodes each plays, and loading them."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from apic_baselines._agents.loading import agent_file, import_factory, is_factory, load_user_agent
from apic_baselines._apps.names import short_names
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._controllers.registry import make_policy, options_of
from apic_baselines._evaluation.episodes import play_trial_episode
from apic_gym import Task
from apic_gym._interface import Progress, checks


@dataclasses.dataclass(frozen=True)
class Component:
    """The episodes of a dataset that one policy plays with one level of action noise.

    Attributes:
        source: a controller's name, the path of a saved agent, or module:factory.
        label: the policy's name in the dataset's metadata.
        action_noise: the standard deviation of the noise on each entry of an action.
        episodes: the number of episodes.
    """

    source: str
    label: str
    action_noise: float
    episodes: int

    def __str__(self) -> str:
        noise = f" with action noise {self.action_noise:g}" if self.action_noise else ""
        return self.label + noise


def plan_mixture(
    sources: Sequence[str],
    action_noise: Sequence[float],
    weights: Sequence[float] | None,
    episodes: int,
) -> list[Component]:
    """Divide a dataset's episodes among the policies in `sources`, with one component for each.

    `action_noise` holds the standard deviation of the noise on the actions: one value for all
    sources, or one for each. The episodes are shared in proportion to `weights`, or equally if that
    is None. Raises ValueError if a source would get no episode.
    """
    count = len(sources)
    if len(action_noise) not in (1, count):
        raise ValueError(
            f"--action-noise has {len(action_noise)} values, but --policy has {count}: give one "
            "value, or one for each policy. To record a policy at several levels, repeat its name"
        )
    weights = [1.0] * count if weights is None else weights
    if len(weights) != count:
        raise ValueError(
            f"--weights must have one value for each policy, so {count}, but has {len(weights)}"
        )
    levels = [checks.number("--action-noise", each, "non-negative") for each in action_noise]
    counts = _apportion(episodes, [checks.number("--weights", w, "positive") for w in weights])
    labels = short_names(sources, reserved=POLICIES)
    components = [
        Component(source, labels[source] or source, level, share)
        for source, level, share in zip(
            sources, levels * (count // len(levels)), counts, strict=True
        )
    ]
    for component in components:
        if not component.episodes:
            raise ValueError(
                f"{component} would get none of the {episodes} episodes: raise --episodes, or its "
                "share in --weights"
            )
    return components


def load_policies(
    components: Sequence[Component], task: Task, seed: int, progress: bool
) -> dict[str, Any]:
    """Return the policy of each distinct source.

    A source is a built-in controller's name, a saved agent's path, or module:factory (a user's
    function that builds an agent). Sources that are quick to load come first, and a factory's agent
    plays a trial episode, so that mistakes are reported before the slow work of training or
    solving.
    """
    labels = {component.source: component.label for component in components}
    for source in labels:
        _check_exists(source)
    policies = {}
    for source in sorted(labels, key=_loading_order):
        with Progress(f"preparing {labels[source]}", progress, often_brief=True):
            if source in POLICIES:
                policies[source] = make_policy(source, task, seed=seed)
            else:
                policies[source] = load_user_agent(source, task, seed)
            if is_factory(source):  # Loading a file has already checked that its agent fits.
                play_trial_episode(policies[source], task, ())
    return policies


def _apportion(episodes: int, weights: Sequence[float]) -> list[int]:
    """Split the episodes in proportion to the weights, by the method of largest remainders.

    Ties go to the earlier weight: 10 episodes with the weights [1, 1, 1] give [4, 3, 3].
    """
    exact = [Fraction(str(weight)) for weight in weights]  # As typed, so that 0.1 is a tenth.
    quotas = [episodes * weight / sum(exact) for weight in exact]
    counts = [int(quota) for quota in quotas]
    by_remainder = sorted(range(len(quotas)), key=lambda i: counts[i] - quotas[i])
    for i in by_remainder[: episodes - sum(counts)]:
        counts[i] += 1
    return counts


def _check_exists(source: str) -> None:
    """Raise unless `source` is a controller, an importable factory or an agent's file."""
    if source in POLICIES:
        return
    if is_factory(source):
        import_factory(source)
        return
    try:
        agent_file(source)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"there is no controller or agent file {source}: give the path of a saved agent, "
            f"module:factory, or any of {', '.join(POLICIES)}"
        ) from None


def _loading_order(source: str) -> int:
    """Return a sort key that puts the sources that are quickest to load first.

    The order is saved agents, controllers that need no solver, factories (which may train), and
    controllers that run the solver. Only the last have an `effort` option.
    """
    if source in POLICIES:
        return 3 if "effort" in options_of(source) else 1
    return 2 if is_factory(source) else 0
