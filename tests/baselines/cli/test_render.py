import pygame
import pytest
from PIL import Image

from apic_baselines import train
from apic_baselines._cli import main
from apic_gym._rendering.window import Window

SMALL = ["--task", "double-well", "--size", "160", "--frames", "3"]


def test_controllers_and_a_saved_agent_get_a_panel_each(tmp_path, capsys):
    agent, out = tmp_path / "lq.npz", tmp_path / "new" / "a.gif"
    train("ppo", "double-well", steps=1).save(agent)
    assert main(["render", "zero", "lq", "--agent", str(agent), "--out", str(out), *SMALL]) == 0
    assert capsys.readouterr().out == f"Saved {out}\n"
    with Image.open(out) as gif:
        assert (gif.size, gif.n_frames) == ((480, 160), 3)


def test_a_window_repeats_the_episode_until_escape(monkeypatch):
    shown, show = [], Window.show

    def show_and_count(window, frame):
        show(window, frame)
        shown.append(frame)
        if len(shown) == 5:
            pygame.event.post(pygame.Event(pygame.KEYDOWN, key=pygame.K_ESCAPE))

    monkeypatch.setattr(Window, "show", show_and_count)
    monkeypatch.setattr("apic_gym._video.watching.is_visible", lambda: True)
    assert main(["render", "zero", *SMALL]) == 0
    assert len(shown) == 5
    assert (shown[3] == shown[0]).all() and (shown[1] != shown[0]).any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "a.avi"], ".mp4 or .gif"),
        (["--out", "file/a.gif"], "no writable folder"),
        (["--out", "a.gif", "--size", "99999"], "size must be"),
        (["apic", "--out", "a.gif", "--agent", "missing.zip"], "missing.zip"),
        ([], "no display"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    pygame.quit()
    monkeypatch.setenv("SDL_VIDEODRIVER", "none-such")
    monkeypatch.delattr("apic_baselines._controllers.registry.catalogue")
    assert main(["render", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
