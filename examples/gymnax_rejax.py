"""Train rejax's PPO through the gymnax adapter, and score it against the optimum.

Install the libraries with: pip install ".[gymnax]" rejax "gymnax==0.0.9"
"""

import gymnax.wrappers
import jax
from rejax import PPO

from apic_baselines import evaluate, make_policy
from apic_gym.gymnax import make

env, task = make("default", action_repeat=5)
if hasattr(gymnax.wrappers, "LegacyStepAPIWrapper"):

    class FiveValues(gymnax.wrappers.LegacyStepAPIWrapper):
        """From gymnax 1.0 on, `step` returns six values, while rejax 0.1.3 expects five."""

        def __deepcopy__(self, memo):
            return self  # rejax copies its env, and copying gymnax's wrapper recurses forever.

    env = FiveValues(env)

ppo = PPO.create(
    env=env,
    env_params=task,
    total_timesteps=2**17,  # rejax counts decisions, and each is 5 steps of the simulator.
    eval_freq=2**17,
    skip_initial_evaluation=True,
    learning_rate=1e-3,
    gamma=1.0,
    normalize_observations=True,
    normalize_rewards=True,
)
trained, _ = jax.jit(ppo.train)(jax.random.key(0))


@jax.jit
def policy(obs):
    """Return the mean of the trained Gaussian policy. rejax's own `make_act` samples from it."""
    obs = ppo.normalize_obs(trained.obs_rms_state, obs)
    weights = trained.actor_ts.params
    return ppo.actor.apply(weights, method=lambda actor: actor.action_mean(actor.features(obs)))


result = evaluate(policy, task)
idle = evaluate(make_policy("zero", task), task)
print(f"rejax's PPO: {result.regret}\nno control:  {idle.regret}")
