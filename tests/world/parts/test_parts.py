"""Built-in parts against their formulas, and their fast forms against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import apic_gym as ag
from apic_gym._core.fields import gradients, hessian_products, values

X = np.array([[0.0, 0.0], [0.3, 0.4], [0.3, 1.4]])
DISTANCES = np.array([0.5, 1.0, 2.05**0.5])
CENTRES = [[0.0, 0.0], [0.3, 0.0]]


def bound(part, start=X):
    task = ag.Task(potential=part, terminal_cost=part, start=start, diffusion=0, horizon=1, dt=1)
    return task.potential


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (
            ag.GaussianMixture(CENTRES, [1.0, -2.0], 0.5),
            (np.exp([0, -0.25, -2.05]) - 2 * np.exp([-0.09, -0.16, -1.96])).sum() / np.pi**0.5,
        ),
        (ag.Bumps(CENTRES, [1.0, 2.0], 0.5), 1 + 2 * (0.64**3 + 0.36**3)),
        (ag.DoubleWell([2.0, 0.0], 0.3), 2.0),
        (ag.HarmonicTrap([2.0, 4.0], [0.0, 0.4]), 0.18 + 2 * 1.16),
        (ag.Springs(2.0, 0.5), 2 * (0.25 + (2.05**0.5 - 0.5) ** 2)),
        (ag.Springs(2.0, 0.25, cutoff=1.1), 2 * (0.25**2 + 0.75**2)),
        (ag.Springs(2.0, 0.25, cutoff=0.1), 0.0),
        (ag.Springs(2.0, 0.25, links="chain"), 2 * (0.25**2 + 0.75**2)),
        (ag.Springs(2.0, 0.25, links=[[2, 1]]), 2 * 0.75**2),
        (ag.Morse(2.0, 0.5, 3.0), 2 * np.sum(np.expm1(3 * (1 - DISTANCES / 0.5)) ** 2 - 1)),
        (
            ag.LennardJones(2.0, 0.45),
            8 * np.sum((0.45 / DISTANCES) ** 12 - (0.45 / DISTANCES) ** 6),
        ),
        (ag.SoftRepulsion(2.0, 1.25), 0.6**2 + 0.2**2),
        (ag.PlacesTarget(X[[2, 0, 1]] + [0.1, 0.0], 2.0), 2 * 3 * 0.01),
        (ag.PlacesTarget([[0.0, 0.0], [0.0, -1.0]], 2.0), 0.25 + 2.05 + 1),
        (ag.Target([0.3, 0.4], [2.0, 5.0, 0.0]), 2 * 0.25),
        (ag.Target([0.3, 0.4], 2.0), 2 * 1.25),
        (ag.Target(X + 1, 2.0), 12.0),
        (ag.CentreOfMassTarget([0.0, 0.0], 5.0), 5 * 0.4),
        (ag.CircleTarget(1.0, 2.0, [0.3, 0.4]), 2 * 1.25),
        (np.float64(2) * ag.Target() - ag.Target() + jnp.sum, 2.3 + 2.4),
        (sum([ag.Target(), ag.Target()]), 4.6),
    ],
)
def test_a_part_has_the_value_of_its_formula(part, expected):
    assert jax.jit(bound(part).__call__)(X) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("d", "batch"), [(1, 3), (2, 1), (3, 5)])
@pytest.mark.parametrize(
    "make",
    [
        lambda c: ag.GaussianMixture(c, np.linspace(-1, 2, len(c)), 0.3),
        lambda c: ag.Bumps(c, -0.7, 1.5),
        lambda c: 2 * ag.Springs(0.2, 0.3),
        lambda c: ag.Springs(0.4, 0.3, cutoff=1.2),
        lambda c: ag.Springs(0.4, 0.3, links="chain"),
        lambda c: ag.Springs(0.4, 0.3, links=[[3, 0], [0, 1]]),
        lambda c: ag.Morse(0.5, 0.8, 2.0),
        lambda c: ag.SoftRepulsion(2.0, 2.0),
        lambda c: ag.PlacesTarget(c) + ag.Target(c[0], [0.0, 1.0, 2.0, 3.0]),
        lambda c: 2 * ag.DoubleWell() - ag.CircleTarget(0.5) + ag.CentreOfMassTarget(c[0]),
    ],
    ids=[
        "gaussians",
        "bumps",
        "all-pairs",
        "cutoff",
        "chain",
        "listed",
        "morse",
        "soft",
        "places",
        "sum",
    ],
)
def test_the_fast_forms_agree_with_autodiff(make, d, batch):
    rng = np.random.default_rng(d)
    x, v = rng.uniform(-1, 1, (2, 4, d, batch)).astype(np.float32)
    part = bound(make(rng.uniform(-1, 1, (7, d))), x[..., 0])

    @jax.jit
    def both(x):
        plain, change = jax.jvp(jax.vmap(jax.value_and_grad(part), -1, -1), (x,), (v,))
        return (values(part, x), gradients(part, x), hessian_products(part, x, v)), (
            *plain,
            change[1],
        )

    for fast, plain in zip(*both(x), strict=True):
        assert np.abs(plain).max() > 0.01
        np.testing.assert_allclose(fast, plain, rtol=1e-4, atol=1e-5)


def test_springs_stay_smooth_where_particles_meet():
    hessian = jax.jit(jax.hessian(ag.Springs(1.0, 0.2)))(np.zeros((2, 2)))
    assert np.isfinite(hessian).all()


def test_cutoff_links_are_those_of_the_start_for_good():
    springs = bound(ag.Springs(1.0, 0.0, cutoff=0.6))
    assert springs(np.array([[0.0, 0.0], [3.0, 0.0], [0.1, 0.0]])) == pytest.approx(9)


@pytest.mark.slow
def test_lennard_jones_has_the_published_cluster_of_seven_in_the_plane():
    """−12.535, as in Dellago, Bolhuis and Chandler (1998). The fast force vanishes there."""
    angles, part = np.arange(6) * np.pi / 3, ag.LennardJones()
    hexagon = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    best = minimize_scalar(lambda size: float(part(size * hexagon)), bounds=(1.0, 1.3))
    assert best.fun == pytest.approx(-12.535, abs=1e-3)
    x = jnp.stack([best.x * hexagon, hexagon], -1)
    assert np.abs(gradients(part, x)[..., 0]).max() < 0.05
    np.testing.assert_allclose(gradients(part, x)[..., 1], jax.grad(part)(hexagon), atol=1e-2)


@pytest.mark.parametrize("part", [ag.Morse(1.0, 1.0, 30.0), ag.LennardJones(), ag.SoftRepulsion()])
@pytest.mark.slow
def test_a_particle_does_not_push_itself(part):
    x = jnp.array([[[0.0]], [[1.1]]])
    forces, changes = jax.jvp(lambda x: gradients(part, x), (x,), (x,))
    np.testing.assert_allclose(forces[..., 0], jax.grad(part)(x[..., 0]), rtol=1e-4)
    np.testing.assert_allclose(hessian_products(part, x, x), changes, rtol=1e-4)


@pytest.mark.parametrize(
    ("point", "height"),
    [
        ([-0.558, 1.442], -146.70),
        ([0.623, 0.028], -108.17),
        ([-0.050, 0.467], -80.77),
        ([-0.822, 0.624], -40.66),
        ([0.212, 0.293], -72.25),
    ],
)
def test_mueller_brown_has_the_published_minima_and_passes(point, height):
    value, slope = jax.value_and_grad(ag.MullerBrown())(jnp.array([point]))
    assert value == pytest.approx(height, abs=0.01) and np.abs(slope).max() < 2


@given(st.permutations(range(3)))
def test_places_may_be_filled_in_any_order(order):
    assert ag.PlacesTarget(X)(X[order]) == 0 < ag.PlacesTarget(X)(X[[order[0], *order[::2]]])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ag.Springs(1, 1, links="ring"), 'must be "chain", or pairs'),
        (lambda: ag.Springs(1, 1, links=[0, 1]), 'must be "chain", or pairs'),
        (lambda: ag.Springs(1, 1, links=[[0, 1.5]]), 'must be "chain", or pairs'),
        (lambda: ag.Springs(1, 1, links=[[0, -1]]), "zero or positive"),
        (lambda: ag.Springs(1, 1, links=[[1, 1]]), "particle 1 to itself"),
        (lambda: ag.Springs(1, 1, links=[[1, 3]]), "particle 3, but the task has 3"),
        (lambda: ag.Springs(1, 1, 2.0, "chain"), "either cutoff or links"),
        (lambda: ag.Target(0.0, [1.0, 2.0]), "2 entries for 3 particles"),
        (lambda: ag.PlacesTarget([[0.0, 0.0, 0.0]]), "3 particles in 2 dimensions"),
        (lambda: ag.Morse(rest_length=0), "rest_length must be positive"),
    ],
)
def test_a_part_that_does_not_fit_names_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        bound(make())
