"""What `diagnose` finds."""

import dataclasses
from typing import TYPE_CHECKING, Literal

import numpy as np

from apic_baselines._evaluation.intervals import mean
from apic_gym import Task
from apic_gym._interface import format_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WINDOW = 0.1  # The summary names the costliest stretch of this share of the horizon.


@dataclasses.dataclass(frozen=True)
class CriticCheck:
    """A critic beside the truth, at the `Diagnosis`'s states. Each array is (episodes, times).

    All three are costs, so they are minus the values of reinforcement learning.

    Attributes:
        predicted: the critic's prediction, without any normalisation of the rewards.
        own: an unbiased estimate of what the agent itself goes on to pay, under `discount`.
        optimal: the optimal cost-to-go. It is None if the critic is discounted, since the optimum
            is not.
        discount: the critic's discount for each decision.
    """

    predicted: np.ndarray = dataclasses.field(repr=False)
    own: np.ndarray = dataclasses.field(repr=False)
    optimal: np.ndarray | None = dataclasses.field(repr=False)
    discount: float


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """When and where a policy loses cost against the optimum, as `diagnose` returns it.

    The arrays cover E episodes at T + 1 times, or in the T intervals between them. With an exact
    oracle these are all steps. Otherwise they are a few, since each state takes time to estimate.

    Attributes:
        times: from 0 to the horizon, (T + 1,).
        lost: the mean of the cost before each time plus the optimal cost-to-go from there, minus
            the optimum. It starts at 0, and ends at the policy's mean cost minus the optimum.
        stderr: the standard error of `lost`.
        optimum: the mean optimal cost from the episodes' starts.
        against: "exact" for the exact optimum, or "bound" for the lower bound.
        reliable: the share of the states at which the oracle was reliable.
        positions: the episodes' positions at the `times`, (E, T + 1, N, d).
        is_running: whether each episode was still running at the start of each interval, (E, T).
        losses: the cost that each episode lost in each interval, (E, T).
        actions, optimal_actions: at the start of each interval, (E, T, action size). A discrete
            action has the size 1.
        critic: the critic beside the truth, or None.
        critic_note: why `critic` is None, or what to keep in mind when reading it.
    """

    times: np.ndarray = dataclasses.field(repr=False)
    lost: np.ndarray = dataclasses.field(repr=False)
    stderr: np.ndarray = dataclasses.field(repr=False)
    optimum: float
    against: Literal["exact", "bound"]
    reliable: float
    positions: np.ndarray = dataclasses.field(repr=False)
    is_running: np.ndarray = dataclasses.field(repr=False)
    losses: np.ndarray = dataclasses.field(repr=False)
    actions: np.ndarray = dataclasses.field(repr=False)
    optimal_actions: np.ndarray = dataclasses.field(repr=False)
    critic: CriticCheck | None
    critic_note: str
    _task: Task = dataclasses.field(repr=False)

    def plot(self, title: str = "") -> "Figure":
        """Draw the loss over time and in space, the actions and the critic, in one figure."""
        from apic_baselines._apps.diagnosis.figure import draw_diagnosis

        return draw_diagnosis(self, self._task, title)

    def __str__(self) -> str:
        name = "exact optimum" if self.against == "exact" else "lower bound"
        lines = [
            f"The policy loses {mean(self.losses.sum(1)):.3g} (95%, {len(self.losses)} episodes) "
            f"against the {name} of {format_number(self.optimum, 4)}."
        ]
        if self.lost[-1] > 3 * self.stderr[-1]:
            width = max(round(_WINDOW * (len(self.times) - 1)), 1)
            gains = self.lost[width:] - self.lost[:-width]
            begin, end = (format_number(self.times[gains.argmax() + i], 3) for i in (0, width))
            share = gains.max() / self.lost[-1]
            lines.append(
                f"It loses the most between t = {begin} and {end}: {share:.0%} of the total."
            )
        if self.reliable < 1:
            percent = np.floor(1000 * self.reliable) / 10
            lines.append(f"The oracle was reliable at {percent:g}% of the states.")
        if self.critic:
            predicted, own = (
                format_number(each[:, 0].mean(), 4)
                for each in (self.critic.predicted, self.critic.own)
            )
            lines.append(f"At the start, its critic predicts a cost of {predicted}. It pays {own}.")
        return "\n".join(filter(None, [*lines, self.critic_note]))
