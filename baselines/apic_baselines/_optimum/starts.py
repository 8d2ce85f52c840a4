"""Averaging over a task's starts."""

from collections.abc import Callable

import numpy as np

from apic_baselines._guides.base import Guide, simulate
from apic_baselines._model import Model
from apic_baselines._optimum.result import Job, one_percent

TOO_WIDE = "the cost varies too much with the start or the path to be averaged: narrow the start"


def average(
    model: Model, function: Callable[[np.ndarray], np.ndarray], job: Job, most: float
) -> tuple[float, float]:
    """The mean of `function` over starts, and its standard error. It draws up to `most` starts."""
    if not callable(model.task.start):
        return float(function(model.starts(job.rng, 1))[0]), 0.0
    batch, values = int(np.clip(min(most, 2**18 / model.size), 8, 2048)), np.empty(0)
    while True:
        values = np.append(values, function(model.starts(job.rng, batch)))
        mean, stderr = mean_and_stderr(values)
        if len(values) >= most or not stderr > one_percent(model.task, mean) / 20:
            return mean, stderr


@np.errstate(all="ignore")
def mean_and_stderr(values: np.ndarray) -> tuple[float, float]:
    """Of independent values."""
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


@np.errstate(all="ignore")
def two_level_average(
    model: Model, starts: np.ndarray, values: np.ndarray, guide: Guide, job: Job, most: float
) -> tuple[float, float]:
    """The mean over all starts of `values`, which are known at a few `starts` only.

    The cost under `guide` follows them closely and is cheap, so it is averaged over many more.
    """
    plain = mean_and_stderr(values)
    if plain[1] <= one_percent(model.task, plain[0]) / 20:
        return plain

    def costs(starts: np.ndarray) -> np.ndarray:
        return simulate(model, guide, starts, job.rng)[2]

    repeats = 16 if model.task.diffusion else 1
    nearby = costs(np.repeat(starts, repeats, 0)).reshape(-1, repeats).mean(1)
    excess, excess_stderr = mean_and_stderr(values - nearby)
    if not excess_stderr < plain[1]:
        return plain
    mean, stderr = average(model, costs, job, most)
    stderr = float(np.hypot(stderr, excess_stderr))
    return (mean + excess, stderr) if stderr < plain[1] else plain
