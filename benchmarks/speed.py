"""Time the package beside its rivals, and measure how its time and memory grow.

Usage: python benchmarks/speed.py [NAME…], with the `speed` extra, on an idle machine.
Each measurement runs in a fresh process.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import jax
import numpy as np

import apic_baselines
import apic_gym
import rivals
from apic_gym._core.fields import terms

Work = Callable[[], Any]


def seconds(*works: Work, rounds: int = 15, calls: int = 1) -> list[float]:
    """The median time of one call of each, after a first turn.

    They take turns, and so share any slow spell. A turn is `calls` in a row, as in an episode.
    """
    times = np.empty((rounds + 1, len(works)))
    for row, column in np.ndindex(times.shape):
        begin = time.perf_counter()
        for _ in range(calls):
            works[column]()
        times[row, column] = (time.perf_counter() - begin) / calls
    return np.median(times[1:], 0).tolist()


def stepping(env: Any, steps: int) -> Work:
    """Take `steps` steps, with the resets that fall among them."""
    env.reset(seed=0)
    action = 0.1 * env.action_space.sample()

    def work() -> None:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if isinstance(env, gym.Env) and (terminated or truncated):
                env.reset()

    return work


def deciding(name: str, task: apic_gym.Task, **options: Any) -> Work:
    """An episode's first decision, which has the longest horizon."""
    policy, obs = apic_baselines.make_policy(name, task, **options), first_observation(task)
    return lambda: policy.predict(obs)


def first_observation(task: apic_gym.Task) -> np.ndarray:
    return gym.make("ActiveParticles-v0", task=task).reset(seed=0)[0]


def single() -> list[float]:
    works = (stepping(gym.make(name), 2000) for name in ("ActiveParticles-v0", "Pendulum-v1"))
    return [total / 2000 for total in seconds(*works)]


def vector() -> list[float]:
    envs: Any = gym.make_vec("ActiveParticles-v0", 4096)
    obs, action = envs.reset(seed=0)[0], envs.action_space.sample()
    step, task = rivals.numpy_step(envs.task), envs.task
    after, reward, *_ = envs.step(action)
    theirs, their_reward = step(obs, action)
    noise = 2 * np.sqrt(task.diffusion * task.dt)
    np.testing.assert_allclose(
        [np.std((after - theirs)[:, :-1]), *reward], [noise, *their_reward], 0.02
    )
    steps = task.n_steps + 1  # One whole episode, and the step that resets.
    ours, other = seconds(
        stepping(envs, steps), lambda: [step(obs, action) for _ in range(10)], rounds=9
    )
    return [ours / steps, other / 10]


def vector_jax(tuned: bool) -> list[float]:
    envs: Any = gym.make_vec("ActiveParticles-v0", 4096)
    envs.reset(seed=0)
    task, action = envs.task, 0.1 * envs.action_space.sample()
    episodes = rivals.jax_episodes(task, 4096, tuned)
    costs = [envs.step(action)[4]["cost"] for _ in range(task.n_steps)][-1]
    np.testing.assert_allclose(costs.mean(), episodes(action).mean(), 0.03)
    ours, other = seconds(stepping(envs, task.n_steps + 1), lambda: episodes(action), rounds=7)
    return [ours / (task.n_steps + 1), other / task.n_steps]


def pure(whole: bool) -> list[float]:
    """Our pure functions under a user's own `jit`: `step` in a `scan`, or whole episodes."""
    task, keys = apic_gym.load_task("default"), jax.random.split(jax.random.key(0), 4096)
    action = np.full((4096, 10), 0.1, np.float32)

    def by_steps(action: Any, key: Any) -> Any:
        def step(state: Any, _: Any) -> tuple[Any, Any]:
            state, _, reward, _ = apic_gym.step(task, state, action)
            return state, reward

        return -jax.lax.scan(step, apic_gym.reset(task, key)[0], length=task.n_steps)[1].sum()

    def at_once(action: Any, keys: Any) -> Any:
        return apic_gym.run_episodes(task, lambda obs, key: action[0], keys).totals.cost

    ours, theirs = (
        jax.jit(at_once if whole else jax.vmap(by_steps)),
        rivals.jax_episodes(task, 4096, False),
    )
    np.testing.assert_allclose(ours(action, keys).mean(), theirs(action).mean(), 0.03)
    times = seconds(lambda: np.asarray(ours(action, keys)), lambda: theirs(action), rounds=7)
    return [each / task.n_steps for each in times]


