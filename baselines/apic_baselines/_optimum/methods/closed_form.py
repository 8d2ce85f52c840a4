"""Exact solutions, for linear-quadratic tasks and for tasks whose cost is constant."""

import math
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.averaging import average_over_starts
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Uncontrolled
from apic_baselines._optimum.guides.tracking import fits_dense_matrices
from apic_baselines._optimum.linear_quadratic import TaylorExpansion
from apic_baselines._optimum.model import Fields
from apic_baselines._optimum.probes import approximation_error, matches_at_every_step
from apic_baselines._optimum.problem import MATCHED, NO_STOP, Problem
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface import fields

NEEDS = (MATCHED, NO_STOP)

_NOT_QUADRATIC = "it needs linear dynamics with quadratic costs, or a constant cost"


class ClosedFormSettings(NamedTuple):
    """The tolerances within which a task counts as having a closed-form solution.

    Attributes:
        constant_tolerance: the relative error within which a plain function counts as constant.
            It allows for the rounding of a value in single precision.
        quadratic_tolerance: the same for counting as quadratic. An expansion to second order has
            ten times as much rounding.
        expands_at_minimum: whether to expand the costs about the minimum of the terminal cost,
            where a stiff one has the smallest rounding error.
    """

    constant_tolerance: float = 1e-5
    quadratic_tolerance: float = 1e-4
    expands_at_minimum: bool = True


def solve(problem: Problem, settings: ClosedFormSettings) -> Solution:
    """Solve a task whose cost is constant or that is linear-quadratic, or raise `Unsuited`."""
    model = problem.model
    if solution := constant_cost(problem, settings):
        return solution
    taylor = exact_expansion(problem, settings)
    costs, guide = taylor.solve()
    mean, stderr = average_over_starts(problem, lambda x: costs[0].at(x - taylor.origin))
    doubts = {Doubt.NOT_QUADRATIC: approximation_error(model, taylor.fields, guide, problem.rng)}
    return Solution(mean, stderr, "closed form", guide, doubts)


def exact_expansion(problem: Problem, settings: ClosedFormSettings) -> TaylorExpansion:
    """Return the task as linear dynamics with quadratic costs, or raise `Unsuited`.

    Built-in parts declare their polynomial degree, which is infinite for a non-polynomial. A plain
    function has the degree None, and is compared with its expansion at sample positions.
    """
    model, task = problem.model, problem.model.task
    scalars = task.potential, task.running_cost, task.terminal_cost
    flow = 0 if task.flow is None else fields.traits(task.flow).degree
    # A flow that declares a degree of at most 2 may still be linear, so it is probed.
    degrees = *(fields.traits(each).degree for each in scalars), None if flow == 2 else flow
    if not model.has_constant_mobility or model.periods is not None or math.inf in degrees:
        raise Unsuited(_NOT_QUADRATIC)
    if not fits_dense_matrices(model):
        raise Unsuited("the feedback matrices of all the steps would take too much memory")
    points = problem.probes.all
    with np.errstate(all="ignore"):
        taylor = TaylorExpansion(model, points[0])
        if None in degrees and not matches_at_every_step(
            model, taylor.fields, points, settings.quadratic_tolerance, problem.scales
        ):
            raise Unsuited(_NOT_QUADRATIC)
    if settings.expands_at_minimum:
        return TaylorExpansion(model, taylor.stationary_point(points, settings.constant_tolerance))
    return taylor


def constant_cost(problem: Problem, settings: ClosedFormSettings) -> Solution | None:
    """Return the solution if the running and terminal costs are constant, or else None.

    The optimal control is then zero.
    """
    model, task = problem.model, problem.model.task
    degrees = {fields.traits(cost).degree for cost in (task.running_cost, task.terminal_cost)}
    if not degrees <= {0, None}:
        return None
    points = problem.probes.all
    _, running, terminal = model.fields(points[0])

    def constant(x: np.ndarray, t: np.ndarray) -> Fields:
        return Fields(model.fields(x, t).drift, np.full(len(x), running), np.full(len(x), terminal))

    tolerance = settings.constant_tolerance
    if not matches_at_every_step(model, constant, points, tolerance, problem.scales):
        return None
    doubts = {
        Doubt.NOT_QUADRATIC: approximation_error(model, constant, Uncontrolled(), problem.rng)
    }
    value = float(model.task.horizon * running + terminal)
    return Solution(value, 0.0, "closed form", Uncontrolled(), doubts)
