"""Train Stable-Baselines3's PPO on the env, and score it against the optimum. Needs the rl extra.

In this folder, `apic benchmark --suite v2-short --agents own_agent:make` scores it on four tasks.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import apic_baselines
import apic_gym
from apic_gym.sb3 import ActiveParticlesVecEnv


def untrained(task, seed):
    # The horizon is part of the problem, so nothing is discounted.
    envs = VecNormalize(ActiveParticlesVecEnv(64, task), gamma=1.0)
    return PPO(
        "MlpPolicy",
        envs,
        n_steps=task.n_steps,
        batch_size=16 * task.n_steps,
        learning_rate=1e-3,
        gamma=1.0,
        policy_kwargs={"log_std_init": -1.5},
        seed=2**31 + seed,  # Evaluation never uses the env seeds from 2³¹ to 2³² − 1.
    )


def make(task, seed, steps=None, score_checkpoint=lambda model: None):
    """Return a trained model. `apic benchmark` sets `steps` from `--steps` or from the suite.

    By default it trains for 8,192 episodes, as the package's own `ppo` agent does.
    """
    model = untrained(task, seed)

    def after_step(*_):
        score_checkpoint(model)  # The benchmark measures the learning curve from these.
        return True

    return model.learn(steps or 8192 * task.n_steps, after_step)


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    result = apic_baselines.evaluate(make(task, seed=0), task, episodes=100)
    print(f"cost {result.mean:.3f}, over the optimum {result.regret}")