def paper(make_rival: Callable[..., Any], **overrides: float) -> list[float]:
    task = apic_gym.load_task("default", **overrides)
    obs, rival = first_observation(task), make_rival(task, 20)
    # With next to no noise, both follow the same path, and differ by O(dt) alone.
    calm = task.replace(diffusion=1e-7, max_control=1e3)
    spread = np.append(np.random.default_rng(0).uniform(-1, 0, len(obs) - 1), 0)
    ours = calm.max_control * apic_baselines.make_policy("apic-paper", calm).predict(spread)[0]
    theirs = make_rival(calm, 20)(spread).ravel()
    np.testing.assert_allclose(ours, theirs, atol=0.02 * np.abs(ours).max())
    return seconds(deciding("apic-paper", task), lambda: rival(obs), calls=20)


def mppi() -> list[float]:
    task = apic_gym.load_task("default")
    obs, rival = first_observation(task), rivals.torch_mppi(task, 128)
    return seconds(deciding("mppi", task, n_paths=128), lambda: rival(obs), calls=20)


def pontryagin() -> list[float]:
    task, begin = apic_gym.load_task("gather-spread"), time.perf_counter()
    cost = apic_baselines.rollout(apic_baselines.make_policy("pontryagin", task), task).costs[0]
    middle = time.perf_counter()
    np.testing.assert_allclose(cost, rivals.ipopt_cost(task), 1e-4)
    return [middle - begin, time.perf_counter() - middle]


def discs(count: int) -> apic_gym.Task:
    """Soft discs that cover 80% of a periodic box, after their first overlaps have relaxed."""
    side = float(np.sqrt(count * np.pi / 4 / 0.8))
    task = apic_gym.Task(
        potential=apic_gym.SoftRepulsion(10.0),
        terminal_cost=apic_gym.Constant(0.0),
        space=apic_gym.Periodic([[0, side]] * 2),
        start=np.random.default_rng(0).uniform(0, side, (count, 2)),
        diffusion=0.1,
        horizon=100.0,
        dt=0.01,
    )
    env = apic_gym.ActiveParticlesEnv(task)
    env.reset(seed=0)
    for _ in range(50):
        obs = env.step(np.zeros(2 * count, np.float32))[0]
    return task.replace(start=obs[:-1].reshape(-1, 2))


def jax_md() -> list[float]:
    """Against the quickest of its settings."""
    task, steps = discs(10_000), 20
    settings = itertools.product((0.1, 0.3, 0.6, 1.0), ("OrderedSparse", "Dense"))
    theirs = [rivals.jax_md_steps(task, steps, *setting) for setting in settings]
    ours, *others = seconds(stepping(apic_gym.ActiveParticlesEnv(task), steps), *theirs, rounds=5)
    return [ours / steps, min(others) / steps]


def ppo() -> list[float]:
    """The two examples, which share the network and the settings, after compilation."""
    examples, task, updates = Path(__file__).parent.parent / "examples", apic_gym.load_task(), 4
    jax_ppo, sb3 = (runpy.run_path(str(examples / name)) for name in ("jax_ppo.py", "own_agent.py"))
    model, steps = sb3["untrained"](task, 0), updates * jax_ppo["EPISODES"] * task.n_steps
    key = jax.random.key(0)
    works = (
        lambda: jax.block_until_ready(jax_ppo["train"](task, key, updates)),
        lambda: model.learn(steps),
    )
    return [total / steps for total in seconds(*works, rounds=5)]


def landscapes(count: int) -> list[float]:
    """A landscape for each episode, against one of them for all."""
    task = apic_gym.load_task("random-landscapes")
    tasks = task, apic_gym.fixed_landscape(task, first_observation(task))
    steps = task.n_steps + 1
    works = (stepping(gym.make_vec("RandomLandscapes-v0", count, task=t), steps) for t in tasks)
    return [total / steps for total in seconds(*works)]


