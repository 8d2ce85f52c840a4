"""The problems of NESTbench25 (arXiv:2506.15122) that apic-gym can state, and bit erasure's limit.

Usage: .venv/bin/python benchmarks/nestbench.py [overdamped] [underdamped] [erasure] [landauer]

It prints the figures of docs/protocols.md. `landauer` also draws docs/media/landauer.png.
"""

import math
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import apic_gym as ag
from apic_baselines import make_policy, optimal_cost, rollout, thermodynamics
from apic_baselines._optimum.api import protocol
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.open_loop import search
from apic_baselines._optimum.problem import Problem

QUALITY = 7  # The cantilever's Q. Its mass, its stiffness and kT are 1, so its period is 2π.


def overdamped() -> None:
    """Move a harmonic trap from 0 to 5, with the benchmark's time step."""
    print(f"published {25 / 3:.4f}, ours {optimal_cost(ag.load_task('moving-trap', dt=0.001))}")


def inertia(x: Any) -> Any:
    """Return the free motion of a particle whose two coordinates are its position and velocity."""
    return jnp.stack([x[:, 1], -x[:, 1] / QUALITY], 1)


def with_inertia(**arguments: Any) -> ag.Task:
    """Return a task whose noise acts on the velocity alone, and that has no feedback."""
    return ag.Task(
        flow=inertia, diffusion=1 / QUALITY, driven=[False, True], feedback=False, **arguments
    )


class MovingSpring(ag.Actuator):
    """A harmonic trap that accelerates the particle. Its centre can go far, to give short kicks."""

    reach: float = 1e5

    def action_space(self, task: ag.Task) -> gym.Space:
        return gym.spaces.Box(-1, 1, (1,))

    def velocity(self, x: Any, t: Any, a: Any) -> Any:
        return jnp.stack([0 * x[:, 0], self.reach * a[0] - x[:, 0]], 1)


def underdamped() -> None:
    """Move the trap by 5 in 0.15 periods. The work is the energy gained plus the mean heat."""
    horizon = 0.15 * math.tau
    for steps in 250, 1000, 4000:
        task = with_inertia(
            actuator=MovingSpring(),
            start=ag.GaussianStart([0.0, 0.0], 1.0),
            running_cost=lambda x: (x[0, 1] ** 2 - 1) / QUALITY,
            terminal_cost=lambda x: ((x[0, 0] - 5) ** 2 + x[0, 1] ** 2) / 2 - 1,
            horizon=horizon,
            dt=horizon / steps,
        )
        print(f"published {25 / (2 + QUALITY * horizon):.4f}, ours {optimal_cost(task)}, n {steps}")


class TwoWells(ag.Actuator):
    """Harmonic wells at ±c₁ that meet at c₀. After half a period they are at rest again.

    The force jumps at c₀, and a gradient cannot see a jump. So the search rounds it off over
    `softness`, and the result is then measured with a softness of next to nothing.
    """

    softness: float
    reach: float = 30.0

    def action_space(self, task: ag.Task) -> gym.Space:
        return gym.spaces.Box(-1, 1, (2,))

    def velocity(self, x: Any, t: Any, a: Any) -> Any:
        seam, distance = jnp.where(t < math.pi - 1e-4, self.reach * a, jnp.array([0.0, 5.0]))
        side = jnp.tanh((x[:, 0] - seam) / self.softness)
        return jnp.stack([0 * side, side * distance - x[:, 0]], 1)


def erasure() -> np.ndarray:
    """Bring the particle to the left well in half a period. It is read one period after that.

    Return the protocol (steps, 2), in the layout that the benchmark's own simulator reads.
    """

    def memory(x: Any) -> Any:
        return ((jnp.abs(x[0, 0]) - 5) ** 2 + x[0, 1] ** 2) / 2

    resting = ag.Task(
        potential=memory,
        start=ag.EquilibriumStart([[5.0, 0.0]]),
        terminal_cost=ag.Constant(0.0),
        diffusion=1.0,
        horizon=1.0,
        dt=1.0,
    )
    task = with_inertia(
        actuator=TwoWells(0.5),
        start=lambda key: resting.start(key),
        terminal_cost=ag.Sigmoid([1.0, 0.0], 0.0, 1.5),
        horizon=3 * math.pi,
        dt=math.pi / 100,
    )
    # The optimum with feedback is not needed here, so the search gets no feedback law to imitate.
    plan = search.solve(Problem(Model(task), np.random.default_rng(0)), lambda: None).plan
    plan = plan.repeat(20, 0)
    sharp = task.replace(actuator=TwoWells(1e-6), dt=task.dt / 20)
    ends = [
        rollout(lambda obs: plan[np.rint(obs[..., 0] * len(plan)).astype(int)], sharp, 2500, seed)
        .positions[:, -1, 0, 0]
        .copy()
        for seed in range(4)
    ]
    errors = np.concatenate(ends) > 0
    print(f"{errors.sum()} errors in {len(errors):,} episodes")
    return TwoWells.reach * plan[: len(plan) // 3]


def landauer() -> None:
    """Erase a bit in ever longer times, and plot the mean work beside kT·ln 2."""
    horizons, works, errors = [1, 2, 4, 8, 16, 32], [], []
    for horizon in horizons:
        task = ag.load_task("bit-erasure", horizon=float(horizon))
        cost = protocol(task).cost
        work = thermodynamics(make_policy("optimal", task), task, 20_000).work
        works.append(work.mean())
        errors.append(work.std() / len(work) ** 0.5)
        print(
            f"T = {horizon}: cost {cost:.4f}, work {works[-1]:.3f} ± {errors[-1]:.3f}", flush=True
        )
    figure = Figure(figsize=(6, 3.6), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.errorbar(horizons, works, 2 * np.array(errors), fmt="o-", label="the best protocol found")
    axes.axhline(math.log(2), color="#555555", ls="--", label="Landauer's limit, kT·ln 2")
    axes.set(xscale="log", xlabel="time for the erasure", ylabel="mean work (kT)", ylim=0)
    axes.set_xticks(horizons, map(str, horizons))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/media/landauer.png")


if __name__ == "__main__":
    for problem in overdamped, underdamped, erasure, landauer:
        if problem.__name__ in sys.argv[1:] or not sys.argv[1:]:
            begin = time.perf_counter()
            print(f"{problem.__name__}:", flush=True)
            problem()
            print(f"{time.perf_counter() - begin:.0f} s", flush=True)
