"""The record of every simulator step in a batch of episodes, for rendering and for scoring."""

import numpy as np

from apic_gym._core.actions import ActionSet

_N_COSTS = 4  # The work, and the control, running and terminal costs.


class History:
    """The positions, costs and actions of each episode, with a row for each step of the simulator.

    Row 0 holds the positions at which the record began, and zeros. Row j holds the positions after
    j further steps, and the costs and the action of the last of those steps.

    Attributes:
        lengths: the number of steps that each episode's record holds.
    """

    def __init__(self, x: np.ndarray, action_set: ActionSet) -> None:
        """Begin the records at the flattened positions x, (N·d, B)."""
        self._size, count = x.shape
        self._action_set = action_set
        self._action_column = self._size + _N_COSTS
        self._rows = np.zeros((count, 1, self._action_column + action_set.size), np.float32)
        self.lengths = np.zeros(count, int)
        self.restart(np.ones(count, bool), x)

    def restart(self, mask: np.ndarray, x: np.ndarray) -> None:
        """Begin the records of the episodes in `mask` again, at their positions in x (N·d, B)."""
        self._rows[mask, 0, : self._size] = x.T[mask]
        self.lengths[mask] = 0

    def extend(
        self, path: np.ndarray, costs: np.ndarray, actions: np.ndarray, is_taken: np.ndarray
    ) -> None:
        """Append up to R steps to each of the B records: the steps for which `is_taken` is true.

        `path` holds the positions after each step, (R, N·d, B). `costs` is (R, 4, B) and
        `is_taken` is (R, B). The same `actions`, (B, action size), were held in all R steps.
        """
        self._reserve(self.lengths.max() + len(path))
        step, episode = is_taken.nonzero()
        columns = path[step, :, episode], costs[step, :, episode], actions[episode]
        self._rows[episode, self.lengths[episode] + step + 1] = np.concatenate(columns, 1)
        self.lengths += is_taken.sum(0)

    def extend_one(self, steps: np.ndarray, action: np.ndarray) -> None:
        """Add steps to a batch of one episode. This is a faster `extend` for the single env.

        Each row of `steps` begins with the positions after a step, and then that step's costs.
        The same `action` is recorded for every step.
        """
        before = self.lengths.item()
        after = before + len(steps)
        self._reserve(after)
        rows = self._rows[0, before + 1 : after + 1]  # Row 0 holds the start.
        rows[:, : self._action_column] = steps[:, : self._action_column]
        rows[:, self._action_column :] = action
        self.lengths[0] = after

    def coordinates(self, index: int) -> np.ndarray:
        """Return the flattened positions of episode `index`, (steps + 1, N·d), as a view."""
        return self._rows_of(index)[:, : self._size]

    def totals(self, index: int) -> np.ndarray:
        """Return the running sums of the four costs of episode `index`, (steps + 1, 4)."""
        return self._rows_of(index)[:, self._size : self._action_column].cumsum(0, dtype=np.float64)

    def actions(self, index: int, last: int = 0) -> np.ndarray:
        """Return the clipped actions (steps, m) of episode `index`: all, or only the `last` few."""
        return self._action_set.clipped(self._rows_of(index)[1:][-last:, self._action_column :])

    def _rows_of(self, index: int) -> np.ndarray:
        return self._rows[index, : self.lengths[index] + 1]

    def _reserve(self, steps: int) -> None:
        """Make room for records of this many steps. Doubling the room keeps copying rare."""
        count, capacity, width = self._rows.shape
        if steps >= capacity:
            rows = np.zeros((count, max(steps + 1, 2 * capacity), width), np.float32)
            rows[:, :capacity] = self._rows
            self._rows = rows
