"""The best protocols, with and without feedback, against closed forms and independent searches."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import apic_baselines as ab
import apic_gym as ag
from apic_baselines import _cli
from apic_baselines._optimum.api import protocol
from apic_baselines._optimum.exact import programme
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.open_loop.gridded import GriddedCost
from apic_baselines._optimum.open_loop.sampled import SampledCost
from apic_baselines._optimum.problem import Problem


def actions_of(task):
    times = np.arange(task.n_steps)[:, None] / task.n_steps
    return ab.make_policy("optimal", task).predict(times)[0]


def problem_of(task):
    return Problem(Model(task), np.random.default_rng(0))


def test_the_moving_trap_has_schmiedl_and_seiferts_work_and_jumps():
    task = ag.load_task("moving-trap")
    assert ab.optimal_cost(task).exact == pytest.approx(25 / 3, rel=2e-3)
    centres, times = 2.5 + 7.5 * actions_of(task)[:, 0], task.dt * np.arange(task.n_steps)
    assert centres == pytest.approx(5 * (times + 1) / 3, abs=0.01)
    with_feedback = ab.optimal_cost(task.replace(feedback=True)).exact
    assert with_feedback == pytest.approx(26 / 3 + 2 * np.log(1.5) - 1.5, rel=2e-3)


def test_the_information_engine_extracts_the_work_of_the_closed_form():
    """Lifting the bead costs 1, and the rest is the moving trap's optimum with feedback."""
    expected = 1 + 5 / 7 + 2 * np.log(3.5) - 5.5
    task = ag.load_task("information-engine", dt=0.005)
    assert ab.optimal_cost(task).exact == pytest.approx(expected, rel=3e-3)


def test_si_units_give_the_same_protocol():
    length, energy, time = 1e-7, 4e-21, 1e-3
    trap = ag.Controlled(ag.HarmonicTrap(energy / length**2), "centre")
    task = ag.Task(
        actuator=ag.PotentialControl(trap, -5 * length, 10 * length, 0, 5 * length),
        start=ag.EquilibriumStart([[0.0]]),
        kT=energy,
        diffusion=length**2 / time,
        horizon=time,
        dt=time / 200,
        feedback=False,
    )
    assert ab.optimal_cost(task).exact / energy == pytest.approx(25 / 3, rel=2e-3)


@pytest.mark.slow
def test_stiffening_a_trap_has_schmiedl_and_seiferts_work_and_jumps():
    trap = ag.PotentialControl(ag.Controlled(ag.HarmonicTrap(), "stiffness"), 0.2, 6, 1, 5)
    task = ag.load_task("moving-trap", actuator=trap, horizon=0.5, dt=0.002)
    best = optimize.minimize_scalar(
        lambda c: c**2 / 2 - np.log(1 + c / 2) + 2.5 * (1 + c / 2) ** 2 - 0.5, bounds=(-1.9, 0)
    )
    found, width = protocol(task), 1 + best.x * task.dt * np.arange(task.n_steps)
    assert not found.is_exact
    assert found.cost == pytest.approx(best.fun, rel=3e-3)
    assert 3.1 + 2.9 * found.plan[:, 0] == pytest.approx((1 - best.x * width) / width**2, rel=0.02)


PULL = ag.Task(
    potential=ag.HarmonicTrap(1.0),
    terminal_cost=ag.Target(1.0, 4.0),
    start=ag.GaussianStart([0.0], 0.3),
    diffusion=0.2,
    horizon=1.0,
    dt=0.1,
    feedback=False,
)
DECAYS = 0.9 ** np.arange(9, -1, -1)  # How much of each step's move remains at the horizon.
SPREAD = 4 * (0.09 * 0.9**20 + 0.04 * np.sum(DECAYS**2))


@pytest.mark.parametrize("limit", [10.0, 0.9])
def test_a_linear_task_is_exact_whether_or_not_the_limit_binds(limit):
    matrix = np.vstack([0.05**0.5 * np.eye(10), 0.2 * DECAYS])
    best = optimize.lsq_linear(matrix, 2 * np.eye(11)[-1], (-limit, limit), "bvls")
    task = PULL.replace(max_control=limit)
    assert ab.optimal_cost(task).exact == pytest.approx(2 * best.cost + SPREAD, rel=3e-4)
    assert limit * actions_of(task)[:, 0] == pytest.approx(best.x, abs=2e-3)


@pytest.mark.slow
def test_discrete_actions_reach_the_best_of_all_sequences():
    task = PULL.replace(actuator=ag.Choices([[-1.0], [0.0], [2.5]]))
    controls = np.array([*itertools.product([-1, 0, 2.5], repeat=10)])
    costs = 0.05 * np.sum(controls**2, 1) + 4 * (0.1 * controls @ DECAYS - 1) ** 2 + SPREAD
    found = ab.optimal_cost(task)
    assert found.attained == pytest.approx(costs.min(), rel=1e-3)
    assert found.exact is None
    assert found.value == pytest.approx(ab.optimal_cost(task.replace(feedback=True)).value)
    assert "best protocol found from several starts" in str(found)


