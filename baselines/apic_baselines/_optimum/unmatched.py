"""The `Optimum` of a task to which the path integral does not apply: exact, or a bracket."""

import numpy as np

from apic_baselines._optimum.bracket.method import Bracket
from apic_baselines._optimum.diagnostics import Diagnostics, MethodRecord
from apic_baselines._optimum.exact.choice import ExactOptimum
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.result import PROTOCOL_SEARCH, Optimum, one_percent
from apic_gym import Task
from apic_gym._interface import format_number


def from_exact(exact: ExactOptimum) -> Optimum:
    """Return the optimum whose lower bound is the exact value less its error."""
    assert exact.value is not None
    record = MethodRecord(
        name=exact.account, outcome="chosen", value=exact.value, error=exact.error
    )
    return Optimum(
        value=exact.value - exact.error,
        stderr=0.0,
        reliable=True,
        method=exact.account,
        warning=exact.warning,
        attained=exact.attained,
        attained_stderr=exact.attained_stderr,
        diagnostics=Diagnostics(methods=[record], doubts={}, exact=exact.account),
        exact=exact.value,
        exact_error=exact.error,
    )


def from_bracket(task: Task, found: Bracket) -> Optimum:
    """Return the optimum whose `value` and `attained` are the ends of a bracket."""
    width, doubt = found.upper - found.lower, found.doubt
    error = width + doubt + 3 * found.lower_stderr
    reliable = bool(error <= one_percent(task, found.lower))
    reason = f"the bracket is {format_number(width, 2)} wide, and a higher effort may narrow it"
    record = MethodRecord(name="bracket", outcome="chosen", value=found.lower, error=error)
    return Optimum(
        value=found.lower,
        stderr=found.lower_stderr,
        reliable=reliable,
        method="bracket",
        reason="" if reliable else reason,
        doubt=doubt,
        warning=found.warning,
        attained=found.upper,
        attained_stderr=found.upper_stderr,
        diagnostics=Diagnostics(methods=[record], doubts={"unfinished_minimisation": doubt}),
        is_bracket=True,
    )


def from_protocol(task: Task, found: Protocol, with_feedback: Optimum) -> Optimum:
    """Return the bracket from the optimum with feedback up to the best protocol found."""
    bound = with_feedback
    if with_feedback.exact is not None:
        bound = Optimum(with_feedback.exact - with_feedback.exact_error, 0.0, True, bound.method)
    lower, stderr = min(bound.value, found.cost), float(np.hypot(found.stderr, found.error / 3))
    error = found.cost - lower + bound.doubt + 3 * bound.stderr
    reliable = bool(bound.reliable and error <= one_percent(task, lower))
    reason = "no better protocol was found, but only the optimum with feedback bounds the cost"
    record = MethodRecord(name="open-loop search", outcome="chosen", value=found.cost, error=error)
    return Optimum(
        value=lower,
        stderr=bound.stderr,
        reliable=reliable,
        method=PROTOCOL_SEARCH,
        reason="" if reliable else reason,
        doubt=bound.doubt,
        warning=found.warning,
        attained=found.cost,
        attained_stderr=stderr,
        diagnostics=Diagnostics(methods=[record], doubts={}, attempt_values=[*found.start_costs]),
        is_bracket=True,
    )
