"""The Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from apic_gym._envs import contract, kernels
from apic_gym._envs.holder import TaskHolder
from apic_gym._errors import diverged
from apic_gym._files.loading import TaskSource, load_task

if TYPE_CHECKING:
    from apic_gym._rendering.viewer import Viewer

_NOISE_BLOCK = 128  # Noise is drawn for this many steps at a time.


class ActiveParticlesEnv(TaskHolder, gym.Env[np.ndarray, np.ndarray]):
    """Steer noisy, interacting particles across a landscape at the least cost.

    ## Action space
    float32 in [−1, 1], one entry for each coordinate of each particle. The control is
    u = `task.max_control` · clip(action).

    ## Observation space
    float32: the positions, flattened, and then the fraction k/n of the steps taken.

    ## Rewards
    Minus the step's cost (γ/2·|u|² + q(x))·dt, with −Ψ(x) in the last step, so an episode's return
    is minus its cost. `info` holds the episode's totals so far: `work`, `control_cost`,
    `running_cost`, `terminal_cost` and `cost`.

    ## Starting state
    Drawn from `task.start`, or set by `reset(options={"positions": x})`.

    ## Episode end
    Step n sets `terminated`. The horizon belongs to the problem, so `truncated` is never set.

    ## Arguments
    `task` is a `Task`, a preset's name or a task file. Further keywords override its arguments,
    as in `gym.make("ActiveParticles-v0", diffusion=0.0)`. Set the attribute `task` to change it
    from the next reset on.
    """

    metadata = contract.METADATA
    _inputs: np.ndarray | None = None  # Of a block of steps. A copy of the env draws them again.

    def __init__(
        self, task: TaskSource = "default", render_mode: str | None = None, **overrides: Any
    ) -> None:
        self._task = load_task(task, **overrides)
        self.render_mode = contract.checked_render_mode(render_mode)
        self.metadata = dict(self.metadata)  # Vector envs and wrappers write to it.
        self.action_space = contract.action_space(self.task)
        self.observation_space = contract.observation_space(self.task)
        self._size = self.task.shape[0] * self.task.shape[1]
        self._k: int | None = None
        self._playing = kernels.PackedTask(self.task)
        self._viewer: Viewer | None = None
        self._history: list[np.ndarray] = []  # For the trails; kept only when rendering.

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode."""
        x = contract.start_option(options, self.task.shape)
        super().reset(seed=seed)
        key = np.array(contract.draw_key(self.np_random), np.uint32)
        playing = (
            self._playing if self._playing.task is self.task else kernels.PackedTask(self.task)
        )
        if x is None:
            drawn = kernels.starts(*playing.arguments, key[None])
            x = contract.checked_start(np.asarray(drawn)[0], self.task.shape)
        if playing is not self._playing:
            self.close()  # Its picture is of the old task.
        self._playing = playing
        self._keys, self._k, self._x = key[None].repeat(_NOISE_BLOCK, 0), 0, x.ravel()
        self._totals = [0.0] * 4
        self._action = np.zeros(self._size, np.float32)
        self._history = []
        return self._publish(0), contract.info(*self._totals)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take one step. After an error, the episode is as it was."""
        k, size, n = self._k, self._size, self._playing.task.n_steps
        if k is None:
            raise contract.EpisodeError("step() came before reset(): call reset() first")
        if k == n:
            raise contract.EpisodeError(f"the episode has ended after {n} steps: call reset()")
        if type(action) is not np.ndarray or action.shape != (size,) or action.dtype != np.float32:
            action = contract.checked_actions(action, (size,))
        layout, numbers = self._playing.arguments
        row = k % _NOISE_BLOCK
        if row == 0 or self._inputs is None:
            self._inputs = kernels.step_inputs(layout, self._keys, k - row, n)

        packed = self._inputs[row]
        packed[:size], packed[size : 2 * size] = self._x, action
        out = np.asarray(kernels.step_one(layout, numbers, packed))
        work, control, running, terminal, sound = out[size:].tolist()
        if not sound:
            contract.checked_actions(action, (size,))
            raise diverged(self._playing.task.dt, f"at step {k + 1}")

        before = self._totals
        self._totals = [before[0] + work, before[1] + control, before[2] + running, terminal]
        self._k, self._x = k + 1, out[:size]
        if self.render_mode:
            self._action = np.clip(action, -1, 1)
        reward = -(control + running + terminal)
        return self._publish(k + 1), reward, k + 1 == n, False, contract.info(*self._totals)

    def render(self) -> Any:
        """Draw the episode so far: an (H, W, 3) array for `rgb_array`, a window for `human`."""
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing: pass render_mode='rgb_array' or 'human'")
            return None
        if self._k is None:
            raise contract.EpisodeError("render() came before reset(): call reset() first")
        task = self._playing.task
        if self._viewer is None:
            from apic_gym._rendering.viewer import Viewer

            self._viewer = Viewer(task, self.render_mode, self.metadata["render_fps"])
        control = task.max_control * self._action.reshape(task.shape)
        return self._viewer.show(np.stack(self._history), control, work=self._totals[0])

    def close(self) -> None:
        """Close this env's window, and no other."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None, "_inputs": None}

    def _publish(self, k: int) -> np.ndarray:
        if self.render_mode:
            self._history.append(self._x.reshape(self.task.shape))
            if self.render_mode == "human":
                self.render()
        obs = np.empty(self._size + 1, np.float32)
        obs[:-1], obs[-1] = self._x, k / self._playing.task.n_steps
        return obs


def last_noise(env: ActiveParticlesEnv) -> np.ndarray:
    """The noise ξ of the step that `env` has just taken, flat."""
    assert env._inputs is not None and env._k
    return env._inputs[(env._k - 1) % _NOISE_BLOCK, 2 * env._size : -1].copy()
