"""Finding a policy's critic, and reading it as a cost in the task's own units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._agents.agent import Agent
from apic_baselines._evaluation.action_repeat import HeldPolicy
from apic_baselines._evaluation.sb3_models import SB3Agent, agent_from_model, is_sb3_model
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import checks

_EXPLORATION = "The critic was trained on episodes with exploration noise, and these have none."


class CriticReader(NamedTuple):
    """A critic, as a function from observations (P, size) and actions (P, m) to costs (P,).

    Attributes:
        discount: its discount for each decision.
        note: what to keep in mind when reading it.
    """

    cost_to_go: Callable[[np.ndarray, np.ndarray], np.ndarray]
    discount: float
    note: str = ""


def from_function(critic: Any, discount: float) -> CriticReader:
    """Wrap a user's function from a batch of observations to their values, which are returns."""
    if not callable(critic):
        raise TypeError("critic must be a function from a batch of observations to their values")
    if checks.number("discount", discount, "positive") > 1:
        raise ValueError(f"discount must be at most 1, but is {discount}")

    def cost_to_go(obs: np.ndarray, actions: np.ndarray) -> np.ndarray:
        values = checks.finite_array("the critic's result", critic(obs), (len(obs),), (len(obs), 1))
        return -values.ravel()

    return CriticReader(cost_to_go, float(discount))


def from_policy(policy: Any, task: Task, is_wrapped: bool) -> CriticReader:
    """Return the policy's own critic, or raise `Unsuited` with the reason why it cannot be read."""
    policy = policy.policy if isinstance(policy, HeldPolicy) else policy
    policy = agent_from_model(policy, task.n_steps) if is_sb3_model(policy) else policy
    if not isinstance(policy, Agent | SB3Agent):
        raise Unsuited("the policy has none that can be read. Pass one as `critic`")
    if is_wrapped:
        raise Unsuited("wrappers may change its observations and rewards. Pass one as `critic`")
    if isinstance(policy, SB3Agent):
        return _from_sb3(policy)
    if policy.critic is None:
        raise Unsuited("this agent holds none. Newly trained jax-ppo agents do")
    return CriticReader(policy.critic.cost_to_go, 1.0, _EXPLORATION)


def _from_sb3(agent: SB3Agent) -> CriticReader:
    """Read V from an on-policy model or Q from TD3 or DQN, and undo `VecNormalize`'s scaling."""
    torch = checks.import_optional("torch", "rl")
    model, statistics = agent.model, agent.statistics
    if hasattr(model, "target_entropy"):
        raise Unsuited("it includes an entropy bonus, so it does not predict a cost")
    if hasattr(model.policy, "lstm_actor"):
        raise Unsuited("it is recurrent, so it is no function of the observation")
    if not (_is_on_policy(model) or hasattr(model, "policy_delay") or hasattr(model, "q_net")):
        raise Unsuited(f"that of {type(model).__name__} cannot be read. Pass one as `critic`")
    if statistics is None and model._last_original_obs is not None and _is_on_policy(model):
        raise Unsuited("it was trained under VecNormalize, whose scale of the rewards is missing")
    if statistics is None and agent.caveat:
        raise Unsuited("it was trained under VecNormalize, whose statistics are missing")
    scale, note = 1.0, _EXPLORATION
    if statistics is not None and statistics.norm_reward:
        scale = float(np.sqrt(statistics.ret_rms.var + statistics.epsilon))
        if np.isfinite(statistics.clip_reward):
            note += f" It never saw a reward beyond ±{statistics.clip_reward * scale:.3g}."

    def cost_to_go(obs: np.ndarray, actions: np.ndarray) -> np.ndarray:
        inputs, _ = model.policy.obs_to_tensor(
            obs if statistics is None else statistics.normalize_obs(obs)
        )
        with torch.no_grad():
            if _is_on_policy(model):
                values = model.policy.predict_values(inputs)
            elif hasattr(model, "q_net"):
                values = model.q_net(inputs).gather(1, torch.as_tensor(actions).long())
            else:
                values = model.critic.q1_forward(inputs, torch.as_tensor(actions).to(inputs))
        return -scale * values.cpu().numpy().ravel()

    return CriticReader(cost_to_go, float(model.gamma), note)


def _is_on_policy(model: Any) -> bool:
    return hasattr(model.policy, "predict_values")
