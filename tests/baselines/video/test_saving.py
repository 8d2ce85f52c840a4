import sys
import weakref

import imageio_ffmpeg
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from apic_baselines import make_policy, rollout, save_video
from apic_gym import load_task
from apic_gym._video.panels import Panels, _schedule
from apic_gym._video.saving import write_frames

TASK = load_task("default", horizon=0.3)
GREY = np.full((8, 8, 3), 99, np.uint8)


@pytest.fixture(scope="module")
def rollouts():
    return {name: rollout(make_policy(name, TASK), TASK) for name in ("zero", "lq")}


def decoded(path):
    if path.suffix.lower() == ".gif":
        with Image.open(path) as gif:
            return np.array([frame.convert("RGB") for frame in ImageSequence.Iterator(gif)], int)
    header, *frames = imageio_ffmpeg.read_frames(path)
    shape = (*header["size"][::-1], 3)
    return np.array([np.frombuffer(frame, np.uint8).reshape(shape) for frame in frames], int)


@pytest.mark.parametrize("name", ["a.gif", "-new folder/a: 100%d.MP4"])
def test_a_video_decodes_to_the_frames_that_were_drawn(name, rollouts, tmp_path):
    path = save_video(tmp_path / name, TASK, rollouts, size=240, frames=6)
    drawn = np.array(list(Panels(TASK, rollouts, size=240, frames=6)))
    assert decoded(path).shape == drawn.shape == (6, 240, 480, 3)
    assert np.abs(decoded(path) - drawn).mean() < 4


def test_panels_fill_a_grid_in_order_and_end_on_the_last_step(rollouts):
    zero, lq = rollouts.values()
    labels = {"a": zero, "b": lq, "c": lq, "d": lq, "$\\no <b>\n" * 50: zero}
    (frame,) = Panels(TASK, labels, size=160, frames=1)
    assert frame.shape == (320, 480, 3)
    np.testing.assert_array_equal(frame[40:160, :160], frame[200:, 160:320])
    assert (frame[40:160, :160] != frame[40:160, 160:320]).any()
    np.testing.assert_array_equal(list(Panels(TASK, labels, size=160, frames=2))[-1], frame)


@given(st.integers(1, 10**5), st.none() | st.integers(1, 500))
def test_frames_run_forwards_to_the_end_in_the_number_asked_for(n, frames):
    steps, fps = _schedule(n, frames, max_moving=60)
    assert steps == sorted(steps) and steps[-1] == n and (steps[0] == 0 or frames == 1)
    assert len(steps) == frames if frames else len(steps) <= 75
    assert len(steps) / fps == pytest.approx(5) or not 10 <= len(steps) <= 150


def test_a_gif_of_three_policies_on_the_default_task_is_under_a_megabyte(tmp_path):
    task = load_task("default")
    lq = rollout(make_policy("lq", task), task)
    assert save_video(tmp_path / "a.gif", task, dict.fromkeys("abc", lq)).stat().st_size < 1e6


def test_a_rollout_of_another_task_is_refused(rollouts):
    with pytest.raises(ValueError, match="'zero' has other particles or steps"):
        Panels(load_task("default"), rollouts)


@given(st.integers(1, 9), st.integers(1, 9), st.lists(st.integers(0, 2), min_size=1, max_size=5))
def test_a_gif_of_few_colours_is_lossless(tmp_path_factory, height, width, seeds):
    pictures = (np.random.default_rng(seed).integers(0, 2, (height, width, 3)) for seed in seeds)
    frames = [np.uint8(200 * picture) for picture in pictures]
    path = write_frames(tmp_path_factory.mktemp("gif") / "a.gif", frames)
    np.testing.assert_array_equal(decoded(path), frames)


def test_a_gif_stores_a_still_background_once_and_keeps_time(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (200, 200, 3), np.uint8)
    one = write_frames(tmp_path / "one.gif", [noise])
    many = write_frames(tmp_path / "many.gif", [noise] * 30, fps=30)
    assert many.stat().st_size < 1.1 * one.stat().st_size
    with Image.open(many) as gif:
        assert sum(frame.info["duration"] for frame in ImageSequence.Iterator(gif)) == 1000


@pytest.mark.parametrize("suffix", [".gif", ".mp4"])
def test_frames_are_streamed_at_any_size(suffix, tmp_path):
    made = []

    def frames():
        for shade in range(20):
            frame = np.full((7, 9, 3), 10 * shade, np.uint8)
            made.append(weakref.ref(frame))
            assert sum(reference() is not None for reference in made) <= 3
            yield frame

    shades = decoded(write_frames(tmp_path / f"a{suffix}", frames()))[:, 3, 3, 0]
    np.testing.assert_allclose(shades, 10 * np.arange(20), atol=6)


@pytest.mark.parametrize("suffix", [".gif", ".mp4"])
@pytest.mark.parametrize("frames", [[], [GREY, GREY[1:]], [GREY / 255], [GREY[..., 0]]])
def test_bad_frames_leave_an_earlier_file_as_it_was(suffix, frames, tmp_path):
    path = tmp_path / f"a{suffix}"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="frames"):
        write_frames(path, frames)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_failure_of_ffmpeg_is_an_error(tmp_path):
    with pytest.raises(OSError, match="ffmpeg failed"):
        write_frames(tmp_path / "a.mp4", [np.zeros((2, 40_000, 3), np.uint8)])
    assert not list(tmp_path.iterdir())


def test_only_mp4_needs_the_video_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[video\]"):
        write_frames(tmp_path / "a.mp4", [GREY])
    assert write_frames(tmp_path / "a.gif", [GREY]).exists()