BATCH, DECISION = "a step of 4096 envs", "an `apic-paper` decision"
PAIRS: dict[str, tuple[Callable[[], list[float]], str, str]] = {
    "single": (single, "one step through `gym.make`", "`Pendulum-v1`"),
    "vector": (vector, BATCH, "batched NumPy"),
    "vector-jax": (partial(vector_jax, False), BATCH, "plain JAX"),
    "vector-tuned": (partial(vector_jax, True), BATCH, "plain JAX with our XLA option"),
    "pure": (partial(pure, False), "a pure `step` of 4096, under `vmap`", "plain JAX"),
    "episodes": (partial(pure, True), "a step of 4096 in `run_episodes`", "plain JAX"),
    "paper": (partial(paper, rivals.diffrax_apic), DECISION, "Diffrax"),
    "paper-jax": (partial(paper, rivals.jax_apic), DECISION, "plain JAX"),
    # APIC's worst case: at this γ every path has weight, and needs its adjoint.
    "weighty": (
        partial(paper, rivals.jax_apic, control_weight=1e3),
        "one at γ = 1,000",
        "plain JAX",
    ),
    "mppi": (mppi, "an `mppi` decision", "`pytorch_mppi`"),
    "pontryagin": (pontryagin, "`pontryagin` on `gather-spread`", "CasADi with IPOPT"),
    "ppo": (ppo, "a step of PPO's training, inside `jit`", "Stable-Baselines3"),
    "landscapes": (partial(landscapes, 4096), "a step of 4096 random landscapes", "a fixed one"),
    "landscapes-64": (partial(landscapes, 64), "a step of 64 random landscapes", "a fixed one"),
    "discs": (jax_md, "a step of 10,000 soft discs", "JAX-MD"),
}


def sheet(particles: int) -> apic_gym.Task:
    """The default task with a square sheet of particles, each linked to its neighbours."""
    side, task = int(np.ceil(np.sqrt(particles))), apic_gym.load_task("default")
    start = 0.02 * np.indices((side, side)).reshape(2, -1).T[:particles] - 0.5
    wells = next(part for _, part in terms(task.potential))
    return task.replace(start=start, potential=wells + apic_gym.Springs(0.1, 0.02, cutoff=0.03))


GROWTH: dict[str, tuple[int, Callable[[int], Work]]] = {
    "envs, a step": (4096, lambda n: stepping(gym.make_vec("ActiveParticles-v0", n), 1)),
    "paths, an `apic-paper` decision": (
        2000,
        lambda n: deciding("apic-paper", apic_gym.load_task("default"), n_paths=n),
    ),
    "steps, an `apic-paper` decision": (
        100,
        lambda n: deciding("apic-paper", apic_gym.load_task("default", dt=3 / n)),
    ),
    "particles, a step": (
        100,
        lambda n: stepping(gym.make("ActiveParticles-v0", task=sheet(n)), 1),
    ),
    "soft discs, a step": (10_000, lambda n: stepping(apic_gym.ActiveParticlesEnv(discs(n)), 1)),
    "particles, an `apic-paper` decision": (100, lambda n: deciding("apic-paper", sheet(n))),
    "particles, an `apic` decision": (100, lambda n: deciding("apic", sheet(n))),
}


def growth_times(name: str) -> list[float]:
    size, make = GROWTH[name]
    return seconds(make(size), make(10 * size), calls=3)


def peak_memory(name: str, size: int) -> float:
    """Of the whole process, in MB."""
    GROWTH[name][1](size)()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def shown(time: float) -> str:
    unit, size = ("s", 1) if time >= 1 else ("ms", 1e-3) if time >= 1e-3 else ("µs", 1e-6)
    return f"{time / size:.3g} {unit}"


def main() -> None:
    known = [*PAIRS, "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    names = parser.parse_args().names or known
    if set(names) - set(known):
        parser.error(f"choose from {', '.join(known)}")
    print("| ours | time | against | time | theirs / ours |\n|---|--:|---|--:|--:|")
    for name, (pair, label, rival) in PAIRS.items():
        if name in names:
            ours, theirs = afresh(pair)
            cells = label, shown(ours), rival, shown(theirs), f"{theirs / ours:.3g}"
            print(f"| {' | '.join(cells)} |", flush=True)
    if "growth" in names:
        print("\n| ten times the | size | time | factor | peak memory |\n|---|--:|--:|--:|--:|")
        for name, (size, _) in GROWTH.items():
            with tempfile.TemporaryDirectory() as cache:  # So that building a guide counts.
                os.environ["APIC_GYM_CACHE"] = cache
                memory, more = (afresh(peak_memory, name, n) for n in (size, 10 * size))
                first, second = afresh(growth_times, name)
            times, memories = f"{shown(first)} → {shown(second)}", f"{memory:.0f} → {more:.0f} MB"
            cells = name, f"{size:,} → {10 * size:,}", times, f"{second / first:.1f}", memories
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
