"""The oracle's answers at any state, and the diagnosis that is built on them."""

import json

import jax
import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

import bellman
from apic_baselines import diagnose, evaluate, load_agent, oracle, train
from apic_baselines._cli import main
from apic_baselines._oracle.routes import RouteOracle
from apic_baselines._oracle.sampled import SampledOracle
from apic_gym.sb3 import ActiveParticlesVecEnv
from bellman import forces, least_cost

WELL = bellman.WELL.replace(max_control=12.0)
LINE = WELL.replace(potential=None, max_control=60.0)
WEIGHTS = 1 / (1 / 3 + 2 * 0.04 * np.arange(26))  # On LINE, J = weight·(x − 1)² with so many left.


def line_cost(obs):
    left = 25 - np.rint(25 * obs[..., -1]).astype(int)
    noise = 2 * 0.3 * 0.04 * np.append(0, WEIGHTS.cumsum())
    return WEIGHTS[left] * (obs[..., 0] - 1) ** 2 + noise[left]


def line_policy(obs):
    left = 25 - round(25 * float(obs[-1]))
    return 2 * WEIGHTS[left] * (1 - obs[:1]) / LINE.max_control


def states(x, k):
    return np.stack(np.broadcast_arrays(x, np.divide(k, 25)), -1).astype(np.float32)


@pytest.fixture(scope="module")
def well():
    return oracle(WELL)


@pytest.mark.slow
def test_the_cost_to_go_is_that_of_brute_force_at_any_time(well):
    x = np.arange(-350, 351) / 100
    for k in 0, 17, 24:
        truth = least_cost(
            lambda x, t: 4 * x * (1 - x**2),
            lambda x: 3 * (x - 1) ** 2,
            x,
            forces(12),
            0.3,
            0.04,
            25 - k,
        )
        found = well.cost_to_go(states(x[150:-150], k))
        assert well.is_exact and found.reliable.all()
        np.testing.assert_allclose(found.value, truth[150:-150], rtol=2e-3, atol=5e-4)


@pytest.mark.slow
def test_no_action_beats_the_optimal_one_and_jit_gives_the_same(well):
    rng = np.random.default_rng(0)
    obs = states(rng.uniform(-1.8, 1.8, 300), rng.integers(25, size=300))
    best, actions = well.cost_to_go(obs), well.action(obs)
    np.testing.assert_allclose(well.cost_to_go(obs, actions).value, best.value, rtol=1e-6)
    for spread in 0.02, 1:
        others = actions + spread * rng.standard_normal(actions.shape)
        assert (well.cost_to_go(obs, others).value >= best.value - 1e-4).all()
    np.testing.assert_allclose(jax.jit(well.cost_to_go)(obs).value, best.value, rtol=1e-4)


@pytest.mark.slow
def test_a_state_beyond_the_grid_gets_a_grid_of_its_own():
    # The limit binds out there, so Riccati's answer would be far too low.
    truth, x = oracle(LINE.replace(max_control=15.0)), np.arange(-1000, 201) / 25
    cost = least_cost(lambda x, t: 0 * x, lambda x: 3 * (x - 1) ** 2, x, forces(15), 0.3, 0.04, 25)
    obs = states(np.array([-1.0, -30.0]), 0)
    assert jax.jit(truth.cost_to_go)(obs).reliable.tolist() == [True, False]
    found = truth.cost_to_go(obs)
    assert found.reliable.all()
    np.testing.assert_allclose(found.value, np.interp(obs[:, 0], x, cost), rtol=2e-3)


def test_a_linear_quadratic_oracle_is_the_closed_form_and_is_zero_after_the_end():
    truth, obs = oracle(LINE), states(np.linspace(-2, 2, 5)[:, None], np.arange(25))
    np.testing.assert_allclose(truth.cost_to_go(obs).value, line_cost(obs), rtol=1e-4)
    np.testing.assert_allclose(truth.action(obs[0, 3]), line_policy(obs[0, 3]), rtol=1e-4)
    assert truth.cost_to_go(states(0.0, 25)).value == 0
    assert truth.action(np.zeros((0, 2))).shape == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.zeros((4, 3))], r"observations must have shape \(…, 2\)"),
        ([np.full((4, 2), np.nan)], "NaN"),
        ([np.full((4, 2), 1.5)], "without normalisation"),
        ([np.zeros((4, 2)), np.zeros((3, 1))], "one for each observation"),
    ],
)
def test_bad_questions_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        oracle(LINE).cost_to_go(*arguments)


@pytest.mark.slow
def test_the_sampled_oracle_is_within_its_error_of_the_bound_far_from_the_optimal_paths():
    rng = np.random.default_rng(0)
    obs = states(rng.uniform(-4, 4, 24), rng.integers(25, size=24))
    left = 25 - np.rint(25 * obs[:, 1]).astype(int)
    bound = WEIGHTS[left] * (obs[:, 0] - 1) ** 2 + np.log(WEIGHTS[0] / WEIGHTS[left]) / (
        2 * LINE.beta
    )
    sampled = SampledOracle(LINE, 0, 0.2, False)
    found = sampled.cost_to_go(obs)
    assert found.reliable.mean() > 0.8
    assert (np.abs(found.value - bound) <= np.maximum(found.error, 0.005 * bound)).all()
    # An action that wastes a known amount, and leads nowhere in particular.
    after = sampled.cost_to_go(obs[:4], np.full((4, 1), 0.2))
    exact = oracle(LINE).cost_to_go(obs[:4], np.full((4, 1), 0.2)).value
    assert (np.abs(after.value - exact) <= after.error + 0.05).all()
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(sampled.cost_to_go)(obs)


