"""Calling a user's policy with the arguments that it accepts, on one observation or a batch.

A policy may keep memory anywhere, so by default episodes run one after another, as in a user's own
loop. They run in parallel only if the policy is known to allow it.
"""

import enum
import functools
import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from apic_baselines._evaluation.purity import looks_pure
from apic_baselines._evaluation.snapshots import Snapshot


class InputKind(enum.Enum):
    """Whether a policy accepts a single observation or a batch of them."""

    UNKNOWN = enum.auto()  # The first call will determine it.
    ONE = enum.auto()
    BATCH = enum.auto()
    WHOLE_BATCH = enum.auto()  # It keeps memory per episode, so needs all episodes in each call.


class NeedsWholeBatch(Exception):
    """Raised if a policy cannot play a single episode. The failed call has been undone."""


class Actor:
    """A uniform interface to any policy, for one observation or for a batch.

    The actor also watches whether the policy keeps memory between calls, which decides whether
    episodes may run in parallel.

    Attributes:
        input_kind: whether the policy accepts single observations or batches.
        decision_times: the seconds that each decision took in the first episode, if it was timed.
        rescale: a function that is applied to the policy's actions, or None.
        action_repeat: the number of simulator steps for which each action is held.
    """

    def __init__(
        self,
        policy: Any,
        action_shape: tuple[int, ...] | None,
        input_kind: InputKind = InputKind.UNKNOWN,
        is_stateless: bool = False,
        members: Sequence["Actor"] = (),
    ) -> None:
        """If the policy is a team of one policy for each particle, `members` are their actors."""
        self._policy = policy
        self._action_shape = action_shape
        self._members = members
        self._is_function = not callable(getattr(policy, "predict", None))
        self._function = policy if self._is_function else policy.predict
        self._keywords = _accepted_keywords(self._function, self._is_function)
        self._reset = _reset_method(policy)
        self._is_stateless = is_stateless
        self._has_acted = is_stateless  # A policy known to be stateless needs no probing call.
        # The policy is treated as stateless for as long as it still matches this snapshot.
        self._snapshot: Snapshot | None = None
        self.input_kind = input_kind
        self.decision_times: list[float] = []
        self.rescale: Callable[[np.ndarray], np.ndarray] | None = None
        self.action_repeat = 1

    def allows_batches(self) -> bool:
        """Return whether the next episodes may run in parallel. Call this only between episodes."""
        if self._snapshot is not None and self._snapshot.has_changed():
            self._snapshot = None
        is_stateless = self._is_stateless or self._snapshot is not None
        return is_stateless and all(member.allows_batches() for member in self._members)

    def needs_whole_batch(self) -> bool:
        """Return whether the policy, or a member of its team, cannot play a single episode."""
        return any(actor.input_kind is InputKind.WHOLE_BATCH for actor in (self, *self._members))

    def restore_if_changed(self) -> bool:
        """Restore a policy that seemed stateless but has changed, and return whether it had.

        A policy may write to its memory only on a rare event that did not occur in its first
        episode. The caller must then discard the episodes that it has just played in parallel.
        """
        restored = [member.restore_if_changed() for member in self._members]
        if self._snapshot is not None and self._snapshot.has_changed():
            self._snapshot.restore()
            self._snapshot = None
            return True
        return any(restored)

    def act(self, obs: Any, state: Any, is_start: bool) -> tuple[np.ndarray, Any]:
        """Return the action for one observation, and the recurrent state for the next call."""
        if is_start and self._reset:
            self._reset()
        if not self._has_acted:
            return self._first_act(obs, state, is_start)
        if self.input_kind is InputKind.ONE:
            return self._call(obs, state, (is_start,))
        actions, state = self._call(_as_batch(obs), state, (is_start,))
        _check_rows(actions, 1)
        return actions[0], state

    def act_on_batch(self, obs: Any, state: Any, starts: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the actions for a batch, and the recurrent state for the next call.

        `starts` is a boolean array that marks the rows which begin an episode.
        """
        if self.input_kind is InputKind.UNKNOWN and self._is_function:
            # This happens if a user calls a team's `predict` directly on a batch.
            self._first_act(obs[0], None, True)
        if self._reset and starts.all():
            self._reset()
        if self.input_kind is InputKind.ONE:
            rows = obs, state or [None] * len(obs), starts[:, None]
            actions, states = zip(*map(self._call, *rows), strict=True)
            return np.array(actions), states
        batch, state = self._call(obs, state, starts)
        _check_rows(batch, len(starts))
        return batch, state

    def _first_act(self, obs: Any, state: Any, is_start: bool) -> tuple[np.ndarray, Any]:
        """Make the first decision, and detect whether the policy takes one observation or a batch.

        A single observation is tried first, because a policy written for one observation can give
        wrong actions on a batch without raising. If that call works, no extra call was made. If it
        fails, its side effects are undone and a batch of one is tried.
        """
        before = Snapshot(self._function, self._policy)
        if self.input_kind is InputKind.BATCH:
            result = self._first_act_as_batch(obs, state, is_start, before)
        else:
            try:
                result = self._call(obs, state, (is_start,))
                self.input_kind = InputKind.ONE
                if not before.is_complete and result[0].shape == (1, *(self._action_shape or ())):
                    # The policy returned a batch of one. The call cannot be undone, so use its
                    # result.
                    self.input_kind = InputKind.BATCH
                    result = result[0][0], result[1]
                self._check_shape(result[0].shape)
            except Exception as error:  # A policy written for batches may raise anything here.
                before.restore()
                try:
                    result = self._first_act_as_batch(obs, state, is_start, before)
                except NeedsWholeBatch:
                    raise
                except Exception as other:
                    error.add_note(f"Given a batch of one observation, it raised {other!r}.")
                    raise error from None
        # An unchanged snapshot suggests that the policy keeps no memory, but it misses memory in a
        # library's globals. So it is trusted only for a pure function, or a policy for batches.
        is_batched = self.input_kind is InputKind.BATCH and before.is_complete
        may_be_stateless = is_batched or looks_pure(self._function)
        if may_be_stateless and not self._reset and not before.has_changed():
            self._snapshot = before
        self._has_acted = True
        return result

    def _first_act_as_batch(
        self, obs: Any, state: Any, is_start: bool, before: Snapshot
    ) -> tuple[np.ndarray, Any]:
        """Make the first decision by passing `obs` as a batch of one.

        If the policy returns several rows, it keeps memory for a fixed batch of episodes. It is
        then restored to the snapshot `before`, and `NeedsWholeBatch` is raised.
        """
        actions, state = self._call(_as_batch(obs), state, (is_start,))
        self._check_shape(actions.shape[1:])
        if actions.ndim and len(actions) > 1:
            before.restore()
            self.input_kind = InputKind.WHOLE_BATCH
            self._has_acted = True
            raise NeedsWholeBatch
        _check_rows(actions, 1)
        self.input_kind = InputKind.BATCH
        return actions[0], state

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._action_shape:
            raise ValueError(
                f"the policy must return an action of shape {self._action_shape}, but for one "
                f"observation it returns shape {shape}"
            )

    def _call(self, obs: Any, state: Any, starts: Any) -> tuple[np.ndarray, Any]:
        """Call the policy with the keywords that it accepts, and return its action and state."""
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
    """Return the median time in seconds that the policy takes to decide on one observation.

    Timings from the first episode are used if the actor has them, so that a policy with memory gets
    no extra calls. Otherwise the policy is timed on seven of the `observations` of an episode.
    """
    seconds = list(actor.decision_times)
    if not seconds:
        for i in np.linspace(0, len(observations) - 1, 7).astype(int):
            begin = time.perf_counter()
            actor.act_on_batch(observations[i, None].copy(), None, np.ones(1, bool))
            seconds.append(time.perf_counter() - begin)
    return float(np.median(seconds))


def _accepted_keywords(function: Callable[..., Any], is_function: bool) -> list[str]:
    """Return the keywords of Stable-Baselines3's `predict` that should be passed to `function`.

    `is_function` is true if the policy is a plain callable, and false if `function` is its
    `predict` method. Only a `predict` receives keywords through `**kwargs`.
    """
    names = ["state", "episode_start", "deterministic"]
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Some compiled functions have no signature.
        return []
    if not is_function and any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return names
    # The first parameter is the observation, even if it is named `state`.
    accepted = [name for name in list(parameters)[1:] if name in names]
    if isinstance(function, functools.partial):
        accepted = [name for name in accepted if name not in function.keywords]
    default = parameters["state"].default if "state" in accepted else None
    if default is not None and default is not inspect.Parameter.empty:
        accepted.remove("state")  # A default such as `state={}` is the policy's own memory.
    return accepted


def _reset_method(policy: Any) -> Callable[[], Any] | None:
    """Return the policy's `reset` method if it can be called without arguments, or else None.

    If the policy is a bound method, `reset` is looked up on the object that it is bound to.
    """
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
