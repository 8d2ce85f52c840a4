"""Calling a policy: with which arguments, and for how many episodes at once.

A policy may keep memory anywhere, so it plays one episode after another, as in a user's own loop.
Episodes run side by side only for a policy that is known to allow it.
"""

import enum
import functools
import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from apic_baselines._evaluation.purity import is_formula
from apic_baselines._evaluation.snapshots import Snapshot


class Takes(enum.Enum):
    """What a policy takes as its argument."""

    UNKNOWN = enum.auto()  # Its first call will show.
    ONE = enum.auto()
    BATCH = enum.auto()
    WHOLE_BATCH = enum.auto()  # It has a row of memory for each episode, and needs them all.


class NeedsWholeBatch(Exception):
    """The policy cannot play an episode alone. The attempt has been undone."""


class Actor:
    """A policy behind one interface, for one observation or for a batch.

    Attributes:
        takes: what the policy takes.
        seconds: how long each decision took in the first episode, if that was timed.
        rescale: what is applied to the policy's actions, if anything.
    """

    def __init__(
        self,
        policy: Any,
        action_shape: tuple[int, ...] | None,
        takes: Takes = Takes.UNKNOWN,
        is_stateless: bool = False,
        members: Sequence["Actor"] = (),
    ) -> None:
        """`members` are the actors that the policy calls, if it is a team."""
        self._policy, self._shape, self._members = policy, action_shape, members
        self._is_function = not callable(getattr(policy, "predict", None))
        self._function = policy if self._is_function else policy.predict
        self._keywords = _keywords(self._function, self._is_function)
        self._reset = _reset_method(policy)
        self._is_stateless, self._has_acted = is_stateless, is_stateless
        self._watched: Snapshot | None = None  # If this stays unchanged, the policy is stateless.
        self.takes = takes
        self.seconds: list[float] = []
        self.rescale: Callable[[np.ndarray], np.ndarray] | None = None

    def allows_batches(self) -> bool:
        """Whether the next episodes may run side by side. Ask only between episodes."""
        if self._watched is not None and self._watched.has_changed():
            self._watched = None
        is_stateless = self._is_stateless or self._watched is not None
        return is_stateless and all(member.allows_batches() for member in self._members)

    def needs_whole_batch(self) -> bool:
        """Whether the policy, or a member of its team, has proved unable to play one episode."""
        return any(actor.takes is Takes.WHOLE_BATCH for actor in (self, *self._members))

    def undo_memory(self) -> bool:
        """If a policy that seemed stateless has changed, put it back, and return true.

        A policy may write to its memory only on a rare event, which its first episode lacked.
        """
        undone = [member.undo_memory() for member in self._members]
        if self._watched is not None and self._watched.has_changed():
            self._watched.restore()
            self._watched = None
            return True
        return any(undone)

    def act(self, obs: Any, state: Any, is_start: bool) -> tuple[np.ndarray, Any]:
        """The action for one observation, and the state for the next call."""
        if is_start and self._reset:
            self._reset()
        if not self._has_acted:
            return self._first_act(obs, state, is_start)
        if self.takes is Takes.ONE:
            return self._call(obs, state, (is_start,))
        actions, state = self._call(_as_batch(obs), state, (is_start,))
        _check_rows(actions, 1)
        return actions[0], state

    def act_on_batch(self, obs: Any, state: Any, starts: np.ndarray) -> tuple[np.ndarray, Any]:
        """The actions for a batch. `starts` marks the rows that begin an episode."""
        if self.takes is Takes.UNKNOWN and self._is_function:
            self._first_act(obs[0], None, True)  # A user's own loop has given a batch to a team.
        if self._reset and starts.all():
            self._reset()
        if self.takes is Takes.ONE:
            rows = obs, state or [None] * len(obs), starts[:, None]
            actions, states = zip(*map(self._call, *rows), strict=True)
            return np.array(actions), states
        batch, state = self._call(obs, state, starts)
        _check_rows(batch, len(starts))
        return batch, state

    def _first_act(self, obs: Any, state: Any, is_start: bool) -> tuple[np.ndarray, Any]:
        """Make the first decision, and learn from it how to call the policy.

        One observation is tried first, because a policy for one observation can be wrong on a batch
        without failing. If that works, there has been no extra call. Otherwise the call is undone.
        """
        before = Snapshot(self._function, self._policy)
        if self.takes is Takes.BATCH:
            result = self._first_batch(obs, state, is_start, before)
        else:
            try:
                result = self._call(obs, state, (is_start,))
                self.takes = Takes.ONE
                if not before.is_complete and result[0].shape == (1, *(self._shape or ())):
                    # The policy has made a batch of its argument, and its call cannot be undone.
                    self.takes, result = Takes.BATCH, (result[0][0], result[1])
                self._check_shape(result[0].shape)
            except Exception as error:  # A policy for batches can fail on one in any way.
                before.restore()
                try:
                    result = self._first_batch(obs, state, is_start, before)
                except NeedsWholeBatch:
                    raise
                except Exception as other:
                    error.add_note(f"Given a batch of one observation, it raised {other!r}.")
                    raise error from None
        # A snapshot misses memory in a library's globals, so it is relied on only for a formula,
        # and for a policy that is written for batches.
        is_batched = self.takes is Takes.BATCH and before.is_complete
        may_be_stateless = is_batched or is_formula(self._function)
        if may_be_stateless and not self._reset and not before.has_changed():
            self._watched = before
        self._has_acted = True
        return result

    def _first_batch(
        self, obs: Any, state: Any, is_start: bool, before: Snapshot
    ) -> tuple[np.ndarray, Any]:
        actions, state = self._call(_as_batch(obs), state, (is_start,))
        self._check_shape(actions.shape[1:])
        if actions.ndim and len(actions) > 1:
            before.restore()
            self.takes, self._has_acted = Takes.WHOLE_BATCH, True
            raise NeedsWholeBatch
        _check_rows(actions, 1)
        self.takes = Takes.BATCH
        return actions[0], state

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._shape:
            raise ValueError(
                f"the policy must return an action of shape {self._shape}, but for one "
                f"observation it returns shape {shape}"
            )

    def _call(self, obs: Any, state: Any, starts: Any) -> tuple[np.ndarray, Any]:
        if self._keywords:
            offered = {"state": state, "episode_start": np.array(starts), "deterministic": True}
            result = self._function(obs, **{key: offered[key] for key in self._keywords})
        else:
            result = self._function(obs)
        # A tuple is an action and a state, unless it holds the coordinates of an action.
        is_pair = isinstance(result, tuple) and not all(map(np.isscalar, result))
        action, state = result if is_pair else (result, None)
        action = np.asarray(action)
        return self.rescale(action) if self.rescale else action, state


