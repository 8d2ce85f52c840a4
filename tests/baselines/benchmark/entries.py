"""A user's agents. The tests copy this file to the folder that they run in."""

import os
import signal
import time
from pathlib import Path

import numpy as np


class Dithering:
    curve = ((0, 9.0), (50, 3.0))

    def predict(self, obs):
        return -0.3 * obs[:, :-1] + 0.01 * np.random.standard_normal(obs[:, :-1].shape)


def make(task, seed):
    """Return an agent that uses NumPy's global random generator.

    The environment variables STALL and KILL_WORKER make this factory hang or kill its Dask worker.
    """
    print("Printing must not disturb the benchmark.")
    if stall := os.environ.get("STALL"):
        Path(stall).write_text(str(os.getpid()))
        time.sleep(600)
    if (once := os.environ.get("KILL_WORKER")) and not Path(once).exists():
        Path(once).touch()
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(600)
    return Dithering()


def broken(task, seed):
    if seed == 0:
        raise ArithmeticError("out of\nideas")
    if not os.fork():  # A helper process, which outlives the crash unless it is ended.
        time.sleep(600)
    os._exit(7)
