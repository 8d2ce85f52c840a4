"""A policy scores as it does in a user's own loop, wherever it keeps its memory."""

import functools
import itertools
import sys
import types

import gymnasium as gym
import jax
import numpy as np
import pytest
import torch

import apic_gym
from apic_baselines import Controller, evaluate, make_policy, rollout, team
from apic_baselines._apps.compare.scoring import load_user_agents
from apic_baselines._evaluation.actors import Actor
from apic_gym.multi_agent import parallel_env

TASK = apic_gym.Task(
    terminal_cost=apic_gym.Target(1.0, 2.0),
    start=apic_gym.UniformStart([0.0], 1.0, 2),
    diffusion=0.05,
    horizon=0.7,
    dt=0.1,
)
EPISODES = 4
GAINS = np.array([0.1, 0.2])
_level = 0.0


def pull(obs):
    return (1 - obs[..., :-1]) / 5


def own_loop(decide, wrappers=(), before_episode=lambda: None):
    env = gym.make("ActiveParticles-v0", task=TASK)
    env, costs = functools.reduce(lambda inner, wrap: wrap(inner), wrappers, env), []
    for seed in range(EPISODES):
        before_episode()
        (obs, _), ended = env.reset(seed=seed), False
        while not ended:
            obs, _, ended, _, info = env.step(decide(obs))
        costs.append(info["cost"])
    return pytest.approx(costs, rel=1e-5)


def costs(policy, **options):
    return evaluate(policy, TASK, EPISODES, **options).costs


# None of these clears its memory, so any extra call or any other order of calls changes the costs.
def in_a_closure():
    level = 0.0

    def policy(obs):
        nonlocal level
        level = 0.8 * level + 0.2 * pull(obs)
        return level

    return policy


def in_a_global():
    def update(obs):
        global _level
        _level = 0.8 * _level + 0.2 * pull(obs)

    globals()["_level"] = 0.0
    return lambda obs: update(obs) or _level


def in_an_array():
    total = np.zeros(2)
    return lambda obs: np.add(total, pull(obs) / 9, total)


def in_an_iterator():
    gains = itertools.cycle([0.0, 0.5, 1.0])
    return lambda obs: next(gains) * pull(obs)


def in_a_default():
    def policy(obs, state=[]):  # noqa: B006
        state.append(pull(obs))
        return np.mean(state, 0)

    return policy


def from_the_second_episode():
    seen = []

    def policy(obs):
        if obs[-1] == 0 and obs[0] != first:
            seen.append(obs)
        return pull(obs) / (1 + len(seen))

    first = gym.make("ActiveParticles-v0", task=TASK).reset(seed=0)[0][0]
    return policy


class Holding:
    def __init__(self):
        self.calls, self.action = 0, np.zeros(2)

    def __call__(self, obs):
        if self.calls % 3 == 0:
            self.action[:] = pull(obs)
        self.calls += 1
        return self.action


FUNCTIONS = [in_a_closure, in_a_global, in_an_array, in_an_iterator, in_a_default, Holding]


@pytest.mark.parametrize("make", [*FUNCTIONS, from_the_second_episode])
def test_a_function_with_memory_scores_as_in_a_loop(make):
    expected = own_loop(make())
    assert costs(make()) == expected
    assert rollout(make(), TASK, EPISODES).costs == expected


@pytest.mark.parametrize("make", FUNCTIONS)
def test_a_predict_with_memory_scores_as_in_a_loop(make):
    class Mine:
        def __init__(self):
            self.decide = make()

        def predict(self, obs, state=None, episode_start=None, deterministic=False):
            return self.decide(obs), None

    assert costs(Mine()) == own_loop(make())


@pytest.mark.parametrize("make", [in_a_closure, in_a_global, in_a_default])
def test_a_failed_call_leaves_no_trace_in_a_policy_for_batches(make):
    def for_batches(decide):
        return lambda obs: decide(obs)[:, :]

    decide = make()
    expected = own_loop(lambda obs: decide(obs[None])[0])
    assert costs(for_batches(make())) == expected


def in_a_tensor():
    level = torch.zeros(2)
    return lambda obs: level.mul_(0.8).add_(0.2 * torch.as_tensor(pull(obs))).numpy().copy()


def in_a_slot():
    class Filter:
        __slots__ = ("level",)

        def update(self, obs):
            self.level = 0.8 * getattr(self, "level", 0) + 0.2 * pull(obs)
            return self.level

    return Filter().update


def in_a_cache():
    history = functools.cache(list)
    return lambda obs: history().append(pull(obs)) or np.mean(history(), 0)


def in_a_random_generator():
    rng = np.random.default_rng(3)
    return lambda obs: rng.random() * pull(obs)


def in_another_module():
    module = types.ModuleType("user_filters")
    module.__file__, module.level = "user_filters.py", 0.0
    sys.modules[module.__name__] = module

    def policy(obs):
        module.level = 0.8 * module.level + 0.2 * pull(obs)
        return module.level

    return policy


def after_a_rare_event():
    """It writes to its memory only at the start of the last episode."""
    last = gym.make("ActiveParticles-v0", task=TASK).reset(seed=EPISODES - 1)[0]
    gain = np.ones(1)

    def policy(obs):
        np.multiply(gain, 1 + (obs == last).all(), gain)
        return gain * pull(obs)

    return policy


HIDDEN = [in_a_tensor, in_a_slot, in_a_cache, in_a_random_generator, in_another_module]


