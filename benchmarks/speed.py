"""Time the package against other implementations, and measure how its time and memory scale.

Usage: python benchmarks/speed.py [NAME…], with the `speed` extra, on an idle machine. Each
measurement runs in a fresh process.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import gymnasium as gym
import jax
import numpy as np

import apic_baselines
import apic_gym
import rivals
from apic_baselines._agents.compiled import loop, networks
from apic_baselines._agents.compiled.env import calibrated_env
from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.learners import jax_ppo
from apic_baselines._agents.training import Training, run_learner
from apic_gym._core.fields import terms
from apic_gym._interface import Progress, episode_key, flatten, kernel, observations, on_device

Work = Callable[[], Any]


def median_seconds(*works: Work, rounds: int = 15, calls: int = 1) -> list[float]:
    """Return the median time in seconds of one call of each function, after a warm-up round.

    The functions take turns, so that a slow spell of the machine affects them all. In each turn a
    function is called `calls` times in a row, as it would be in an episode.
    """
    times = np.empty((rounds + 1, len(works)))
    for row, column in np.ndindex(times.shape):
        begin = time.perf_counter()
        for _ in range(calls):
            works[column]()
        times[row, column] = (time.perf_counter() - begin) / calls
    return np.median(times[1:], 0).tolist()


def make_step_work(env: Any, steps: int) -> Work:
    """Return a function that steps `env` a number of times, with the resets that this needs."""
    env.reset(seed=0)
    action = 0.1 * env.action_space.sample()

    def work() -> None:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if isinstance(env, gym.Env) and (terminated or truncated):
                env.reset()

    return work


def make_decision_work(name: str, task: apic_gym.Task, **options: Any) -> Work:
    """Return a function that computes a controller's first action, whose horizon is the longest."""
    policy, obs = apic_baselines.make_policy(name, task, **options), first_observation(task)
    return lambda: policy.predict(obs)


def first_observation(task: apic_gym.Task) -> np.ndarray:
    return gym.make("ActiveParticles-v0", task=task).reset(seed=0)[0]


def single() -> list[float]:
    """Time one step of our single env, and one step of Gymnasium's Pendulum."""
    works = (make_step_work(gym.make(name), 2000) for name in ("ActiveParticles-v0", "Pendulum-v1"))
    return [total / 2000 for total in median_seconds(*works)]


def vector() -> list[float]:
    """Time a step of 4096 envs against batched NumPy, after checking that the two agree."""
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
    ours, other = median_seconds(
        make_step_work(envs, steps), lambda: [step(obs, action) for _ in range(10)], rounds=9
    )
    return [ours / steps, other / 10]


def vector_jax(tuned: bool) -> list[float]:
    """Time a step of 4096 envs against plain JAX, which gets our XLA option if `tuned`."""
    envs: Any = gym.make_vec("ActiveParticles-v0", 4096)
    envs.reset(seed=0)
    task, action = envs.task, 0.1 * envs.action_space.sample()
    episodes = rivals.jax_episodes(task, 4096, tuned)
    costs = [envs.step(action)[4]["cost"] for _ in range(task.n_steps)][-1]
    np.testing.assert_allclose(costs.mean(), episodes(action).mean(), 0.03)
    ours, other = median_seconds(
        make_step_work(envs, task.n_steps + 1), lambda: episodes(action), rounds=7
    )
    return [ours / (task.n_steps + 1), other / task.n_steps]


def pure(whole: bool) -> list[float]:
    """Time a step of our pure functions under a user's own `jit`, against plain JAX.

    If `whole`, this times `run_episodes`, and otherwise `step` in a `scan`.
    """
    task, keys = apic_gym.load_task("default"), jax.random.split(jax.random.key(0), 4096)
    action = np.full((4096, 10), 0.1, np.float32)

    def by_steps(action: Any, key: Any) -> Any:
        def step(state: Any, _: Any) -> tuple[Any, Any]:
            state, _, reward, _ = apic_gym.step(task, state, action)
            return state, reward

        return -jax.lax.scan(step, apic_gym.reset(task, key)[0], length=task.n_steps)[1].sum()

    def at_once(action: Any, keys: Any) -> Any:
        return apic_gym.run_episodes(task, lambda obs, key: action[0], keys).totals.cost

    ours = jax.jit(at_once if whole else jax.vmap(by_steps))
    theirs = rivals.jax_episodes(task, 4096, False)
    np.testing.assert_allclose(ours(action, keys).mean(), theirs(action).mean(), 0.03)
    times = median_seconds(lambda: np.asarray(ours(action, keys)), lambda: theirs(action), rounds=7)
    return [each / task.n_steps for each in times]


