"""Stable-Baselines3 policies whose actors and critics are shared by all particles."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy, ContinuousCritic
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from apic_baselines._agents.network import Network

WIDTH = 64


class _Shared(nn.Module):
    """`Network` in PyTorch: from flat features (B, N·inputs) to (B, N·outputs)."""

    def __init__(self, n: int, inputs: int, outputs: int, activation: nn.Module) -> None:
        super().__init__()
        self.first, self.roles = (
            nn.Linear(inputs, WIDTH, False),
            nn.Parameter(torch.zeros(n, WIDTH)),
        )
        self.second, self.last = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, outputs)
        self.activation = activation
        for layer, gain in (self.first, 1.0), (self.second, 1.0), (self.last, 0.01):
            nn.init.normal_(layer.weight, std=gain / layer.in_features**0.5)
        nn.init.zeros_(self.last.bias)

    def forward(self, seen: Tensor) -> Tensor:
        hidden = self.first(seen.reshape(len(seen), len(self.roles), -1)) + self.roles
        return self.last(self.activation(self.second(self.activation(hidden)))).flatten(1)


class _Value(nn.Module):
    """A sum over particles, of their features and, for a Q-function, their actions."""

    def __init__(self, n: int, inputs: int, actions: int = 0) -> None:
        super().__init__()
        self.n, self.seen = n, n * inputs
        self.terms = _Shared(n, inputs + 2 * actions, 1, nn.SiLU())

    def forward(self, joined: Tensor) -> Tensor:
        if joined.shape[1] > self.seen:
            seen = joined[:, : self.seen].unflatten(1, (self.n, -1))
            action = 3 * joined[:, self.seen :].unflatten(1, (self.n, -1))  # To a spread near 1.
            joined = torch.cat([seen, action, action**2 / 2], -1)
        return self.terms(joined).sum(1, keepdim=True)


class _Spread(nn.Module):
    """A log standard deviation that is learned, but the same in every state."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self.log_std = size, nn.Parameter(torch.tensor(-1.5))

    def forward(self, seen: Tensor) -> Tensor:
        return self.log_std.expand(len(seen), self.size)


class SharedPPOPolicy(ActorCriticPolicy):
    """For PPO."""

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        n, inputs, _ = _sizes(self)
        self.action_net, self.value_net = _actor(self), _Value(n, inputs)  # type: ignore[assignment]
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class _SharedCritic(BasePolicy):
    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)  # type: ignore[misc]
        critic.q_networks = [_Value(*_sizes(self)) for _ in critic.q_networks]
        for i, network in enumerate(critic.q_networks):
            critic.add_module(f"qf{i}", network)
        return critic


class SharedSACPolicy(_SharedCritic, SACPolicy):
    """For SAC."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        """Swap in the shared network."""
        actor: Any = super().make_actor(features_extractor)
        n, _, d = _sizes(self)
        actor.mu, actor.log_std = _actor(self), _Spread(n * d)
        return actor


class SharedTD3Policy(_SharedCritic, TD3Policy):
    """For TD3."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        """Swap in the shared network."""
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(_actor(self), nn.Tanh())
        return actor


def export(policy: Any) -> Network:
    """A NumPy copy of a policy's actor."""
    actor = policy.action_net if isinstance(policy, ActorCriticPolicy) else policy.actor
    net = next(module for module in actor.modules() if isinstance(module, _Shared))
    arrays = net.first.weight.T, net.roles, net.second.weight.T, net.second.bias
    arrays += net.last.weight.T, net.last.bias  # type: ignore[assignment]
    return Network(*(array.detach().cpu().numpy().copy() for array in arrays))


def _sizes(policy: Any) -> tuple[int, int, int]:
    n, inputs = policy.observation_space.shape
    return n, inputs, policy.action_space.shape[0] // n


def _actor(policy: BasePolicy) -> _Shared:
    return _Shared(*_sizes(policy), nn.Tanh())
