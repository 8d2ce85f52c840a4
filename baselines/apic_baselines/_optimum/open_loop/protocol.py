"""The result of a search for the best open-loop protocol."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Protocol:
    """A sequence of actions, and its mean cost in the env.

    Attributes:
        plan: the action of each step, (n, m).
        stderr, error: the statistical error of `cost`, and how far it may be off otherwise.
        is_exact: whether no other protocol can cost less, but for those errors.
        start_costs: the cost that the search reached from each of its starts, before it refined
            the best. They show whether the task has several local optima.
        warning: the message for the user if dt is too long for the landscape.
    """

    plan: np.ndarray
    cost: float
    stderr: float
    error: float
    is_exact: bool = False
    start_costs: tuple[float, ...] = ()
    warning: str = ""
