"""`OneEpisode`, the batch of the single env, whose step is tuned for the least overhead."""

from typing import Any

import numpy as np

from apic_gym._core.errors import EpisodeError
from apic_gym._episodes import compiled, meter, observations
from apic_gym._episodes.batch import Episodes

# A single episode draws its noise for a block of steps at once, to spread the overhead of the call.
# A large task takes fewer steps in a block, since drawing 2¹⁶ numbers already dwarfs that overhead.
_MAX_BLOCK_STEPS = 128
_MAX_BLOCK_ELEMENTS = 2**16

_FLOAT32 = np.dtype(np.float32)  # Comparing with a dtype is faster than comparing with its type.


class OneEpisode(Episodes):
    """A batch of one episode, which `step_one` steps faster than `step` would."""

    # The inputs of the coming calls of `step_one`, keyed by the step at which each begins.
    _inputs: dict[int, np.ndarray]

    def reset(self, *arguments: Any, **keywords: Any) -> None:
        """Restart the episode, and drop the noise that was drawn for the old one."""
        super().reset(*arguments, **keywords)
        self._inputs = {}

    def step_one(self, action: Any) -> tuple[np.ndarray, float, bool, np.ndarray]:
        """Hold one action for `repeat` steps, or until the episode terminates.

        Call overhead dominates such a step, so this makes as few NumPy and JAX calls as it can.
        Returns the observation, the reward, whether the episode has terminated, and a view of its
        four totals.
        """
        first = self.k.item()
        size = self.size
        n = self._n_steps.item()
        if not 0 <= first < n or self._stopped.item():
            self.check_begun("step")
            raise EpisodeError(f"the episode has ended after {first} steps: call reset()")
        # A float32 action of the right shape is checked for NaN inside the compiled step instead.
        action_set = self.action_set
        is_float32 = type(action) is np.ndarray and action.dtype == _FLOAT32
        if not is_float32 or action.shape != action_set.shape or action_set.n_choices:
            action = action_set.checked_rows(action)
        layout, numbers = self._current_tasks[0].arguments
        packed = self._inputs.pop(first, None)
        if packed is None:
            self._inputs = self._draw_inputs(first)
            packed = self._inputs.pop(first)
        packed[:size] = self._x.ravel()
        packed[size : size + action_set.size] = action
        out = np.asarray(compiled.step_one(layout, numbers, packed))

        totals = self.totals.ravel()
        work, control, running, _ = totals.tolist()
        k, cost = first, 0.0
        for step in out[:, size:].tolist():
            step_work, step_control, step_running, terminal, is_valid, stopped = step
            if not is_valid:
                action_set.checked_rows(action)  # Raises if the action was the cause.
                x = out[k - first - 1, :size] if k > first else self._x
                raise self._divergence_error(0, x, f"at step {k + 1}")
            work += step_work
            control += step_control
            running += step_running
            cost += step_control + step_running + terminal
            k += 1
            if stopped or k == n:
                break

        x = out[-1, :size]
        self._x = x[:, None]
        self.k[0] = k
        meter.add(k - first)
        if stopped:
            self._stopped[0] = True
        # This is faster than assigning a slice.
        totals[0], totals[1], totals[2], totals[3] = work, control, running, terminal
        if self.history is not None:
            self.history.extend_one(out[: k - first], action)
        obs = observations.of_coordinates(out[-1, : self._n_visible], k / n)
        return obs, -cost, k == n or stopped > 0, totals

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_inputs": {}}

    def _draw_inputs(self, k: int) -> dict[int, np.ndarray]:
        """Return the inputs of `step_one` for a block of calls, the first of which is at step k."""
        block_steps = min(_MAX_BLOCK_ELEMENTS // self.size, _MAX_BLOCK_STEPS)
        calls = max(block_steps // self._call_steps, 1)
        steps = range(k, k + calls * self._call_steps, self._call_steps)
        layout, numbers = self._current_tasks[0].arguments
        n = self._n_steps.item()
        rows = compiled.step_inputs(layout, numbers, self._keys[0], steps, n, self.action_set.size)
        return dict(zip(steps, rows, strict=True))
