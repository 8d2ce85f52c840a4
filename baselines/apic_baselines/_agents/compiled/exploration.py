"""The Gaussian exploration noise of the compiled learners, whose size follows the policy's cost.

Noise costs work. A size that suits an untrained policy would dominate the cost of a good one, which
can be thirty times lower. So the variance is kept proportional to the policy's cost without the
noise's share. That share is estimated from rewards, by regression on the square of the noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from apic_baselines._agents.compiled.env import Experience
from apic_gym._interface import vectors

# The weights of earlier rounds in two running averages. The price of noise, which is the cost of a
# unit of its square, hardly changes during training. The policy's cost does.
_PRICE_MEMORY = 0.98
_COST_MEMORY = 0.8
_OUTLIER_COST = 10.0  # An episode that is about to diverge must not decide the regression.


class Exploration(NamedTuple):
    """What the episodes so far have shown about the costs.

    Attributes:
        covariance, variance: the sums of a regression of a decision's cost on its squared noise.
        policy_cost: a running average of the episodes' median cost, without the noise's share.
    """

    covariance: Any = 0.0
    variance: Any = 0.0
    policy_cost: Any = 1.0

    def size(self, first: float, last: float, spent: Array, least_cost: float = 0.04) -> Array:
        """Return the standard deviation of the noise, when this fraction of the budget is spent.

        At the cost without control, which is the env's unit, it would fall geometrically from
        `first` to `last`. It does not grow above that cost. Nor does it shrink below `least_cost`,
        since a cost near zero, such as one that changes sign, must not end the exploration.
        """
        relative_cost = jnp.clip(jnp.abs(self.policy_cost), least_cost, 1)
        return first * (last / first) ** spent * jnp.sqrt(relative_cost)

    def cost_of(self, noise: Array) -> Array:
        """Return the cost that `noise` (D, B, m) is estimated to add to each decision, (D, B)."""
        price = jnp.where(self.covariance > 0, self.covariance / self.variance, 0)
        return price * jnp.sum(noise**2, -1)

    def after(self, seen: Experience, noise: Array) -> "Exploration":
        """Return the estimates after a further round of episodes, which had this `noise`."""
        # An episode's last decision is left out, since it includes the terminal cost.
        is_used, squares = seen.is_valid[1:], jnp.sum(noise**2, -1)

        def deviations(values: Array) -> Array:
            return jnp.where(is_used, values - values.mean(1, where=is_used, keepdims=True), 0)

        costs = deviations(jnp.clip(seen.costs[:-1], -_OUTLIER_COST, _OUTLIER_COST))
        predictors = deviations(squares[:-1])
        new = self._replace(
            covariance=_PRICE_MEMORY * self.covariance + jnp.sum(costs * predictors),
            variance=_PRICE_MEMORY * self.variance + jnp.sum(predictors**2),
        )
        cost = jnp.median(jnp.sum(seen.costs - new.cost_of(noise), 0, where=seen.is_valid))
        return new._replace(policy_cost=_COST_MEMORY * self.policy_cost + (1 - _COST_MEMORY) * cost)


def antithetic_noise(key: PRNGKeyArray, decisions: int, episodes: int, action_size: int) -> Array:
    """Draw standard normal noise (D, B, m), of opposite signs in the two halves of the episodes.

    Such antithetic pairs cancel the effects that do not depend on the direction of the noise.
    """
    half = vectors.normal(key, (decisions, -(-episodes // 2), action_size))
    return jnp.concatenate([half, -half], 1)[:, :episodes]
