"""Flows, regions and modifiers, and all parts in a periodic box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_gym._core.fields import gradients, hessian_products, values

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 3, (4, 2)).astype(np.float32)
BOX = ag.Periodic([[0, 3], [0, 3]])
WELLS = ag.GaussianMixture([[0.1, 2.9], [1.5, 1.0]], [-1.0, 0.5], 0.2)
PARTS = [
    WELLS,
    ag.Bumps([[0.1, 2.9]], 1.0, 1.4),
    ag.HarmonicTrap([1.0, 2.0], [2.9, 0.1]),
    ag.DoubleWell(),
    ag.MeasuredLandscape(RNG.normal(size=(5, 6)), [[-1, 1], [2, 4]]),
    ag.Springs(1.0, 0.3),
    ag.Springs(1.0, 0.3, links="chain"),
    ag.Morse(steepness=2.0, cutoff=1.4),
    ag.LennardJones(diameter=0.3, cutoff=1.4),
    ag.SoftRepulsion(diameter=1.4),
    ag.MobileWells([3, 1], [-1.0, 0.5], 0.5),
    ag.Target([0.1, 2.9]),
    ag.PlacesTarget([[0.1, 2.9], [1.0, 1.0]]),
    ag.CentreOfMassTarget([0.1, 2.9]),
    ag.CircleTarget(0.5, centre=[0.1, 2.9]),
    ag.Only(ag.GaussianMixture([[2.9]], 1.0, 0.3), particles=[3, 0], axes=1),
    ag.Scheduled(WELLS, [0, 1], [1, -1], [[0, 0], [2, 1]]),
    ag.Scheduled(ag.Only(ag.Target(2.9), axes=1) + WELLS, [0, 1], shifts=[[0, 0], [2, 1]]),
]


def bound(part, start=X, space=BOX, name="potential"):
    numbers = {"diffusion": 0.1, "horizon": 1.0, "dt": 0.1, "terminal_cost": ag.Target()}
    return getattr(ag.Task(start=start, space=space, **numbers, **{name: part}), name)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: type(part).__name__)
def test_a_part_is_periodic_and_its_fast_forms_are_its_derivatives(part):
    part, t, v = bound(part), 0.3, RNG.normal(size=X.shape).astype(np.float32)

    @jax.jit
    def compared(x):
        slope, bend = jax.jvp(jax.grad(lambda x: part._call(x, t)), (x,), (v,))
        image = (x + 3 * np.array([[1, 0], [0, -1], [0, 0], [2, 1]], np.float32))[..., None]
        fast = (
            values(part, image, t),
            gradients(part, image, t),
            hessian_products(part, image, v[..., None], t),
        )
        return (part._call(x, t), slope, bend), fast

    for plain, fast in zip(*compared(X), strict=True):
        np.testing.assert_allclose(fast[..., 0], plain, rtol=1e-3, atol=1e-4 * np.abs(plain).max())


def test_each_place_and_particle_pulls_on_its_nearest_under_a_users_jit():
    places = np.array([[0.1, 2.9], [1.0, 1.0]])
    x = np.random.default_rng(0).uniform(0, 3, (4, 2, 256)).astype(np.float32)
    offsets = (x - places[:, None, :, None] + 1.5) % 3 - 1.5
    r2 = np.sum(offsets**2, 2, keepdims=True)
    pulls = sum(offsets * (r2 == r2.min(axis, keepdims=True)) for axis in (0, 1))
    part = bound(ag.PlacesTarget(places))
    np.testing.assert_allclose(jax.jit(lambda x: gradients(part, x))(x), pulls.sum(0), atol=1e-5)


def test_offsets_are_to_the_nearest_image_and_a_task_without_a_box_forgets_it():
    pair = np.array([[0.1, 1.0], [2.9, 1.0]])
    springs = bound(ag.Springs(1.0, 0.0, cutoff=0.5), pair)
    assert springs(pair) == pytest.approx(0.04, rel=1e-3)
    assert bound(springs, pair, None)(pair) == 0


def test_a_schedule_runs_straight_between_its_times_and_rests_beyond_them():
    part = ag.Scheduled(WELLS, [1, 3], [1, 5], [[0, 0], [2, -4]])
    times, batch = np.array([0.0, 1.5, 9.0]), jnp.repeat(X[..., None], 3, -1)
    expected = [WELLS(X), 2 * WELLS(X - [0.5, -1]), 5 * WELLS(X - [2, -4])]
    np.testing.assert_allclose(values(part, batch, times), expected, rtol=1e-5)
    assert part(X, 1.5) == pytest.approx(float(expected[1]), rel=1e-5)


def test_only_leaves_the_rest_alone():
    part = ag.Only(ag.Only(lambda x: jnp.sum(x**2), particles=1), particles=[3, 2], axes=0)
    assert bound(part)(X) == pytest.approx(X[2, 0] ** 2)
    flow = bound(ag.Only(ag.ShearFlow(2.0), particles=1, axes=[1, 0]), name="flow")
    np.testing.assert_allclose(flow(X), np.outer([0, 1, 0, 0], [0, 2 * X[1, 0]]))
    slow = bound(ag.Only(ag.MeasuredMobility([0.5, 0.5], [0, 3]), particles=1), name="mobility")
    np.testing.assert_allclose(slow(X), np.outer([1, 0.5, 1, 1], [1, 1]))


def test_the_flows_are_their_formulas():
    x, y, angle = (points := RNG.uniform(-3, 3, (5, 3))).T
    flow = ag.TaylorGreenFlow(2.0, np.pi) - ag.SelfPropulsion(0.5) + ag.UniformFlow([1.0, 3.0])
    across = -2 * np.cos(2 * x) * np.sin(2 * y) - 0.5 * np.cos(angle) + 1
    up = 2 * np.sin(2 * x) * np.cos(2 * y) - 0.5 * np.sin(angle) + 3
    np.testing.assert_allclose(flow(points), np.column_stack([across, up, 0 * x]), atol=1e-5)


@pytest.mark.parametrize("header", ["x,y,u,v", "Vy [m/s],x (m),y (m),vx [m/s]", ""])
def test_a_measured_flow_interpolates_a_table(header, tmp_path):
    ticks = np.arange(24) * 2 * np.pi / 24
    points = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    flow = ag.UniformFlow([0.0, 1.0]) + (lambda x: jnp.sin(x) * np.array([1, 0]))
    table = np.hstack([points, flow(points)])[:, [3, 0, 1, 2] if "V" in header else slice(None)]
    np.savetxt(
        tmp_path / "flow.csv", RNG.permutation(table), delimiter=",", header=header, comments=""
    )
    measured = ag.MeasuredFlow(tmp_path / "flow.csv", periodic=True)
    np.testing.assert_allclose(measured(5 * X), flow(5 * X), atol=1e-3)


def test_regions_hold_once_all_particles_are_inside_and_a_sum_once_any_does():
    ball, half = ag.Ball([0, 0], 1.0), ag.HalfSpace([2, 0], 4.0)
    inside, mixed = np.array([[0.6, 0.7], [0, 0]]), np.array([[0.6, 0.7], [2.0, 0]])
    assert ball(inside) and not ball(mixed) and not half(mixed)
    assert ag.Only(half, particles=1)(mixed) and (ball + half)(inside) and not (ball + half)(mixed)


def all_pairs(part, x, periods):
    offsets = x[:, None] - x
    offsets -= periods * jnp.rint(offsets / np.where(periods, periods, 1))
    r2 = jnp.sum(offsets**2, -1) + 1e3 * np.eye(len(x))
    return jnp.sum(part._energy(r2)) / 2


@pytest.mark.parametrize(
    ("periods", "spread"),
    [([17, 17], 17), ([0, 0], 0.5), ([2, 0], 60), ([2.5, 3.5, 40], 40), ([0], 1e3), ([0, 0, 0], 6)],
    ids=["box", "one crowded cell", "two cells across", "slab", "line", "cloud"],
)
def test_cell_lists_drop_no_pair(periods, spread):
    periods = np.array(periods, float)
    space = ag.Periodic([[-1, period - 1] if period else None for period in periods])
    part = bound(ag.SoftRepulsion(3.0), np.zeros((300, len(periods))), space)
    fast = jax.jit(jax.value_and_grad(part.__call__))
    plain = jax.jit(jax.value_and_grad(lambda x: all_pairs(part, x, periods)))

    @given(st.integers(0, 2**31), st.booleans())
    def check(seed, has_outlier):
        x = np.random.default_rng(seed).uniform(-0.5, 0.5, (300, len(periods))) * spread
        x[0] += 1e6 * has_outlier * (periods == 0)
        for got, expected in zip(fast(np.float32(x)), plain(np.float32(x)), strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-2)

    check()


@pytest.mark.slow
def test_cell_lists_differentiate_twice_in_either_mode_and_in_their_numbers():
    x, periods = RNG.uniform(0, 12, (2, 260, 2)).astype(np.float32), np.array([12.0, 12.0])
    part = bound(ag.Morse(1.0, 0.8, 2.0, cutoff=2.0), x[0], ag.Periodic([[0, 12]] * 2))

    def derivatives(energy):
        def roughness(depth, x):
            return jnp.sum(jax.grad(energy, 1)(part._with(depth=depth), x) ** 2)

        forward = jax.jvp(roughness, (1.0, x[0]), (1.0, x[1]))[1]
        return forward, *jax.vmap(jax.grad(roughness, (0, 1)), (None, 0))(1.0, x)

    fast = jax.jit(lambda: derivatives(lambda part, x: part(x)))()
    plain = jax.jit(lambda: derivatives(lambda part, x: all_pairs(part, x, periods)))()
    for got, expected in zip(fast, plain, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-3 * np.abs(expected).max())
