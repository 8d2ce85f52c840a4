"""The time of a step."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from apic_gym import Target, Task
from apic_gym._interface import dynamics, on_device

compiled = jax.jit(dynamics.time_of)


@given(st.integers(1, 999), st.integers(-15, 3))
def test_a_steps_time_is_the_nearest_number_in_single_precision(digits, exponent):
    dt, steps = float(f"{digits}e{exponent}"), np.arange(10_000)
    task = Task(terminal_cost=Target(), start=[[0]], diffusion=1, horizon=10_000 * dt, dt=dt)
    times = np.asarray(compiled(on_device(task), steps), float)
    # Half a unit in the last place, and a little more where the true time lies halfway.
    assert np.all(np.abs(times - steps * dt) <= 0.501 * np.spacing(np.float32(times)))
