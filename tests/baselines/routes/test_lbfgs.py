"""Batched L-BFGS, on functions whose minima are known in closed form."""

import numpy as np
from scipy.optimize import rosen, rosen_der

from apic_baselines._optimum.routes.lbfgs import minimise


def rosenbrock(points, indices):
    return rosen(points.T), rosen_der(points.T).T


def test_rosenbrocks_minimum_is_found_from_every_start():
    # Gradient descent needs thousands of iterations in this valley, and L-BFGS under a hundred.
    guesses = np.array([[-1.2, 1.0], [2.0, -1.0], [0.0, 3.0], [-3.0, -3.0]])
    points, values = minimise(rosenbrock, guesses, 150, 0.0)
    # The least curvature at the minimum is 0.4, so a value of 1e-16 allows an error of 2e-8.
    np.testing.assert_allclose(values, 0, atol=1e-16)
    np.testing.assert_allclose(points, 1, atol=3e-8)


def test_an_exact_preconditioner_solves_an_ill_conditioned_quadratic_in_one_step():
    curvatures = np.logspace(0, 8, 30)

    def quadratic(points, indices):
        return (points - 2) ** 2 @ curvatures / 2, curvatures * (points - 2)

    found = minimise(quadratic, np.zeros((1, 30)), 1, 0.0, lambda gradient: gradient / curvatures)
    np.testing.assert_allclose(found.points, 2, rtol=1e-14)  # Newton's step, up to rounding.


def test_each_problem_keeps_its_own_objective_when_finished_ones_are_dropped():
    minima, batch_sizes = np.arange(8.0).reshape(4, 2), []

    def shifted_rosenbrock(points, indices):
        batch_sizes.append(len(points))
        return rosenbrock(points - minima[indices] + 1, indices)

    guesses = minima + np.array([[0, 0], [-2.2, 0], [0, 0], [1, -2]])  # Two start at their minima.
    found = minimise(shifted_rosenbrock, guesses, 150, 0.0)
    assert batch_sizes[:2] == [4, 2]
    np.testing.assert_allclose(found.points, minima, atol=3e-8)  # As for Rosenbrock's function.


def test_steps_out_of_the_domain_are_shortened_and_a_start_outside_it_has_infinite_value():
    def barrier(points, indices):  # The minimum is at x = 0.1, and the first step leads to x < 0.
        return (10 * points - np.log(points)).sum(1), 10 - 1 / points

    points, values = minimise(barrier, np.array([[1.0], [-1.0]]), 100, 1e-12)
    # The tolerance stops at a gradient of √(1e-12·3.3), and the curvature there is 100.
    np.testing.assert_allclose(points[:, 0], [0.1, -1.0], atol=2e-8)
    np.testing.assert_allclose(values, [1 + np.log(10), np.inf], rtol=1e-12)


def test_steps_grow_where_the_objective_is_concave():
    def well(points, indices):  # At x = 5 the slope is 2e-5, so steps of length 1 get nowhere.
        depth = np.exp(-(points**2) / 2)
        return -depth.sum(1), points * depth

    found = minimise(well, np.array([[5.0]]), 60, 1e-12)
    np.testing.assert_allclose(found.points, 0, atol=1e-6)  # The square root of the tolerance.
