import gymnasium as gym
import jax
import jax.numpy as jnp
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
    """A minimal policy, which always returns the same action."""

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


def test_the_control_variate_narrows_the_regret_interval_without_bias():
    score = evaluate(make_policy("lq", TASK), TASK, 400)
    # For each coordinate with a = 4: the travel, and what each step's noise adds to the cost.
    travel = 4 * (1 + 0.1**2 / 12) / (2 * 5)
    cost = travel + sum(0.05 * 0.02 * 4 / (1 + 4 * 0.02 * left) for left in range(50))
    assert (score.regret.kind, score.regret.against) == ("ratio", "exact")
    assert score._reference.exact == pytest.approx(np.prod(TASK.shape) * cost, rel=1e-3)
    assert score.regret.low < 1 < score.regret.high  # Here `lq` is the best policy.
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


def test_an_object_that_is_not_a_policy_is_refused():
    with pytest.raises(TypeError, match="predict"):
        evaluate("lq", TASK)


@pytest.mark.parametrize(("start", "episodes"), [([[0.0, 0.0]], 1), (TASK.start, 20)])
def test_a_policy_below_the_bound_disproves_it(start, episodes):
    task = TASK.replace(start=start, terminal_cost=lambda x: jnp.sum((x - 1) ** 2) - 9)
    wrong = Optimum(0.0139, 0.0, True, "given")
    score = evaluate(lambda obs: 0 * obs[:-1], task, episodes, optimum=wrong)
    with pytest.warns(RuntimeWarning, match="clearly below the bound of 0.0139"):
        regret = score.regret
    assert (regret.disproved, regret.reliable, regret.kind) == (True, False, "difference")
    assert "disproves" in str(regret) and "×" not in str(regret)


@pytest.mark.parametrize("episodes", [1, 4, 5])
@pytest.mark.parametrize(
    "function",
    [
        lambda obs: (1 - obs[:-1]) / (9 + np.sum(obs)),
        lambda obs: (1 - obs[:, :-1]) / (9 + obs.sum(1, keepdims=True)),
        lambda obs: ((1 - obs[..., :-1]) / (9 + np.sum(obs)), None),
        lambda obs: tuple((1 - obs[:-1]) / (9 + np.sum(obs))),
        jax.jit(lambda obs: (1 - obs[:-1]) / (9 + jnp.sum(obs))),
    ],
    ids=["one", "batch", "wrong on a batch", "tuple", "jax"],
)
def test_a_plain_function_is_a_policy(function, episodes):
    class Same:
        def predict(self, obs):
            return (1 - obs[:, :-1]) / (9 + obs.sum(1, keepdims=True))

    expected = evaluate(Same(), TASK, episodes).costs
    np.testing.assert_allclose(evaluate(function, TASK, episodes).costs, expected, rtol=1e-5)


def test_the_error_for_a_wrong_action_shape_names_the_right_one():
    with pytest.raises(ValueError, match=r"action of shape \(4,\)"):
        evaluate(lambda obs: obs, TASK, 3)


def test_a_gymnasium_id_is_a_task():
    sources = "double-well", "DoubleWell-v0", "apic_gym:DoubleWell-v0"
    assert len({evaluate(lambda obs: [0.1], source, 2).mean for source in sources}) == 1


def test_wrappers_stand_between_the_policy_and_the_score():
    wrappers = [
        lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(10)),
        lambda env: gym.wrappers.TransformReward(env, lambda reward: 0.0),
        lambda env: gym.wrappers.FrameStackObservation(env, 3),
        lambda env: gym.wrappers.TimeAwareObservation(env, flatten=False),
    ]
    plain = evaluate(lambda obs: (1 - obs[:-1]) / 9, TASK, 12, 3)
    wrapped = evaluate(
        lambda o: 5 + 5 * (1 - o["obs"][-1, :-1]) / 9, TASK, 12, 3, wrappers=wrappers
    )
    np.testing.assert_allclose(wrapped.costs, plain.costs, rtol=1e-4)
    assert wrapped.regret.low == pytest.approx(plain.regret.low, rel=1e-4)


def test_a_wrapper_may_hold_each_action():
    wrappers = [lambda env: gym.wrappers.MaxAndSkipObservation(env, 5)]
    controls = rollout(lambda obs: np.full(4, obs[-1]), TASK, 2, wrappers=wrappers).controls
    np.testing.assert_allclose(controls[1, :, 0, 0], np.arange(50) // 5, atol=1e-5)


def test_wrappers_that_would_spoil_the_score_are_named():
    with pytest.raises(ValueError, match="before the horizon"):
        evaluate(Constant(0.0), TASK, 2, wrappers=[lambda env: gym.wrappers.TimeLimit(env, 5)])
    with pytest.warns(RuntimeWarning, match="obs_rms"):
        evaluate(Constant(0.0), TASK, 2, wrappers=[gym.wrappers.NormalizeObservation])


def test_a_controller_for_another_max_control_is_named():
    with pytest.warns(RuntimeWarning, match="made for max_control = 10, and the task has 3"):
        evaluate(make_policy("lq", TASK), TASK.replace(max_control=3.0), 2)


def test_wrappers_may_render(tmp_path):
    task, frames = TASK.replace(horizon=0.04), []

    def policy(obs):
        frames.append(obs["pixels"])
        return (1 - obs["state"][:-1]) / 9

    pixels = [lambda env: gym.wrappers.AddRenderObservation(env, render_only=False)]
    plain = evaluate(lambda obs: (1 - obs[:-1]) / 9, task, 2).costs
    np.testing.assert_allclose(evaluate(policy, task, 2, wrappers=pixels).costs, plain, rtol=1e-5)
    assert len({frame.tobytes() for frame in frames}) == 4

    filming = [lambda env: gym.wrappers.RecordVideo(env, tmp_path / "films", lambda i: i > 0)]
    evaluate(make_policy("zero", task), task, 3, wrappers=filming)
    assert len(list(tmp_path.glob("films/*.mp4"))) == 2
