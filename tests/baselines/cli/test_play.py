"""`apic play` in a real X window, driven by real key and mouse events."""

import contextlib
import os
import queue
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from PIL import ImageGrab

from apic_baselines._cli import main
from apic_gym._rendering import style

TIMEOUT = 90  # Seconds before a test gives up. None waits this long unless it fails.
APIC = [sys.executable, "-m", "apic_baselines"]
HEADLESS = {"SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY"}
TASK = """
diffusion = 0.002
horizon = 1.0
dt = 0.05
start = [[0.0, 0.0]]

[[terminal_cost]]
type = "target"
position = [1.0, 1.0]
weight = 5.0
"""


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            process.kill()


@pytest.fixture
def display():
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("real input events need Xvfb and xdotool")
    command = "Xvfb -displayfd 1 -screen 0 960x640x24 -nolisten tcp -noreset"
    with running(command.split(), stderr=subprocess.DEVNULL) as server:
        yield f":{int(server.stdout.readline())}"


class Player:
    def __init__(self, process, environment):
        self.process, self.environment, self.lines = process, environment, queue.Queue()
        read = threading.Thread(target=lambda: [*map(self.lines.put, process.stdout)], daemon=True)
        read.start()

    def do(self, words):
        command = ["xdotool", *words.split()]
        subprocess.run(command, env=self.environment, check=True, timeout=TIMEOUT)

    def costs(self):
        """Wait for the round to end, and return the player's, the ghost's and the optimal cost."""
        line = self.lines.get(timeout=TIMEOUT)
        return [float(part.split()[-1]) for part in line.split(", ")]

    def wait_to_see(self, colour):
        """Return the middle of the pixels of this colour in the landscape, once there are any."""
        for _ in range(5 * TIMEOUT):
            assert self.process.poll() is None
            screen = np.array(ImageGrab.grab(xdisplay=self.environment["DISPLAY"]))
            y, x = np.nonzero((screen[:608, :640] == colour).all(-1))  # Above the legend.
            if len(x):
                return round(x.mean()), round(y.mean())
            time.sleep(0.2)
        pytest.fail("nothing was drawn")


@pytest.mark.slow
def test_a_player_steers_pauses_retries_and_quits(display, tmp_path):
    (tmp_path / "task.toml").write_text(TASK)
    environment = {key: value for key, value in os.environ.items() if key not in HEADLESS}
    environment |= {"DISPLAY": display, "SDL_FRAMEBUFFER_ACCELERATION": "0"}  # Xvfb has no GPU.
    command = [*APIC, "play", "--task", "task.toml", "--seconds", "1"]
    with running(command, env=environment, cwd=tmp_path) as game:
        player = Player(game, environment)
        x, y = player.wait_to_see(style.DARK.target)

        player.do(f"mousemove {x} {y} key space")  # Without a window manager, keys go there.
        idle, ghost, optimum = player.costs()
        assert idle == pytest.approx(10, rel=0.2)  # Ψ at the start.
        assert optimum == pytest.approx(10 / 11, rel=0.03)  # The closed form.
        assert ghost == pytest.approx(optimum, rel=0.2)

        player.do("key r keydown Right keydown Up")
        assert player.costs()[0] < idle / 2
        player.do("keyup Right keyup Up key r mousedown 1")
        assert player.costs()[0] < idle / 3
        player.do("mouseup 1 key r mousedown 3")
        assert player.costs()[0] > 2 * idle

        player.do("mouseup 3 key r space space")
        time.sleep(1.5)  # Longer than a round.
        assert player.lines.empty()
        player.do("key space")
        assert player.costs() == [idle, ghost, optimum]  # The same noise again.

        player.do("key n space")
        assert player.costs()[:2] != [idle, ghost]
        player.do("key Escape")
        assert game.wait(TIMEOUT) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_there_is_one_clear_line(monkeypatch, capfd):
    for name in HEADLESS:
        monkeypatch.delenv(name, raising=False)
    assert main(["play"]) == 1
    out, err = capfd.readouterr()
    (line,) = err.splitlines()
    assert not out and "no display" in line and "apic render" in line
