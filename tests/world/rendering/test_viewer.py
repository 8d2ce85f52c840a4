import copy
import pickle

import gymnasium as gym
import imageio_ffmpeg
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pygame
import pytest
from gymnasium.wrappers import HumanRendering, RecordVideo

from apic_gym import PRESETS, PotentialControl, Springs, Target, Task, load_task
from apic_gym._rendering import painter, style
from apic_gym._rendering.painter import Painter
from apic_gym._rendering.view import fit_view

SHORT = load_task("default", horizon=0.15)
QUICK_PRESETS = "default", "double-well", "cluster-3d"  # A plane, a line and three dimensions.


def viewer_of(env):
    (viewer,) = env.unwrapped._viewers._viewers.values()
    return viewer


def started(mode="rgb_array", task=SHORT, **options):
    env = gym.make("ActiveParticles-v0", task=task, render_mode=mode)
    env.reset(seed=0, options=options)
    return env


def push(env):
    return env.step(np.full(env.action_space.shape, 0.2, np.float32))


def pixels_of(frame, colour, tolerance=25):
    """The (x, y) of the pixels near a colour, between the header and the legend."""
    y, x = np.nonzero(np.abs(frame.astype(int) - colour).max(-1) < tolerance)
    return np.stack([x, y], 1)[(y > 80) & (y < 0.95 * len(frame))]


def on_screen(env):
    surface = viewer_of(env)._window._window.get_surface()
    return pygame.surfarray.array3d(surface).swapaxes(0, 1)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK_PRESETS else pytest.mark.slow)
        for name in PRESETS
    ],
)
def test_each_preset_shows_its_particles_and_its_target(name):
    first = started(task=name).render()
    assert (first.shape, first.dtype) == ((640, 640, 3), np.uint8)
    assert len(pixels_of(first, style.DARK.particle)) > 30
    has_target = not isinstance(load_task(name).actuator, PotentialControl)  # Its goal is in λ.
    assert (len(pixels_of(first, style.DARK.target)) > 30) == has_target


def test_particles_arrows_and_trails_lie_where_the_axes_say():
    task = Task(terminal_cost=Target([1, 1]), start=[[0, 0]], diffusion=0, horizon=1, dt=0.5)
    drawing = Painter(task, fit_view(task))
    frame = drawing.draw(np.array([[[0.0, 0.0]], [[1.0, 0.0]]]), np.array([[0.0, 2.0]]), 0.0)

    def place(colour):
        return drawing.geometry.position(np.median(pixels_of(frame, colour), 0) + 0.5)

    # matplotlib draws the target and pygame the rest, so this checks that the two agree.
    np.testing.assert_allclose(place(style.DARK.target), [1, 1], atol=0.01)
    np.testing.assert_allclose(place(style.DARK.particle), [1, 0], atol=0.02)
    np.testing.assert_allclose(place(style.DARK.trail), [0.5, 0], atol=0.05)
    np.testing.assert_allclose(place(style.DARK.arrow), [1, 0.15], atol=0.1)


def test_the_backdrop_is_drawn_once_for_all_episodes_and_envs(monkeypatch):
    calls, draw = [], painter.draw_backdrop
    monkeypatch.setattr(painter, "draw_backdrop", lambda *a: calls.append(a) or draw(*a))
    envs = gym.make_vec("ActiveParticles-v0", 2, task=SHORT, render_mode="rgb_array")
    envs.reset(seed=0)
    for _ in range(8):
        envs.step(np.zeros((2, 10), np.float32))
        envs.render()
    assert len(calls) == 1


def test_a_vector_env_draws_what_a_single_env_draws():
    envs = gym.make_vec("ActiveParticles-v0", 2, task=SHORT, render_mode="rgb_array")
    envs.reset(seed=0)
    first, second = envs.render()
    np.testing.assert_array_equal(first, started().render())
    assert (first != second).any()


