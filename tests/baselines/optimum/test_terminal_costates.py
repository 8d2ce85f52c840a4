"""The final costates of sampled paths, against the transversality condition at a flat boundary."""

import jax
import numpy as np

import apic_gym
from apic_baselines._optimum.guides.proposal import ProposalPaths, Trace
from apic_baselines._optimum.learning import terminal_costates

# Paths stop at x ≥ 1, where x is the first coordinate. With 2·D·dt = 1, a kick is a displacement.
TASK = apic_gym.Task(
    running_cost=apic_gym.Constant(3.0),
    terminal_cost=apic_gym.Target([0.0, 0.0], 0.5),  # ∇Ψ is the position.
    stop=apic_gym.HalfSpace([1.0, 0.0], 1.0),
    start=[[0.0, 0.0]],
    diffusion=1.0,
    horizon=2.0,
    dt=0.5,
)
NORMAL = np.array([1.0, 0.0])
# The crossing is bisected to 1e-6 of a step, and then differenced over 0.06 of a step.
TOLERANCE = 3e-5

final_costates = jax.jit(terminal_costates.final_costates)


def straight_paths(controls, noise=(0.0, 0.0), flow=(0.0, 0.0)):
    """Return paths from the origin, each with a constant control and constant noise."""
    controls = np.array(controls)
    kicks, end, positions = controls * TASK.dt + noise, np.zeros_like(controls), []
    for _ in range(TASK.n_steps):
        positions.append(end)
        end = np.where(end[:, :1] < 1, end + kicks + TASK.dt * np.array(flow), end)

    def per_step(rows):
        return np.broadcast_to(np.float32(rows), np.shape(positions)).mT[:, None]

    trace = Trace(per_step(positions), per_step(flow), per_step(kicks))
    zeros = np.zeros(len(controls), np.float32)
    return ProposalPaths(trace, per_step(noise), per_step(0), np.float32(end.T[None]), zeros, zeros)


def costates_and_ends(task, drawn, excess=(0.0, 0.0)):
    return np.asarray(final_costates(task, drawn, np.float32(excess)))[0].T, drawn.end[0].T


def test_the_last_step_is_the_one_that_enters_the_stopping_region():
    drawn = straight_paths([[2.4, 0.0], [0.8, 0.0], [0.2, 0.0]])
    assert jax.jit(terminal_costates.last_steps)(TASK, drawn).tolist() == [0, 2, 3]
    assert terminal_costates.last_steps(TASK.replace(stop=None), drawn) == 3


def test_a_path_that_does_not_stop_ends_with_the_gradient_of_the_terminal_cost():
    drawn = straight_paths([[0.2, 0.5], [-0.3, 0.1]])
    for task in TASK, TASK.replace(stop=None):
        costates, ends = costates_and_ends(task, drawn)
        np.testing.assert_allclose(costates, ends, rtol=1e-6)  # Single precision.


def test_the_hamiltonian_vanishes_where_a_path_stops():
    # Transversality: λ − ∇Ψ is normal to the boundary, and |u|²/2 + q + λ·u = 0 without the noise.
    controls = np.array([[0.7, 0.4], [1.2, -0.9]])
    costates, ends = costates_and_ends(TASK, straight_paths(controls, noise=(0.1, -0.2)))
    np.testing.assert_allclose(costates[:, 1], ends[:, 1], rtol=TOLERANCE)
    cost_rates = np.sum(controls**2, 1) / 2 + 3
    np.testing.assert_allclose(-np.sum(costates * controls, 1), cost_rates, rtol=TOLERANCE)


def test_a_crossing_by_noise_alone_has_a_finite_costate():
    # The approach speed counts as a tenth of the noise's 0.4/dt, and time costs q = 3.
    costates, ends = costates_and_ends(TASK, straight_paths(np.zeros((2, 2)), noise=(0.4, 0.0)))
    np.testing.assert_allclose(costates, ends - NORMAL * 3 / 0.08, rtol=TOLERANCE)


def test_misses_are_charged_to_grazing_paths_where_the_boundary_is_crossed_undriven():
    # A flow carries both paths across in 3 steps, one head-on and the other at 45°.
    task = TASK.replace(driven=[False, True], flow=apic_gym.UniformFlow([0.8, 0.0]))
    drawn = straight_paths([[0.0, 0.0], [0.0, 0.8]], flow=(0.8, 0.0))
    without, _ = costates_and_ends(task, drawn)
    charged, _ = costates_and_ends(task, drawn, excess=(np.nan, 1.0))
    # The mean excess of 1 is shared as 1/cos⁴ = 1 : 4, over 1.5% of the distance of 1.2.
    expected = -np.array([0.4, 1.6]) / (0.015 * 1.2)
    # The fourth power multiplies the error of the crossing's gradient.
    np.testing.assert_allclose((charged - without)[:, 0], expected, rtol=5 * TOLERANCE)


def test_misses_are_not_charged_where_noise_acts_across_the_boundary():
    drawn = straight_paths([[0.8, 0.0], [0.8, 0.8]])
    without, _ = costates_and_ends(TASK, drawn)
    charged, _ = costates_and_ends(TASK, drawn, excess=(1.0, 1.0))
    np.testing.assert_array_equal(charged, without)
