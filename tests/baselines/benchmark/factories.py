"""Factories that take their steps in every kind of env, and a wrapper."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import jax
import numpy as np

import apic_gym
from apic_baselines import train


def idle(obs):
    return 0 * obs[..., :-1]


def take_steps(env, calls):
    env.reset(seed=2**31)
    for _ in range(calls):
        env.step(np.zeros(env.action_space.shape, np.float32))
    env.close()
    return idle


def make_env(task, **options):
    return gym.make("apic_gym:ActiveParticles-v0", task=task, **options)


def single(task, seed, steps):
    return take_steps(make_env(task), 7)


def held(task, seed, steps):
    return take_steps(make_env(task, action_repeat=4), 3)  # The last call ends after 2 steps.


def batched(task, seed, steps):
    return take_steps(gym.make_vec("ActiveParticles-v0", 3, task=task), 12)  # One call resets.


def in_other_processes(task, seed, steps):
    builders = [lambda: make_env(task)] * 2
    return take_steps(gym.vector.AsyncVectorEnv(builders, context="spawn"), 5)


def greedy(task, seed, steps):
    return take_steps(gym.make_vec("ActiveParticles-v0", steps, task=task), 2)


def built_in(task, seed, steps):
    return train("diffsim", task, seed, 1)


def pretrained(task, seed, steps):
    return idle


def compiled(task, seed, steps, score_checkpoint):
    single(task, seed, steps)
    apic_gym.run_episodes(task, lambda obs, key: idle(obs), jax.random.split(jax.random.key(0), 4))
    score_checkpoint(idle, jax.numpy.array(47))
    return idle


def improving(task, seed, steps, score_checkpoint):
    """Hand over one and the same policy, whose gain grows, after each of a hundred steps."""
    gain = np.zeros(())

    def policy(obs):
        return -gain * obs[..., :-1]

    score_checkpoint(policy)
    for _ in range(100):
        take_steps(make_env(task), 1)
        gain += 0.002
        score_checkpoint(policy)
    return policy


def diverging(task, seed, steps, score_checkpoint):
    score_checkpoint(lambda obs: np.nan * idle(obs))
    return single(task, seed, steps)


def in_threads(task, seed, steps):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: single(task, seed, steps), range(4)))
    return idle


def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 2)


def on_frames(task, seed, score_checkpoint):
    def policy(frames):
        return -0.2 * frames[..., 0, :-1]

    score_checkpoint(policy)
    return policy
