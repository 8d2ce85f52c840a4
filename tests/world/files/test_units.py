"""kT, and the names and units of a task."""

import tomllib

import numpy as np
import pytest

from apic_gym import ActiveParticlesEnv, Labels, load_task
from apic_gym._files.schema import to_data, to_toml
from apic_gym._io.messages import format_number
from apic_gym._rendering.quantities import quantities

DATA = {"diffusion": 0.5, "horizon": 1.0, "dt": 0.1, "start": [[0.0, 0.0]]}
DATA |= {"terminal_cost": {"type": "target"}, "potential": {"type": "harmonic-trap"}}
LABELS = {"axes": ["φ", '$\\no "𝜓"$'], "axis_units": "rad", "time_unit": "ps", "energy_unit": "eV"}


def test_kt_gives_the_friction_by_einsteins_relation():
    assert load_task(DATA | {"kT": 2.5}).friction == 5
    assert load_task(DATA | {"kT": 2.5}, diffusion=0.1).friction == 25
    assert load_task(DATA | {"kT": 2.5}, friction=3.0).friction == 3


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"kT": 1, "friction": 1}, "either kT or friction"),
        ({"kT": 1, "diffusion": 0}, "give friction instead"),
        ({"kT": -1}, "kT must be"),
        ({"temperature": 300}, "did you mean 'kT'"),
        ({"labels": {"axes": ["x"]}}, "axes has 1 entries: give 2"),
        ({"labels": {"time_unit": 3}}, "labels: time_unit must be text"),
        ({"labels": {"kT": 3}}, "move it above"),
        ({"labels": "ps"}, "must be a .labels. table"),
    ],
)
def test_an_error_names_its_cause(more, message):
    with pytest.raises(ValueError, match=message):
        load_task(DATA | more)


def test_labels_read_back_from_a_printed_task():
    task = load_task(DATA | {"labels": LABELS})
    assert load_task(tomllib.loads(to_toml(task))).labels == task.labels == Labels(**LABELS)
    assert to_data(task)["format_version"] == 2 and to_data(load_task(DATA))["format_version"] == 1


def test_titles_follow_the_labels():
    named, bare = quantities(load_task(DATA | {"labels": LABELS})), quantities(load_task(DATA))
    titles = named.axes[0], named.controls[0], named.time, named.energy, bare.axes[1], bare.time
    expected = ["φ (rad)", "u on φ (rad/ps)", "time (ps)", "potential (eV)", "x₂", "time"]
    assert list(map(str, titles)) == expected


def test_labels_change_the_frame_and_not_the_episode():
    steps, frames = [], []
    for labels in None, Labels(**LABELS | {"axes": ["φ", r"$\no$"]}):
        env = ActiveParticlesEnv(task=load_task(DATA, labels=labels), render_mode="rgb_array")
        env.reset(seed=0)
        steps.append(env.step(np.full(2, 0.1, np.float32))[0])
        frames.append(env.render())
    np.testing.assert_array_equal(*steps)
    assert not np.array_equal(*frames)


def test_numbers_have_an_exponent_only_if_tiny_or_huge():
    cases = (100, 2), (31.4, 1), (9.2e-5, 1), (-12345.6, 3), (0, 3), (np.inf, 3), (3e-12, 2)
    texts = ["100", "30", "0.00009", "-12300", "0", "inf", "3e-12"]
    assert [format_number(*case) for case in cases] == texts