def test_frames_are_fresh_and_rendering_leaves_the_episode_alone():
    env, plain = started(), started(None)
    frame = env.render()
    kept, frame[:] = frame.copy(), 0
    np.testing.assert_array_equal(env.render(), kept)
    np.testing.assert_array_equal(push(env)[0], push(plain)[0])


def test_copies_made_after_rendering_carry_on_with_the_same_picture():
    env = started()
    push(env)
    frame = env.render()
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
        np.testing.assert_array_equal(twin.render(), frame)


def test_the_hosts_settings_change_nothing():
    env = started()
    with matplotlib.rc_context({"font.size": 40, "axes.grid": True}):
        styled = env.render()
        assert matplotlib.rcParams["font.size"] == 40
    np.testing.assert_array_equal(styled, started().render())
    with jax.enable_x64():
        assert np.mean(started().render() != styled) < 0.01


def test_the_view_widens_to_particles_that_start_far_away():
    env = started(positions=np.full((5, 2), 3e4))
    env.render()
    (drawing,) = viewer_of(env)._painters.values()
    place = drawing.geometry.position(pixels_of(env.render(), style.DARK.particle).mean(0))
    np.testing.assert_allclose(place, 3e4, rtol=0.05)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(2, 1), (1000, 2), (1, 100)])
def test_plain_functions_with_nan_and_huge_values_are_drawn(shape):
    def potential(x):
        wall = jnp.where(x > 1.1, 1e35, 0) + jnp.where(x < -0.2, jnp.nan, 0)
        return jnp.sum(jnp.sin(5 * x) + wall)

    task = Task(
        potential=Springs(1e-4, 0.1) + potential,
        terminal_cost=lambda x: jnp.sum((x - 1) ** 2),
        start=np.random.default_rng(0).uniform(0, 0.4, shape),
        diffusion=0.0,
        horizon=0.02,
        dt=0.01,
        max_control=100.0,
    )
    history = np.stack([task.start, task.start + 0.1])
    frame = Painter(task, fit_view(task)).draw(history, np.ones(shape), 1.0)
    assert len(pixels_of(frame, style.DARK.particle)) > 30
    assert len(pixels_of(frame, style.DARK.target)) > 30


def test_arrays_need_no_display(monkeypatch):
    pygame.quit()
    monkeypatch.setenv("SDL_VIDEODRIVER", "none-such")
    assert started().render().any()
    assert not pygame.display.get_init()
    with pytest.warns(UserWarning, match="no display"):
        assert started("human").render() is None


def test_closing_one_window_leaves_the_others_drawing():
    first, second, third, arrays = *(started("human") for _ in range(3)), started()
    first.close()
    window = viewer_of(third)._window
    pygame.event.post(pygame.Event(pygame.WINDOWCLOSE, window=window._window))  # Its close button.
    for env in second, third, arrays:
        push(env)
    assert window.closed
    np.testing.assert_array_equal(on_screen(second), arrays.render())
    second.close()


def test_human_rendering_works_and_its_pygame_quit_stops_no_other_env():
    other, arrays = started("human"), started()
    wrapped = HumanRendering(started())
    wrapped.reset(seed=0)
    shown = pygame.surfarray.array3d(wrapped.window).swapaxes(0, 1)
    np.testing.assert_array_equal(shown, arrays.render())
    wrapped.close()
    push(other)
    push(arrays)
    np.testing.assert_array_equal(on_screen(other), arrays.render())
    other.close()


@pytest.mark.slow
def test_record_video_saves_the_episode(tmp_path):
    env = RecordVideo(started(), str(tmp_path / "videos"), lambda episode: True)
    env.reset(seed=0)
    while not push(env)[2]:
        pass
    drawn = np.array(env.recorded_frames, int)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    _, *saved = imageio_ffmpeg.read_frames(video)
    assert len(drawn) == SHORT.n_steps + 1
    assert len(saved) >= SHORT.n_steps  # MoviePy's rounding of times may drop one.
    assert np.abs(np.frombuffer(saved[0], np.uint8) - drawn[0].ravel()).mean() < 4
