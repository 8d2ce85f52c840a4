"""Write a sample of every stored format, and the public surface, with the code of a release.

Usage, from the release's checkout: PYTHONPATH=tests python tests/releases/freeze.py
The samples go to a folder beside this file, named for the version. Never write one again.
"""

import contextlib
import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import apic_gym
from apic_baselines import evaluate, load_agent
from apic_baselines._cli import main
from apic_gym.sb3 import ActiveParticlesVecEnv
from surface import surface

SMALL = """\
diffusion = 0.02
horizon = 0.5
dt = 0.1
max_control = 8.0
start = { type = "uniform", centre = [[-1.0], [0.5]], side = 0.1 }
potential = { type = "harmonic-trap", stiffness = 0.5 }
terminal_cost = { type = "target", position = [0.2], weight = 4.0 }
"""
EVERY_PART = """\
diffusion = 0.01
horizon = 0.05
dt = 0.01
control_weight = 2.0
friction = 3.0
max_control = 4.0
start = { type = "gaussian", centre = [[0.1, 0.2], [0.4, 0.3], [0.9, 0.9]], std = 0.01 }
potential = [
    { type = "gaussian-mixture", centres = [[0, 0], [1, 0]], amplitude = [1, -2], variance = 0.3 },
    { type = "bumps", centres = [[0.2, 0.2]], height = 0.5, radius = 0.4 },
    { type = "double-well", height = [1.0, 0.0], half_width = 0.7, factor = 0.5 },
    { type = "springs", stiffness = 0.3, rest_length = 0.2, cutoff = 0.5 },
    { type = "measured-landscape", file = "heights.csv", periodic = [true, false], wall = 2.0 },
]
running_cost = { type = "harmonic-trap", stiffness = [1.0, 2.0], centre = [0.5, 0.5] }
terminal_cost = [
    { type = "target", position = [[0, 0], [1, 1], [0, 1]], weight = 2.0 },
    { type = "centre-of-mass-target", position = [0.3, 0.3] },
    { type = "circle-target", radius = 0.5, centre = [0.1, 0.0] },
]
"""


def apic(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(command.split()) == 0
    return printed.getvalue()


def keep(command, folder, *patterns):
    """Run a command that writes under --out, and keep the files that are not pictures."""
    with tempfile.TemporaryDirectory() as out:
        apic(f"{command} --out {out}")
        (root,) = {path.parent for path in Path(out).rglob(patterns[0])}
        for path in (path for pattern in patterns for path in root.glob(pattern)):
            copy = Path(folder, path.relative_to(root))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)


def write_task_files():
    rows = (f"{x / 3:.4f},{y / 2},{(x * x + 3 * y) % 5}\n" for x in range(4) for y in range(3))
    Path("heights.csv").write_text("x,y,height\n" + "".join(rows))
    Path("small.toml").write_text(SMALL)
    Path("every-part.toml").write_text(EVERY_PART)
    Path("printed.toml").write_text(apic("tasks every-part.toml"))


def write_sb3_model():
    envs = VecNormalize(ActiveParticlesVecEnv(2, "small.toml"))
    options = {"n_steps": 8, "batch_size": 16, "policy_kwargs": {"net_arch": [4]}, "seed": 0}
    model = PPO("MlpPolicy", envs, **options).learn(16)
    model.lr_schedule = model.clip_range = None  # Pickled functions hold the paths of their files.
    model.save("sb3/model.zip", exclude=["lr_schedule", "clip_range"])
    envs.save("sb3/vecnormalize.pkl")


class Pushing:
    def predict(self, obs):
        return np.full_like(obs[:, 1:], 0.1)


def freeze():
    write_task_files()
    Path("sb3").mkdir()
    write_sb3_model()
    small = "--task small.toml --steps 40"
    keep(f"train td3 {small}", "train", "*.npz")
    keep(f"compare {small} --episodes 12", "compare", "results.json", "*.npz")
    benchmark = (
        "benchmark --tasks small.toml --agents lq diffsim --steps 40 --seeds 2 --episodes 12"
    )
    keep(benchmark, "benchmark", "results.*", "leaderboard.md", "jobs/*")
    keep("solve small.toml --episodes 2", "solve", "solution.json", "protocol.csv")
    keep("reproduce 5A --no-movies", "paper", "claims.json")
    os.environ["MINARI_DATASETS_PATH"] = str(Path("datasets").resolve())
    apic("dataset --task small.toml --policy lq --episodes 2")

    agents = "train/td3.npz", "compare/ppo.npz", "sb3/model.zip"
    costs = {name: evaluate(load_agent(name), "small.toml", 3, 1).costs for name in agents}
    costs["every-part.toml"] = evaluate(Pushing(), "every-part.toml", 3, 1).costs
    for name, data in ("costs", costs), ("surface", surface()):
        text = json.dumps(data, indent=1, ensure_ascii=False, default=np.ndarray.tolist)
        Path(f"{name}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    folder = Path(__file__).with_name(apic_gym.__version__)
    folder.mkdir()
    with contextlib.chdir(folder):
        freeze()