@pytest.mark.parametrize("make", [*FUNCTIONS, *HIDDEN, after_a_rare_event])
@pytest.mark.parametrize("as_batch", [lambda obs: obs[:, :], np.atleast_2d])
def test_a_predict_for_batches_with_memory_scores_as_in_a_loop(make, as_batch):
    class Mine:
        def __init__(self):
            self.decide = make()

        def predict(self, obs):
            return np.array([np.array(self.decide(row)) for row in as_batch(obs)])

    expected = own_loop(make())
    assert costs(Mine()) == expected


def test_a_formula_that_writes_to_an_array_on_a_rare_event_scores_as_in_a_loop():
    assert costs(after_a_rare_event()) == own_loop(after_a_rare_event())


class Integrating:
    """It sizes its memory by its first batch, unless it is given a size."""

    def __init__(self, rows=None):
        self.total = None if rows is None else np.zeros((rows, 2))

    def predict(self, obs):
        if self.total is None:
            self.total = np.zeros((len(obs), 2))
        self.total = self.total * (obs[:, -1:] > 0) + pull(obs) / 4
        return self.total


@pytest.mark.parametrize("rows", [None, EPISODES])
def test_a_policy_may_keep_a_row_of_memory_for_each_episode(rows):
    single = Integrating()
    assert costs(Integrating(rows)) == own_loop(lambda obs: single.predict(obs[None])[0])


def test_a_controller_with_memory_scores_as_in_a_loop():
    class Smoothing(Controller):
        level = 0.0

        def controls(self, x, k):
            self.level = 0.8 * self.level + 0.2 * (1 - x)
            return self.level

    own = Smoothing(TASK)
    assert costs(Smoothing(TASK)) == own_loop(lambda obs: own.predict(obs)[0])


def test_reset_is_called_before_each_episode():
    class Resetting(Holding):
        def reset(self):
            self.calls = 0

    own = Resetting()
    expected = own_loop(own, before_episode=own.reset)
    assert costs(Resetting()) == expected != costs(Holding())
    assert costs(Resetting().__call__) == expected


def test_a_returned_state_comes_back_and_begins_anew_in_each_episode():
    def recurrent(obs, state=None):
        total = (0 if state is None else state) + pull(obs) / 4
        return total, total

    expected = pytest.approx(costs(Integrating()), rel=1e-5)
    assert costs(recurrent) == expected
    assert costs(types.SimpleNamespace(predict=recurrent)) == expected


def test_memory_works_behind_wrappers_and_in_them():
    def smoothing():
        decide = in_a_closure()
        return [lambda env: gym.wrappers.TransformAction(env, lambda a: decide(np.r_[a, 0]), None)]

    assert costs(Holding(), wrappers=smoothing()) == own_loop(Holding(), smoothing())
    idle = make_policy("zero", TASK)
    assert costs(idle, wrappers=smoothing()) == own_loop(lambda obs: np.zeros(2), smoothing())


def test_members_of_a_team_keep_their_own_memory():
    def members():
        return {"particle_0": in_a_closure(), "particle_1": in_an_iterator()}

    env, own, expected = parallel_env(TASK, 0), members(), []
    for seed in range(EPISODES):
        seen, _ = env.reset(seed=seed)
        while env.agents:
            seen, *_, infos = env.step({name: own[name](seen[name]) for name in env.agents})
        expected.append(infos["particle_0"]["cost"])
    assert costs(team(members(), TASK, 0)) == pytest.approx(expected, rel=1e-5)
    joined = team(members(), TASK, 0)
    assert expected == own_loop(lambda obs: joined.predict(obs)[0])


def entered(make, monkeypatch):
    module = types.SimpleNamespace(make=lambda task, seed: make())
    monkeypatch.setitem(sys.modules, "remembering", module)
    (entrant,) = load_user_agents(["remembering:make"], TASK, 0, ()).values()
    return entrant.build()


@pytest.mark.parametrize("make", FUNCTIONS + HIDDEN)
def test_the_trial_that_the_commands_make_leaves_no_trace(make, monkeypatch):
    assert costs(entered(make, monkeypatch)) == own_loop(make())


def test_the_commands_refuse_a_policy_that_cannot_act_before_any_work(monkeypatch):
    with pytest.raises(ValueError, match=r"must return an action of shape \(2,\)"):
        entered(lambda: lambda obs: np.zeros(5), monkeypatch)


class Homing(Controller):
    def controls(self, x, k):
        return 1 - x


class Network(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Linear(3, 512), torch.nn.Tanh(), torch.nn.Linear(512, 2))
        self.device = torch.device("cpu")

    @torch.no_grad()
    def predict(self, obs):
        return self(torch.as_tensor(obs[:, :], device=self.device)).numpy()


@pytest.mark.parametrize(
    ("make", "episodes_alone"),
    [
        (lambda: make_policy("lq", TASK), 0),
        (lambda: make_policy("lq", TASK).predict, 0),
        (lambda: Homing(TASK), 1),
        (lambda: lambda obs: np.clip(GAINS * pull(obs), -1, 1), 1),
        (lambda: jax.jit(pull), 1),
        (lambda: types.SimpleNamespace(predict=lambda obs: obs[:, :-1]), 1),
        (Network, 1),
        (lambda: team(pull, TASK, 0), 3),  # The team and its two members.
    ],
)
def test_a_policy_without_memory_plays_episodes_side_by_side(make, episodes_alone, monkeypatch):
    calls, act = [], Actor.act
    monkeypatch.setattr(Actor, "act", lambda *arguments: calls.append(1) or act(*arguments))
    costs(make())
    assert len(calls) == episodes_alone * TASK.n_steps
