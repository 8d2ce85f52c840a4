"""Answers that owe nothing to the package: the chain's transfer matrix in one dimension."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import apic_gym


def nothing(x, xp):
    return 0 * x


@dataclasses.dataclass
class Line:
    """A problem in one dimension. Its functions take x and the array module, NumPy or JAX's."""

    potential: Callable = nothing
    terminal: Callable = nothing
    running: Callable = nothing
    start: float = 0.0
    span: tuple = (-2.5, 2.5)

    def optimum(self, diffusion, horizon, dt, control_weight=1.0, friction=1.0, reach=40, fine=1.5):
        """F by the trapezoid rule, with `fine` points to a σ and jumps of up to `reach` σ."""
        sigma, beta = np.sqrt(2 * diffusion * dt), 1 / (2 * control_weight * diffusion)
        h = sigma / fine
        low, high = (int((edge - self.start) / h) for edge in self.span)
        x = self.start + h * np.arange(low, high + 1)
        slope = (self.potential(x + 1e-6, np) - self.potential(x - 1e-6, np)) / 2e-6
        landing = x - slope * dt / friction
        band = np.arange(-int(reach * fine), int(reach * fine) + 1)
        there = np.rint((landing - x[0]) / h).astype(int)[:, None] + band
        jump = (x[0] + h * there - landing[:, None]) / sigma
        kernel = np.log(h / sigma / np.sqrt(2 * np.pi)) - jump**2 / 2
        kernel[(there < 0) | (there >= len(x))] = -1e300
        there, log_z = there.clip(0, len(x) - 1), -beta * self.terminal(x, np)
        for _ in range(round(horizon / dt)):
            log_z = logsumexp(kernel + log_z[there], 1) - beta * dt * self.running(x, np)
        return -log_z[-low] / beta

    def task(self, copies=1, rotation=None, **numbers):
        """`copies` of the problem side by side, as plain functions."""
        return side_by_side([(self, copies)], rotation, **numbers)


def side_by_side(counted_lines, rotation=None, **numbers):
    """One particle whose coordinates, after `rotation`, are the lines'. Its F is their sum."""
    start = np.concatenate([np.full(count, line.start) for line, count in counted_lines])
    rotation = np.eye(len(start)) if rotation is None else rotation
    cuts = np.cumsum([count for _, count in counted_lines])[:-1]

    def total(name):
        def function(x):
            pieces = zip(counted_lines, jnp.split(rotation @ x[0], cuts), strict=True)
            return sum(getattr(line, name)(y, jnp).sum() for (line, _), y in pieces)

        return function

    return apic_gym.Task(
        potential=total("potential"),
        terminal_cost=total("terminal"),
        running_cost=total("running"),
        start=(start @ rotation)[None],
        **numbers,
    )