def decision_time(actor: Actor, observations: np.ndarray) -> float:
    """The median seconds for one decision, along an episode with these `observations`.

    Episodes that were played alone have been timed, so a policy with memory gets no extra call.
    """
    seconds = list(actor.seconds)
    if not seconds:
        for i in np.linspace(0, len(observations) - 1, 7).astype(int):
            begin = time.perf_counter()
            actor.act_on_batch(observations[i, None].copy(), None, np.ones(1, bool))
            seconds.append(time.perf_counter() - begin)
    return float(np.median(seconds))


def _keywords(function: Callable[..., Any], is_function: bool) -> list[str]:
    """Which keywords of Stable-Baselines3's `predict` to pass to `function`."""
    names = ["state", "episode_start", "deterministic"]
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Some compiled functions have no signature.
        return []
    if not is_function and any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return names
    # The first parameter is the observation, even if it is named `state`.
    taken = [name for name in list(parameters)[1:] if name in names]
    if isinstance(function, functools.partial):
        taken = [name for name in taken if name not in function.keywords]
    default = parameters["state"].default if "state" in taken else None
    if default is not None and default is not inspect.Parameter.empty:
        taken.remove("state")  # A default such as `state={}` is the policy's own memory.
    return taken


def _reset_method(policy: Any) -> Callable[[], Any] | None:
    """The policy's `reset`, or that of the object whose method it is, if it needs no argument."""
    reset: Any = getattr(policy.__self__ if inspect.ismethod(policy) else policy, "reset", None)
    try:
        inspect.signature(reset).bind()
    except (TypeError, ValueError):
        return None
    return reset


def _as_batch(obs: Any) -> Any:
    return jax.tree.map(lambda entry: np.asarray(entry)[None], obs)


def _check_rows(actions: np.ndarray, count: int) -> None:
    if actions.shape[:1] != (count,):
        raise ValueError(
            f"the policy returned actions of shape {actions.shape} for a batch of {count} "
            "observations: it must return one action for each row"
        )