def paper(make_rival: Callable[..., Any], **overrides: float) -> list[float]:
    """Time one action of `apic-paper` against a rival implementation, after checking they agree."""
    task = apic_gym.load_task("default", **overrides)
    obs, rival = first_observation(task), make_rival(task, 20)
    # With almost no noise, both follow the same path, and their controls differ only by O(dt).
    noiseless = task.replace(diffusion=1e-7, max_control=1e3)
    probe_obs = np.append(np.random.default_rng(0).uniform(-1, 0, len(obs) - 1), 0)
    policy = apic_baselines.make_policy("apic-paper", noiseless)
    ours = noiseless.max_control * policy.predict(probe_obs)[0]
    theirs = make_rival(noiseless, 20)(probe_obs).ravel()
    np.testing.assert_allclose(ours, theirs, atol=0.02 * np.abs(ours).max())
    return median_seconds(make_decision_work("apic-paper", task), lambda: rival(obs), calls=20)


def mppi() -> list[float]:
    """Time one action of our `mppi` against `pytorch_mppi`."""
    task = apic_gym.load_task("default")
    obs, rival = first_observation(task), rivals.torch_mppi(task, 128)
    return median_seconds(
        make_decision_work("mppi", task, n_paths=128), lambda: rival(obs), calls=20
    )


def pontryagin() -> list[float]:
    """Time one solve of `gather-spread` by `pontryagin` and by IPOPT, and compare their costs."""
    task = apic_gym.load_task("gather-spread")
    begin = time.perf_counter()
    cost = apic_baselines.rollout(apic_baselines.make_policy("pontryagin", task), task).costs[0]
    middle = time.perf_counter()
    np.testing.assert_allclose(cost, rivals.ipopt_cost(task), 1e-4)
    return [middle - begin, time.perf_counter() - middle]


def discs(count: int) -> apic_gym.Task:
    """Return a task of soft discs that cover 80% of a periodic box, with their overlaps relaxed."""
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
    """Time a step of 10,000 soft discs against JAX-MD with its fastest neighbour-list settings."""
    task, steps = discs(10_000), 20
    settings = itertools.product((0.1, 0.3, 0.6, 1.0), ("OrderedSparse", "Dense"))
    theirs = [rivals.jax_md_steps(task, steps, *setting) for setting in settings]
    ours, *others = median_seconds(
        make_step_work(apic_gym.ActiveParticlesEnv(task), steps), *theirs, rounds=5
    )
    return [ours / steps, min(others) / steps]


def ppo(rival: str, **hyperparameters: int) -> list[float]:
    """Time whole trainings of `jax-ppo` and of `rival` with these settings, for each step."""
    task, steps = apic_gym.load_task("default"), 2**19

    def training(name: str, given: dict[str, int]) -> None:
        run_learner(name, task, 0, steps, False, given, recorder=CurveRecorder(task, 0, wanted=1))

    works = lambda: training("jax-ppo", {}), lambda: training(rival, hyperparameters)
    return [total / steps for total in median_seconds(*works, rounds=2)]


