import gymnasium as gym
import numpy as np
import pytest

import apic_gym
from apic_baselines import Optimum, evaluate, make_policy, rollout

TASK = apic_gym.Task(
    terminal_cost=apic_gym.Target(1.0, 2.0),
    start=apic_gym.UniformStart([0.0, 0.0], 0.1, 2),
    diffusion=0.05,
    horizon=1.0,
    dt=0.02,
)


class Constant:
    """The least that `evaluate` asks of a policy."""

    def __init__(self, action):
        self.action = action

    def predict(self, obs):
        return np.full((len(obs), 4), self.action), None


def test_the_costs_are_minus_the_returns_of_the_env():
    policy, env = make_policy("lq", TASK), gym.make("ActiveParticles-v0", task=TASK)
    for episode, cost in enumerate(evaluate(policy, TASK, 3, seed=7).costs):
        obs, total, done = env.reset(seed=7 * 2**32 + episode)[0], 0.0, False
        while not done:
            obs, reward, done, _, _ = env.step(policy.predict(obs)[0])
            total += reward
        assert cost == pytest.approx(-total, rel=1e-4)


def test_all_policies_meet_the_same_starts_and_noise():
    idle, pushing = (rollout(Constant(action), TASK, 5).positions for action in (0.0, 0.1))
    time = np.linspace(0, 1, 51)[:, None, None]
    np.testing.assert_allclose(pushing - time, idle, atol=1e-5)
    assert np.ptp(idle[:, -1], axis=0).min() > 0.05


def test_work_and_distance_are_measured():
    still = TASK.replace(start=np.zeros((2, 2)), diffusion=0.0)
    score = evaluate(Constant(0.05), still, 2)
    assert (score.work, score.distance) == pytest.approx((4 * 0.5**2, 0.5 * 2**0.5), rel=1e-4)


def test_the_control_variate_sharpens_the_regret_without_moving_it():
    score = evaluate(make_policy("lq", TASK), TASK, 400)
    # For each coordinate with a = 4: the travel, and what each step's noise adds to the cost.
    travel = 4 * (1 + 0.1**2 / 12) / (2 * 5)
    cost = travel + sum(0.05 * 0.02 * 4 / (1 + 4 * 0.02 * left) for left in range(50))
    bound = travel + 0.05 * np.log(5)
    assert score.regret.kind == "ratio"
    assert score.regret.low < cost / bound < score.regret.high
    assert score.regret.high - score.regret.low < score.stderr / score.mean


@pytest.mark.parametrize("value", [0.0, -3.0])
def test_regret_is_a_difference_where_a_ratio_would_mislead(value):
    score = evaluate(Constant(0.0), TASK, 20, optimum=Optimum(value, 0.0, True, "given"))
    assert score.regret.kind == "difference"
    assert score.regret.value == pytest.approx(score.mean - value)


def test_an_unreliable_bound_is_marked():
    doubtful = Optimum(1.0, 0.0, False, "given", "thin evidence")
    assert "NOT RELIABLE: thin evidence" in str(doubtful)
    assert "unreliable" in str(evaluate(Constant(0.0), TASK, 20, optimum=doubtful).regret)


def test_a_clipped_expert_is_reported():
    task = TASK.replace(max_control=0.2)
    with pytest.warns(RuntimeWarning, match="raise max_control"):
        assert evaluate(make_policy("pontryagin", task), task, 4).clipped > 0.9


def test_a_policy_that_cannot_take_a_batch_is_told_so():
    class Single:
        def predict(self, obs):
            return np.zeros(4), None

    with pytest.raises(ValueError, match="must take a batch"):
        evaluate(Single(), TASK, 3)
    with pytest.raises(TypeError, match="predict"):
        evaluate("lq", TASK)