@pytest.mark.slow
def test_a_sample_of_paths_finds_the_protocol_of_two_stiffening_traps():
    trap = ag.PotentialControl(ag.Controlled(ag.HarmonicTrap(), "stiffness"), 0.2, 6, 1, 5)
    one = ag.load_task("moving-trap", actuator=trap, horizon=0.5, dt=0.02)
    two = protocol(one.replace(start=ag.EquilibriumStart([[0.0], [0.0]])))
    assert two.cost == pytest.approx(2 * protocol(one).cost, abs=4 * two.stderr)
    assert two.stderr < 1e-3 * two.cost


@pytest.mark.parametrize(
    "task",
    [
        ag.load_task("bit-erasure", horizon=0.25),
        PULL.replace(stop=ag.HalfSpace([1.0], 0.8), running_cost=ag.Constant(2.0), dt=0.02),
        PULL.replace(mobility=lambda x: 1 + 0.5 * jnp.tanh(x), space=ag.Periodic([[-1.5, 1.5]])),
    ],
)
def test_the_grid_agrees_with_episodes_and_with_its_own_gradient(task):
    problem, rng = problem_of(task), np.random.default_rng(0)
    plan, change = rng.uniform(-0.1, 0.3, (2, task.n_steps, task.action_size))
    grid = GriddedCost(problem, np.array([[-3.0], [4.0]]), 2.5)
    cost, slope = grid(plan)
    assert SampledCost(problem, 2**16).cost(plan) == pytest.approx(cost, rel=0.01)
    difference = grid.cost(plan + 1e-5 * change) - grid.cost(plan - 1e-5 * change)
    assert difference / 2e-5 == pytest.approx(np.sum(slope * change), rel=1e-3)


@pytest.mark.slow
def test_dynamic_programming_agrees_with_riccati_on_the_work():
    task = ag.load_task("moving-trap", feedback=True, dt=0.02)
    sweep = programme.sweep_box(problem_of(task), np.array([[-5.0], [7.0]]), np.array([512]))
    x = np.linspace(-2, 2, 5)[:, None]
    exact = ab.oracle(task).cost_to_go(np.hstack([x, 0 * x])).value
    assert sweep.start_values(x) == pytest.approx(exact, abs=5e-3)


@pytest.mark.slow
def test_erasure_costs_more_than_landauers_limit_and_less_with_more_time():
    """With a penalty of 8 kT on errors, the limit is ln 2 − ln(1 + exp(−8))."""
    costs = [protocol(ag.load_task("bit-erasure", horizon=t, dt=0.01)).cost for t in (2.0, 4.0)]
    excess = np.array(costs) - np.log(2)
    assert 1.5 < excess[0] / excess[1] < 2  # In the end it falls as 1/T, and at first more slowly.


def test_a_long_step_is_noticed_in_the_controlled_energy():
    trap = ag.PotentialControl(ag.Controlled(ag.HarmonicTrap(15.0), "centre"), -5, 9, 0, 1)
    with pytest.warns(RuntimeWarning, match="dt = 0.1 is too long"):
        ab.optimal_cost(ag.load_task("moving-trap", actuator=trap, dt=0.1))


def test_policies_that_need_the_positions_decline():
    with pytest.raises(ValueError, match="no feedback: use optimal"):
        ab.make_policy("apic", PULL)
    with pytest.raises(ValueError, match="without feedback"):
        ab.diagnose(ab.make_policy("zero", PULL), PULL)


def test_the_oracle_follows_the_protocol():
    truth, times = ab.oracle(PULL), np.arange(11)[:, None] / 10
    actions = truth.action(times[:-1])
    assert actions.tolist() == actions_of(PULL).tolist()
    paid = np.append(0, np.cumsum(0.05 * (10 * actions[:-1, 0]) ** 2))
    expected = np.append(ab.optimal_cost(PULL).exact - paid, 0)
    assert truth.cost_to_go(times).value == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moving-trap", "information-engine"])
def test_an_agent_learns_a_protocol_and_keeps_it_in_its_file(name, tmp_path):
    task = ag.load_task(name, dt=0.05)
    ab.train("jax-ppo", task, steps=2**18).save(tmp_path / "agent.npz")
    learned, idle = (
        ab.evaluate(policy, task, 2000).mean
        for policy in (ab.load_agent(tmp_path / "agent.npz", task), ab.make_policy("zero", task))
    )
    best = ab.optimal_cost(task).exact
    assert learned - best < (idle - best) / 4
    with pytest.raises(ValueError, match="was trained for positions of shape"):
        ab.load_agent(tmp_path / "agent.npz", task.replace(feedback=not task.feedback))


@pytest.mark.slow
def test_solve_writes_the_schedule_and_says_what_measuring_is_worth(tmp_path, capsys):
    _cli.main(["solve", "moving-trap", "--out", str(tmp_path)])
    (folder,) = tmp_path.iterdir()
    table = np.genfromtxt(folder / "schedule.csv", delimiter=",", names=True)
    assert table.dtype.names == ("step", "time", "centre")
    assert table["time"][[0, 1, -1]].tolist() == [0, 0, 1]
    assert table["centre"][[0, 1, -2, -1]] == pytest.approx([0, 5 / 3, 10 / 3, 5], abs=0.01)
    stored = json.loads((folder / "solution.json").read_text())
    assert stored["open_loop"]["linear_ramp"] == pytest.approx(25 / np.e, rel=2e-3)
    assert len(stored["outlook"]["thermodynamics"]["work"]) == 1000
    assert "so measuring is worth 0.35" in capsys.readouterr().out
