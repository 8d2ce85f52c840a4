"""The best policy's cost in one dimension, by brute force that owes nothing to the package."""

import numpy as np
from scipy.stats import norm

import apic_gym as ag

WELL = ag.Task(
    potential=ag.DoubleWell(1.0, 1.0),
    terminal_cost=ag.Target(1.0, 3.0),
    start=[[-1.0]],
    diffusion=0.3,
    horizon=1.0,
    dt=0.04,
)


def least_cost(drift, terminal, x, actions, diffusion, dt, steps, **more):
    """Return the optimal cost-to-go at step 0 and the evenly spaced points x.

    `actions` holds pairs of a velocity and a cost rate. The further arguments are `running(x, t)`,
    `stop(x)`, `width(x)` (the noise's relative size) and `period`. A step's Gaussian is integrated
    over each cell, after taking out the variance that the cell itself adds.
    """
    running = more.get("running", lambda x, t: 0 * x)
    stops = more.get("stop", lambda x: 0 * x > 0)(x)
    width, h = more.get("width", np.ones_like)(x), x[1] - x[0]
    sigma = np.sqrt(2 * diffusion * dt * width**2 - h**2 / 12)
    widths = np.linspace(sigma.min(), sigma.max() + 1e-9, 9 if np.ptp(sigma) else 2)
    velocities, rates = np.transpose(actions)
    ends = np.linspace(x[0], x[-1], 4 * len(x))
    offsets = x - ends[:, None]
    if period := more.get("period"):
        offsets = (offsets + period / 2) % period - period / 2
    kernels = np.array(
        [np.diff(norm.cdf([offsets - h / 2, offsets + h / 2], 0, s), axis=0)[0] for s in widths]
    )
    kernels /= kernels.sum(2, keepdims=True)
    shares = np.array([np.interp(sigma, widths, row) for row in np.eye(len(widths))])
    cost = terminal(x)
    for k in reversed(range(steps)):
        landings = (x + dt * drift(x, k * dt))[:, None] + dt * width[:, None] * velocities
        blurred = kernels @ np.where(stops, terminal(x), cost)
        later = sum(
            share[:, None] * np.interp(landings, ends, each, period=period)
            for share, each in zip(shares, blurred, strict=True)
            if share.any()
        )
        cost = (dt * rates + later).min(1) + dt * running(x, k * dt)
    return cost


def forces(limit, count=401):
    """Return the actions of a force of at most `limit`, at a control weight of 1."""
    u = np.linspace(-limit, limit, count)
    return np.column_stack([u, u**2 / 2])
