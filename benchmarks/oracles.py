"""Measure the oracle that estimates F, on the states of bad policies.

Usage: python benchmarks/oracles.py [chain] [crowd]

`chain` times it on `kink-chain`. `crowd` checks it against the truth: three particles cross the
landscape of `hills-valleys`, and the oracle is not told that they are independent.
"""

import sys
import time

import numpy as np

from apic_baselines import make_policy, oracle, rollout
from apic_baselines._oracle.sampled import SampledOracle
from apic_gym import Task, load_task
from apic_gym._interface import observations


def bad_states(task: Task, count: int) -> np.ndarray:
    """Return observations at random times: half under `lq`, and half under random actions."""
    rng = np.random.default_rng(0)
    policies = make_policy("lq", task), lambda obs: rng.uniform(-0.3, 0.3, task.action_size)
    x = np.concatenate([rollout(each, task, count // 2).positions for each in policies])
    k = rng.integers(task.n_steps, size=count)
    return observations.of_coordinates(x[np.arange(count), k].reshape(count, -1), k / task.n_steps)


def chain() -> None:
    """Print the share of 256 states that are reliable, and the time that they take."""
    task = load_task("kink-chain")
    obs, begin = bad_states(task, 256), time.perf_counter()
    found = oracle(task).cost_to_go(obs)
    error, seconds = np.median(found.error / found.value), time.perf_counter() - begin
    print(f"chain: {found.reliable.mean():.1%} reliable, median error {error:.1%}, {seconds:.0f} s")


def crowd() -> None:
    """Print how far the reliable estimates lie from the exact costs, which exceed F a little."""
    one = load_task("hills-valleys", max_control=20.0, dt=0.03)
    task = one.replace(start=np.ravel(one.start) + np.array([[0, 0], [0.3, 0], [0, 0.3]]))
    obs = bad_states(task.replace(max_control=2.0), 128)
    x, clock = observations.positions(obs, task.shape), observations.progress(obs)
    truth = oracle(one).cost_to_go(observations.of_coordinates(x, clock[:, None])).value.sum(1)
    found = SampledOracle(task, 0, 1.0, None).cost_to_go(obs)
    ratios = (found.value / truth)[found.reliable]
    print(f"crowd: {found.reliable.mean():.1%} reliable, {np.sum(ratios > 1.02)} of them too high")
    print(f"their estimates are {ratios.min():.3f} to {ratios.max():.3f} times the exact cost")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("chain", "crowd"):
        {"chain": chain, "crowd": crowd}[name]()
