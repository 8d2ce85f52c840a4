"""Stable-Baselines3 policies whose actors and critics are shared by all particles."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy, ContinuousCritic
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from apic_baselines._agents.particle_network import ParticleNetwork, forward

WIDTH = 64


class _TorchNetwork(nn.Module):
    """An MLP that all particles share: the PyTorch form of `ParticleNetwork`.

    It maps flat features (B, N·inputs) to outputs (B, N·outputs), for a batch of B observations of
    N particles. Only the first layer's bias differs between particles.
    """

    def __init__(self, n: int, inputs: int, outputs: int, activation: nn.Module) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, WIDTH, bias=False)
        self.particle_biases = nn.Parameter(torch.zeros(n, WIDTH))
        self.second = nn.Linear(WIDTH, WIDTH)
        self.last = nn.Linear(WIDTH, outputs)
        self.activation = activation
        for layer, gain in (self.first, 1.0), (self.second, 1.0), (self.last, 0.01):
            nn.init.normal_(layer.weight, std=gain / layer.in_features**0.5)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        per_particle = features.reshape(len(features), len(self.particle_biases), -1)
        return forward(self.weights(), per_particle, self.activation)

    def weights(self) -> ParticleNetwork:
        """Return the parameters in the order and layout of a `ParticleNetwork`."""
        first, second, last = self.first, self.second, self.last
        return ParticleNetwork(
            first.weight.T,
            self.particle_biases,
            second.weight.T,
            second.bias,
            last.weight.T,
            last.bias,
        )


class _SummedCritic(nn.Module):
    """A critic that sums one term per particle, computed by a network that all particles share.

    With `actions` = 0 it is a state-value function of the particles' features. Otherwise it is a
    Q-function, whose input has the features followed by `actions` entries for each particle.
    """

    def __init__(self, n: int, inputs: int, actions: int = 0) -> None:
        super().__init__()
        self.n = n
        self.n_features = n * inputs
        self.terms = _TorchNetwork(n, inputs + 2 * actions, 1, nn.SiLU())

    def forward(self, joined: Tensor) -> Tensor:
        if joined.shape[1] > self.n_features:
            features = joined[:, : self.n_features].unflatten(1, (self.n, -1))
            # The factor brings the actions' standard deviation near 1.
            action = 3 * joined[:, self.n_features :].unflatten(1, (self.n, -1))
            joined = torch.cat([features, action, action**2 / 2], -1)
        return self.terms(joined).sum(1, keepdim=True)


class _ConstantLogStd(nn.Module):
    """A log standard deviation that is learned, but the same in every state."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.log_std = nn.Parameter(torch.tensor(-1.5))

    def forward(self, features: Tensor) -> Tensor:
        return self.log_std.expand(len(features), self.size)


class SharedPPOPolicy(ActorCriticPolicy):
    """A PPO policy whose actor and value function each share one network across particles."""

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        n, inputs, _ = _sizes(self)
        self.action_net, self.value_net = _new_actor_network(self), _SummedCritic(n, inputs)  # type: ignore[assignment]
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class _SharedCritic(BasePolicy):
    """A mixin for SAC and TD3 that replaces each Q-network with a sum over particles."""

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)  # type: ignore[misc]
        critic.q_networks = [_SummedCritic(*_sizes(self)) for _ in critic.q_networks]
        for i, network in enumerate(critic.q_networks):
            critic.add_module(f"qf{i}", network)
        return critic


class SharedSACPolicy(_SharedCritic, SACPolicy):
    """A SAC policy whose actor and critics each share one network across particles."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        """Build SAC's actor, with the per-particle network as its mean and a constant log std."""
        actor: Any = super().make_actor(features_extractor)
        n, _, d = _sizes(self)
        actor.mu, actor.log_std = _new_actor_network(self), _ConstantLogStd(n * d)
        return actor


class SharedTD3Policy(_SharedCritic, TD3Policy):
    """A TD3 policy whose actor and critics each share one network across particles."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        """Build TD3's actor, with the per-particle network in place of the default one."""
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(_new_actor_network(self), nn.Tanh())
        return actor


def export(policy: Any) -> ParticleNetwork:
    """Copy the weights of a policy's actor into a NumPy `ParticleNetwork`."""
    actor = policy.action_net if isinstance(policy, ActorCriticPolicy) else policy.actor
    net = next(module for module in actor.modules() if isinstance(module, _TorchNetwork))
    return ParticleNetwork(*(array.detach().cpu().numpy().copy() for array in net.weights()))


def _sizes(policy: Any) -> tuple[int, int, int]:
    """Return the number of particles, and the numbers of features and of actions for each."""
    n, inputs = policy.observation_space.shape
    return n, inputs, policy.action_space.shape[0] // n


def _new_actor_network(policy: BasePolicy) -> _TorchNetwork:
    return _TorchNetwork(*_sizes(policy), nn.Tanh())