def ppo_profile() -> dict[str, float]:
    """Time the parts of a round of `jax-ppo` on the default task, for each simulator step."""
    task, key = apic_gym.load_task("default"), episode_key(np.zeros(2, np.uint32))
    bar, recorder = Progress("", False), CurveRecorder(task, 0)
    training = Training("jax-ppo", task, 0, 2**19, bar, {}, None, recorder)
    settings = loop.settings_for(jax_ppo.Settings, training, jax_ppo._defaults_for(training))
    env, trials = calibrated_env(task, settings.decisions, 0)
    statistics = networks.with_experience(None, env, trials)
    state = jax_ppo.initial_state(env, settings, statistics, np.random.default_rng(0))
    noise = jax.numpy.zeros((env.decisions, settings.episodes, task.action_size), np.float32)
    spent = jax.numpy.float32(0.5)
    stages = {
        "the simulator": lambda env, state: env.collect(lambda obs: 0 * obs[:, 1:], noise, key),
        "the policy": lambda env, state: env.collect(
            partial(networks.mlp, state.actor), noise, key
        ),
        "the updates": lambda env, state: jax_ppo.train_round(env, settings, state, spent, key),
    }
    arguments = flatten(env), on_device(state)
    compiled = (kernel()(stage) for stage in stages.values())
    works = (lambda run=run: jax.block_until_ready(run(*arguments)) for run in compiled)
    times = np.diff(median_seconds(*works, calls=5), prepend=0)  # Each includes those before it.
    return dict(zip(stages, times / (settings.episodes * task.n_steps), strict=True))


def oracle_rates() -> dict[str, float]:
    """Time the exact oracle on the states that the controller `lq` visits, for each state."""
    times = {}
    for name in "double-well", "hills-valleys", "vortex-swimmer", "flat-soft":
        task, truth = apic_gym.load_task(name), apic_baselines.oracle(name)
        x = apic_baselines.rollout(apic_baselines.make_policy("lq", task), task, 256).positions
        clock = np.linspace(0, 1, task.n_steps + 1)
        obs = observations.of_coordinates(x.reshape(*x.shape[:2], -1), clock)[:, :-1]
        (seconds,) = median_seconds(partial(truth.cost_to_go, obs), rounds=3)
        times[f"a state of `{name}`"] = seconds / obs[..., 0].size
    return times


def landscapes(count: int) -> list[float]:
    """Time a step of `count` envs with a random landscape each, against one fixed landscape."""
    task = apic_gym.load_task("random-landscapes")
    tasks = task, apic_gym.fixed_landscape(task, first_observation(task))
    steps = task.n_steps + 1
    works = (
        make_step_work(gym.make_vec("RandomLandscapes-v0", count, task=t), steps) for t in tasks
    )
    return [total / steps for total in median_seconds(*works)]


BATCH = "a step of 4096 envs"
DECISION = "an `apic-paper` decision"
TRAINING = "a training step of `jax-ppo`"
FIXED = "one fixed landscape"

# For each comparison: the function that times both sides, and the labels of our side and the other.
PAIRS: dict[str, tuple[Callable[[], list[float]], str, str]] = {
    "single": (single, "one step through `gym.make`", "`Pendulum-v1`"),
    "vector": (vector, BATCH, "batched NumPy"),
    "vector-jax": (partial(vector_jax, False), BATCH, "plain JAX"),
    "vector-tuned": (partial(vector_jax, True), BATCH, "plain JAX with our XLA option"),
    "pure": (partial(pure, False), "a pure `step` of 4096, under `vmap`", "plain JAX"),
    "episodes": (partial(pure, True), "a step of 4096 in `run_episodes`", "plain JAX"),
    "paper": (partial(paper, rivals.diffrax_apic), DECISION, "Diffrax"),
    "paper-jax": (partial(paper, rivals.jax_apic), DECISION, "plain JAX"),
    # APIC's worst case: at this γ no path's weight underflows, so every path needs its adjoint.
    "weighty": (
        partial(paper, rivals.jax_apic, control_weight=1e3),
        f"{DECISION} at γ = 1,000",
        "plain JAX",
    ),
    "mppi": (mppi, "an `mppi` decision", "`pytorch_mppi`"),
    "pontryagin": (pontryagin, "`pontryagin` on `gather-spread`", "CasADi with IPOPT"),
    "ppo": (partial(ppo, "stock-ppo"), TRAINING, "`stock-ppo`"),
    "ppo-tuned": (partial(ppo, "tuned-ppo"), TRAINING, "`tuned-ppo`"),
    "ppo-unrepeated": (partial(ppo, "jax-ppo", decisions=100), TRAINING, "itself without repeat"),
    "landscapes": (partial(landscapes, 4096), "a step of 4096 random landscapes", FIXED),
    "landscapes-64": (partial(landscapes, 64), "a step of 64 random landscapes", FIXED),
    "discs": (jax_md, "a step of 10,000 soft discs", "JAX-MD"),
}