@pytest.mark.slow
def test_without_noise_the_oracle_searches_from_each_state():
    searching, obs = RouteOracle(LINE.replace(diffusion=0.0), 0, 1.0, False), states(-2.0, [5])
    assert searching.cost_to_go(obs).value == pytest.approx(9 * WEIGHTS[20], rel=1e-3)
    np.testing.assert_allclose(searching.action(obs)[0], line_policy(obs[0]), rtol=1e-2)


def test_a_policy_that_errs_in_one_window_of_time_loses_only_there():
    def policy(obs):
        return line_policy(obs) + 0.05 * (0.39 < obs[-1] < 0.59)

    report = diagnose(policy, LINE, 64)
    # An error e in the control costs e²·dt/2, and more for the displacement that it leaves.
    each = (
        3**2
        * 0.04
        / 2
        * (1 + 2 * 0.04 * WEIGHTS[24 - np.arange(25)])
        * (abs(np.arange(25) - 12) <= 2)
    )
    np.testing.assert_allclose(report.lost, np.append(0, each.cumsum()), atol=2e-3)
    np.testing.assert_allclose(report.times, np.arange(26) * 0.04)
    regret = evaluate(policy, LINE, 1024).regret
    assert regret.low < 1 + report.lost[-1] / report.optimum < regret.high
    assert report.critic is None and "Pass one as `critic`" in str(report)


@pytest.mark.slow
def test_a_policy_that_errs_in_one_region_loses_only_there(well):
    class Timid:
        def predict(self, obs):
            if obs.ndim == 1:
                raise ValueError("batches only")
            return well.action(obs) * (np.abs(obs[:, :1] + 0.5) > 0.2)

    report = diagnose(Timid(), WELL, 32)
    is_inside = np.abs(report.positions[:, :-1, 0, 0] + 0.5) <= 0.2
    assert report.losses[is_inside].sum() > 0.5 * 32
    assert np.abs(report.losses[~is_inside]).max() < 1e-3


def test_a_function_is_set_beside_the_agents_own_cost_with_or_without_a_discount():
    report = diagnose(line_policy, LINE, 16, critic=lambda obs: -line_cost(obs))
    np.testing.assert_allclose(report.critic.predicted, report.critic.optimal, rtol=1e-4)
    np.testing.assert_allclose(report.critic.own, report.critic.optimal, atol=1e-3)
    # Without control or noise, all that is paid is the terminal cost, 25 steps after the start.
    still = LINE.replace(diffusion=0.0)
    check = diagnose(lambda obs: [0.0], still, 2, critic=line_cost, discount=0.9).critic
    assert check.optimal is None
    np.testing.assert_allclose(check.own[0], 12 * 0.9 ** np.arange(25)[::-1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["jax-ppo", "jax-td3"])
def test_our_critics_survive_a_file_and_predict_about_what_their_agents_pay(learner, tmp_path):
    train(learner, LINE, steps=2**15).save(tmp_path / "agent.npz")
    check = diagnose(load_agent(tmp_path / "agent.npz"), LINE, 128).critic
    np.testing.assert_allclose(
        check.predicted.mean(0)[[0, 12]], check.own.mean(0)[[0, 12]], rtol=0.25
    )


@pytest.mark.slow
def test_the_critics_of_stable_baselines_are_read_in_the_tasks_own_units_or_declined():
    envs = VecNormalize(ActiveParticlesVecEnv(2, LINE))
    envs.ret_rms.var = 49.0
    for model, layer in (
        (ppo := PPO("MlpPolicy", envs, gamma=1.0), ppo.policy.value_net),
        (td3 := TD3("MlpPolicy", envs, gamma=0.9, buffer_size=1), td3.critic.qf0[-1]),
    ):
        layer.weight.data[:], layer.bias.data[:] = 0, -2
        check = diagnose(model, LINE, 2).critic
        np.testing.assert_allclose(check.predicted, 14, rtol=1e-5)
        assert check.discount == model.gamma
    assert "entropy" in diagnose(SAC("MlpPolicy", envs, buffer_size=1), LINE, 2).critic_note


@pytest.mark.slow
def test_the_command_writes_the_figure_and_the_losses(tmp_path, capsys):
    (tmp_path / "a $b^$.toml").write_text(
        "diffusion = 0.1\nhorizon = 1.0\ndt = 0.1\nstart = [[0.0, 0.0]]\n"
        'terminal_cost = { type = "target", position = [1.0, 1.0] }'
    )
    task, out = str(tmp_path / "a $b^$.toml"), str(tmp_path / "runs")
    assert main(["diagnose", "zero", "--task", task, "--episodes", "64", "--out", out]) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    stored = json.loads((folder / "diagnosis.json").read_text("utf-8"))
    assert stored["lost"][0] == 0 and "exact optimum" in capsys.readouterr().out
    assert stored["optimum"] + stored["lost"][-1] == pytest.approx(
        2.4, abs=4 * stored["stderr"][-1]
    )
    with Image.open(folder / "diagnosis.png") as picture:
        assert np.std(picture.convert("L")) > 10
