"""The kinds of systematic error that the solver estimates, and what it tells the user about each.

A doubt is an estimate of how far F may be off for one cause other than sampling noise.
"""

import enum


class Doubt(enum.StrEnum):
    """A cause of systematic error. The values are the keys of `Optimum.diagnostics["doubts"]`."""

    NOT_QUADRATIC = enum.auto()
    COUPLED_BLOCKS = enum.auto()
    COARSE_GRID = enum.auto()
    UNRESOLVED_LANDMARK = enum.auto()
    SMALL_BOX = enum.auto()
    UNEVEN_WEIGHTS = enum.auto()
    MISSED_ROUTES = enum.auto()
    SMALL_TARGET = enum.auto()
    DIVERGED_PATHS = enum.auto()
    SEARCHES_DISAGREE = enum.auto()
    UNCONVERGED_ROUTE = enum.auto()
    STOP_OVERSHOOT = enum.auto()
    METHODS_DISAGREE = enum.auto()
    BEATEN_BY_POLICY = enum.auto()
    ROUNDING = enum.auto()


# Each text names the cause and a remedy, and completes "it may be off by …, since".
EXPLANATIONS = {
    Doubt.NOT_QUADRATIC: "the task is only nearly quadratic",
    Doubt.COUPLED_BLOCKS: "the particles are only nearly independent",
    Doubt.COARSE_GRID: (
        "the finest affordable grid does not resolve the task: smooth it, or raise the diffusion"
    ),
    Doubt.UNRESOLVED_LANDMARK: (
        "a well or a hill is too narrow for the finest affordable grid: widen it"
    ),
    Doubt.SMALL_BOX: (
        "paths that matter leave every box tried: check that the cost is bounded below"
    ),
    Doubt.UNEVEN_WEIGHTS: (
        "a few paths carry much of the weight: raise the effort, or the diffusion"
    ),
    Doubt.MISSED_ROUTES: (
        "independent attempts find different routes, so more may exist: raise the effort"
    ),
    Doubt.SMALL_TARGET: (
        "a well or the stopping region is too small beside one step's noise: enlarge it"
    ),
    Doubt.DIVERGED_PATHS: "the sampled paths diverge: use a smaller dt",
    Doubt.SEARCHES_DISAGREE: (
        "independent searches end on different routes: smooth the landscape, or add some noise"
    ),
    Doubt.UNCONVERGED_ROUTE: (
        "the descent has not converged: check that the costs are smooth and bounded below"
    ),
    Doubt.STOP_OVERSHOOT: (
        "the stop is checked only after whole steps, which are too long: use a smaller dt"
    ),
    Doubt.METHODS_DISAGREE: "two methods disagree: smooth the landscape, or raise the diffusion",
    Doubt.BEATEN_BY_POLICY: (
        "episodes of the best policy found cost less than this value allows, so the method has "
        "overlooked a feature of the task: make narrow features wider"
    ),
    Doubt.ROUNDING: (
        "the particles are so far from the origin that single precision rounds their steps: "
        "move the origin to them"
    ),
}

# The same for a large standard error, with a random start and with a fixed one.
VARIED_STARTS = (
    "the cost varies too much with the start or the path to be averaged: narrow the start"
)
FEW_PATHS = "too few paths were sampled to average their weights: raise the effort"
