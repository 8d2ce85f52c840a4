"""What a frame shows of a `PotentialControl`: its current parameters, and the work so far."""

import numpy as np
from jaxtyping import Array

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.task import Task
from apic_gym._core.types import Batch, Values
from apic_gym._xla.kernels import flatten, kernel


class ParameterTrack:
    """Reads λ and the thermodynamic work from the positions and the actions of an episode."""

    def __init__(self, task: Task) -> None:
        self._actuator, self._n_steps = potential_control_of(task), task.n_steps
        self._device_task = flatten(task)

    def after(self, history: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, float]:
        """Return λ and the work after k steps, from positions (k + 1, N, d) and actions (k, m).

        At the horizon, both include the jump of λ to its final value.
        """
        actuator, n = self._actuator, self._n_steps
        rows = [actuator._actions_for(actuator.initial), *actions]
        rows += [actuator._actions_for(actuator.final)] * (len(actions) == n)
        # Repeating the last action adds no work, and gives every call the same shape.
        padded = np.pad(np.asarray(rows, np.float32), [(0, n + 2 - len(rows)), (0, 0)], "edge")
        x = np.pad(history.astype(np.float32), [(0, n + 1 - len(history)), (0, 0), (0, 0)], "edge")
        steps = _work_of_jumps(self._device_task, np.moveaxis(x, 0, -1), padded.T)
        return actuator._parameters(rows[-1]), float(np.sum(steps, dtype=float))


@kernel()
def _work_of_jumps(task: Task, x: Batch, actions: Array) -> Values:
    actuator = potential_control_of(task)
    return actuator._energies(x, actions[:, 1:]) - actuator._energies(x, actions[:, :-1])