PROFILES = {"ppo-profile": ppo_profile, "oracle": oracle_rates}


def sheet(particles: int) -> apic_gym.Task:
    """Return the default task with a square sheet of particles, each linked to its neighbours."""
    side, task = int(np.ceil(np.sqrt(particles))), apic_gym.load_task("default")
    start = 0.02 * np.indices((side, side)).reshape(2, -1).T[:particles] - 0.5
    wells = next(part for _, part in terms(task.potential))
    return task.replace(start=start, potential=wells + apic_gym.Springs(0.1, 0.02, cutoff=0.03))


# For each scaling test: the smaller of its two sizes, and a function that builds the work for a
# size.
GROWTH: dict[str, tuple[int, Callable[[int], Work]]] = {
    "envs, a step": (4096, lambda n: make_step_work(gym.make_vec("ActiveParticles-v0", n), 1)),
    "paths, an `apic-paper` decision": (
        2000,
        lambda n: make_decision_work("apic-paper", apic_gym.load_task("default"), n_paths=n),
    ),
    "steps, an `apic-paper` decision": (
        100,
        lambda n: make_decision_work("apic-paper", apic_gym.load_task("default", dt=3 / n)),
    ),
    "particles, a step": (
        100,
        lambda n: make_step_work(gym.make("ActiveParticles-v0", task=sheet(n)), 1),
    ),
    "soft discs, a step": (
        10_000,
        lambda n: make_step_work(apic_gym.ActiveParticlesEnv(discs(n)), 1),
    ),
    "particles, an `apic-paper` decision": (
        100,
        lambda n: make_decision_work("apic-paper", sheet(n)),
    ),
    "particles, an `apic` decision": (100, lambda n: make_decision_work("apic", sheet(n))),
}


def growth_times(name: str) -> list[float]:
    """Time a scaling test at its size, and at ten times that size."""
    size, make = GROWTH[name]
    return median_seconds(make(size), make(10 * size), calls=3)


def peak_memory(name: str, size: int) -> float:
    """Run a scaling test once, and return the whole process's peak memory in MB."""
    GROWTH[name][1](size)()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def run_in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a new process, and return its result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def format_duration(time: float) -> str:
    unit, size = ("s", 1) if time >= 1 else ("ms", 1e-3) if time >= 1e-3 else ("µs", 1e-6)
    return f"{time / size:.3g} {unit}"


def main() -> None:
    known = [*PAIRS, *PROFILES, "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    names = parser.parse_args().names or known
    if set(names) - set(known):
        parser.error(f"choose from {', '.join(known)}")
    print("| ours | time | against | time | theirs / ours |\n|---|--:|---|--:|--:|")
    for name, (pair, label, rival) in PAIRS.items():
        if name in names:
            ours, theirs = run_in_new_process(pair)
            ratio = f"{theirs / ours:.3g}"
            cells = label, format_duration(ours), rival, format_duration(theirs), ratio
            print(f"| {' | '.join(cells)} |", flush=True)
    for name in (name for name in PROFILES if name in names):
        parts = run_in_new_process(PROFILES[name])
        print(f"\n{name}:", ", ".join(f"{k} {format_duration(v)}" for k, v in parts.items()))
    if "growth" in names:
        print("\n| ten times the | size | time | factor | peak memory |\n|---|--:|--:|--:|--:|")
        for name, (size, _) in GROWTH.items():
            with tempfile.TemporaryDirectory() as cache:  # So that building a guide counts.
                os.environ["APIC_GYM_CACHE"] = cache
                memory, more = (run_in_new_process(peak_memory, name, n) for n in (size, 10 * size))
                first, second = run_in_new_process(growth_times, name)
            times = f"{format_duration(first)} → {format_duration(second)}"
            memories = f"{memory:.0f} → {more:.0f} MB"
            cells = name, f"{size:,} → {10 * size:,}", times, f"{second / first:.1f}", memories
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
