"""What the methods for the optimum return."""

import dataclasses

import numpy as np

from apic_baselines._optimum.diagnostics import Diagnostics
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Guide
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number

PROTOCOL_SEARCH = "the best protocol found from several starts"


@dataclasses.dataclass(frozen=True)
class Optimum:
    """What is known of the least expected cost of any policy on a task.

    Attributes:
        value: the lower bound F = −(1/β)·log E[exp(−β·cost of an uncontrolled path)], averaged
            over starts. Here β = 1/(2γD), for the control weight γ and the diffusion D. At D = 0,
            the value is the least cost found. If the task is not matched, F does not apply, and
            the value is the best lower bound found on the cost in the env.
        stderr: its standard error.
        reliable: whether the evidence puts `value` within 1% of the truth.
        method: how it was computed.
        reason: if it is not reliable, why, and what would help.
        doubt: how far `value` may be off for causes other than chance, such as a finite grid.
        warning: likely mistakes in the task, one on each line, such as a dt that is too long, a
            stopping region that is often missed, or a `max_control` that clips much of the control.
        attained: the measured cost of the best policy found, if `max_control` does not clip it.
            The best possible cost is no higher, even if `value` is not reliable. None in results
            that were stored without it.
        attained_stderr: its standard error.
        diagnostics: the evidence, as a dictionary: the `methods` tried, the `doubts` by kind and,
            where paths were sampled, the `effective_sample_size`, the `pareto_k` and the
            `attempt_values`. It is empty unless `optimal_cost` computed this optimum.
        exact: the least expected cost of any policy in the env as it is played, with `max_control`.
            It is None where it is not known.
        exact_error: how far `exact` may be off.
        is_bracket: whether `value` and `attained` are the ends of a bracket, between which the
            least cost in the env lies. The value is reliable only if they are within 1%.
            Without feedback, the ends are the optimum with feedback and the best protocol found.
    """

    value: float
    stderr: float
    reliable: bool
    method: str
    reason: str = ""
    doubt: float = 0.0
    warning: str = ""
    attained: float | None = None
    attained_stderr: float = 0.0
    diagnostics: Diagnostics = dataclasses.field(
        default_factory=Diagnostics, compare=False, repr=False
    )
    exact: float | None = None
    exact_error: float = 0.0
    is_bracket: bool = False

    @property
    def _is_protocol_search(self) -> bool:
        """Whether `attained` is the best open-loop protocol found, and `value` needs feedback."""
        return self.is_bracket and PROTOCOL_SEARCH in self.method

    def __str__(self) -> str:
        error = f" ± {format_number(self.stderr, 1)}" if self.stderr else ""
        text = f"{format_number(self.value, 5)}{error} ({self.method})"
        if self._is_protocol_search and self.attained is not None:
            is_visible = self.attained_stderr > 1e-5 * abs(self.attained)  # In five digits.
            error = f" ± {format_number(self.attained_stderr, 1)}" * is_visible
            return (
                f"{format_number(self.attained, 5)}{error} ({self.method}). That is not proven "
                f"optimal. With feedback, no policy costs less than {format_number(self.value, 5)}"
            )
        if self.is_bracket and self.attained is not None:
            upper = f"{format_number(self.attained, 5)} ± {format_number(self.attained_stderr, 1)}"
            text = f"between {format_number(self.value, 5)}{error} and {upper} ({self.method})"
            return text if self.reliable else f"{text}, NOT RELIABLE as one value: {self.reason}"
        if self.attained is not None and self.attained != self.value:
            text += f", and a policy attains {format_number(self.attained, 4)}"
        text = text if self.reliable else f"{text}, NOT RELIABLE: {self.reason}"
        if self.exact is None:
            return text
        error = f" ± {format_number(self.exact_error, 1)}" if self.exact_error else ""
        return f"{text}. The exact optimum is {format_number(self.exact, 5)}{error}"


def reference(optimum: Optimum) -> Optimum:
    """Return what a regret refers to: the exact optimum as the `value`, or else the lower bound."""
    if optimum.exact is None:
        return optimum
    return dataclasses.replace(
        optimum, value=optimum.exact, stderr=0.0, doubt=optimum.exact_error, reliable=True
    )


@dataclasses.dataclass(frozen=True)
class Solution:
    """One method's answer for a task, or for an independent block of one.

    Attributes:
        value: the optimal cost F.
        stderr: its statistical error.
        method: the method's name.
        guide: the best feedback law found.
        doubts: how far F may be off for each kind of systematic error.
        diagnostics: the method's evidence, apart from the doubts.
        covering_guide: a feedback law whose paths are known to go everywhere that matters to F, so
            that a later method can sample under it. None if the method has no such law.
        warning: the message for the user if dt is too long for the landscape.
        attained, attained_stderr: as in `Optimum`.
        remarks: warnings of other likely mistakes in the task.
        control_sizes: equally likely magnitudes of the guide's controls, from small to large.
    """

    value: float
    stderr: float
    method: str
    guide: Guide
    doubts: dict[Doubt, float] = dataclasses.field(default_factory=dict)
    diagnostics: Diagnostics = dataclasses.field(default_factory=Diagnostics)
    covering_guide: Guide | None = None
    warning: str = ""
    attained: float | None = None
    attained_stderr: float = 0.0
    remarks: tuple[str, ...] = ()
    control_sizes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def doubt(self) -> float:
        """The sum of the doubts."""
        doubt = float(sum(self.doubts.values()))
        return doubt if np.isfinite(doubt) else np.inf

    @property
    def error(self) -> float:
        """Three standard errors plus the doubts, which is a generous bound on the error."""
        error = 3 * self.stderr + self.doubt
        return error if np.isfinite(error + self.value) else np.inf

    def with_doubts(self, doubts: dict[Doubt, float]) -> "Solution":
        """Return a copy that also has these doubts."""
        return dataclasses.replace(self, doubts=self.doubts | doubts)

    def all_diagnostics(self) -> Diagnostics:
        """Return the diagnostics together with the doubts, as `Optimum` shows them."""
        doubts = {str(kind): float(size) for kind, size in self.doubts.items()}
        return self.diagnostics | Diagnostics(doubts=doubts)

    def is_reliable(self, task: Task) -> bool:
        """Return whether the error is within 1% of F."""
        return self.error < np.inf and self.error <= one_percent(task, self.value)


def one_percent(task: Task, value: float) -> float:
    """Return 1% of `value`, which is the error that a reliable optimum may have.

    A relative error means nothing near zero, so the result is at least 0.01% of 1/β, or of kT.
    """
    return 0.01 * max(abs(value), 0.01 * TaskInfo(task).cost_scale)
