"""Built-in parts against their formulas, and their fast forms against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym as ag
from apic_gym._core.part import curvatures, gradients, values

X = np.array([[0.0, 0.0], [0.3, 0.4], [0.3, 1.4]])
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
        lambda c: 2 * ag.DoubleWell() - ag.CircleTarget(0.5) + ag.CentreOfMassTarget(c[0]),
    ],
    ids=["gaussians", "bumps", "all-pairs", "cutoff", "sum"],
)
def test_the_fast_forms_agree_with_autodiff(make, d, batch):
    rng = np.random.default_rng(d)
    x, v = rng.uniform(-1, 1, (2, 4, d, batch)).astype(np.float32)
    part = bound(make(rng.uniform(-1, 1, (7, d))), x[..., 0])

    @jax.jit
    def both(x):
        plain, change = jax.jvp(jax.vmap(jax.value_and_grad(part), -1, -1), (x,), (v,))
        return (values(part, x), gradients(part, x), curvatures(part, x, v)), (*plain, change[1])

    for fast, plain in zip(*both(x), strict=True):
        assert np.abs(plain).max() > 0.01
        np.testing.assert_allclose(fast, plain, rtol=1e-4, atol=1e-5)


def test_springs_stay_smooth_where_particles_meet():
    hessian = jax.jit(jax.hessian(ag.Springs(1.0, 0.2)))(np.zeros((2, 2)))
    assert np.isfinite(hessian).all()


def test_cutoff_links_are_those_of_the_start_for_good():
    springs = bound(ag.Springs(1.0, 0.0, cutoff=0.6))
    assert springs(np.array([[0.0, 0.0], [3.0, 0.0], [0.1, 0.0]])) == pytest.approx(9)
