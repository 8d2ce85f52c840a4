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
# Format 2 of task files. No one task can hold all of it: spaces and pinned wells exclude others.
WIDER_PARTS = """\
format_version = 2
diffusion = 0.01
kT = 0.02
horizon = 0.05
dt = 0.01
driven = [[true, true], [true, false], [false, false]]
start = { type = "uniform", centre = [[0.1, 0.2], [0.5, 0.4], [0.8, 0.7]], side = [0.1, 0.05, 0.0] }
space = { type = "periodic", bounds = [[-1.0, 2.0], []] }
labels = { axes = ["φ", "z"], axis_units = ["rad", "nm"], time_unit = "ps", energy = "G" }
mobility = { type = "measured-mobility", values = [1.0, 2.0, 1.5], bounds = [0, 1], along = [1] }
potential = [
    { type = "morse", depth = 0.1, rest_length = 0.4, cutoff = 1.0 },
    { type = "lennard-jones", depth = 0.01, diameter = 0.2, cutoff = 0.9 },
    { type = "soft-repulsion", diameter = 0.6, particles = [0, 1] },
    { type = "mobile-wells", carriers = [2], amplitude = -0.1, variance = 0.2 },
    { type = "muller-brown", factor = 0.001, times = [0.0, 0.05], factors = [1.0, 0.5] },
    { type = "harmonic-trap", axes = [1], times = [0.0, 0.05], shifts = [[0.0], [0.3]] },
]
flow = [
    { type = "uniform-flow", velocity = [0.5] },
    { type = "shear-flow", rate = 0.3 },
    { type = "taylor-green-flow", speed = 0.4, wavelength = 3.0 },
    { type = "measured-flow", file = "velocities.csv" },
]
running_cost = { type = "constant", value = 2.0 }
terminal_cost = { type = "places-target", places = [[0, 0], [1, 1]], weight = 2.0 }
stop = [
    { type = "ball", centre = [1.5, 1.5], radius = 0.1 },
    { type = "half-space", normal = [1.0], offset = 0.23, particles = [0], axes = [1] },
]
"""
ON_A_SPHERE = """\
diffusion = 0.01
horizon = 0.05
dt = 0.01
start = [[0.6, 0.0, 0.8]]
mobility = [1.0, 0.5, 2.0]
space = { type = "sphere", radius = 1.0 }
terminal_cost = { type = "target", position = [0.0, 1.0, 0.0] }
"""
RANDOM_WELLS = """\
diffusion = 0.01
horizon = 0.05
dt = 0.01
landscapes = 4
driven = [[true], [false], [false]]
start = { type = "uniform", centre = [[-0.2], [0.0], [0.0]], side = [0.0, 1.0, 1.0] }
potential = { type = "pinned-wells", carriers = [1, 2], amplitude = [-0.1, 0.1], variance = 0.05 }
terminal_cost = { type = "target", position = [0.5], particles = [0] }
"""
# An agent for periodic axes and undriven coordinates is stored in format 2.
SWIMMER = """\
diffusion = 0.05
horizon = 0.5
dt = 0.1
start = [[0.0, 0.0, 3.0]]
driven = [false, false, true]
space = { type = "periodic", bounds = [[], [], [-3.14159, 3.14159]] }
flow = { type = "self-propulsion", speed = 1.0 }
terminal_cost = { type = "target", position = [0.0, 0.5], axes = [0, 1] }
"""
TASK_FILES = {
    "every-part.toml": EVERY_PART,
    "wider-parts.toml": WIDER_PARTS,
    "on-a-sphere.toml": ON_A_SPHERE,
    "random-wells.toml": RANDOM_WELLS,
    "swimmer.toml": SWIMMER,
}
AGENTS = {
    "train/td3.npz": "small.toml",
    "compare/ppo.npz": "small.toml",
    "sb3/model.zip": "small.toml",
    "train-swimmer/diffsim.npz": "swimmer.toml",
}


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
    rows = (f"{x / 2},{y / 2},{y / 4},{-x * y / 8}\n" for x in range(3) for y in range(3))
    Path("velocities.csv").write_text("x,y,u,v\n" + "".join(rows))
    Path("printed").mkdir()
    for name, text in TASK_FILES.items():
        Path(name).write_text(text, "utf-8")
        Path("printed", name).write_text(apic(f"tasks {name}"), "utf-8")


def write_sb3_model():
    envs = VecNormalize(ActiveParticlesVecEnv(2, "small.toml"))
    options = {"n_steps": 8, "batch_size": 16, "policy_kwargs": {"net_arch": [4]}, "seed": 0}
    model = PPO("MlpPolicy", envs, **options).learn(16)
    model.lr_schedule = model.clip_range = None  # Pickled functions hold the paths of their files.
    model.save("sb3/model.zip", exclude=["lr_schedule", "clip_range"])
    envs.save("sb3/vecnormalize.pkl")


def costs_of_pushing(task_file):
    action = np.full(apic_gym.load_task(task_file).action_size, 0.1)
    return evaluate(lambda obs: action, task_file, 3, 1).costs


def freeze():
    write_task_files()
    Path("sb3").mkdir()
    write_sb3_model()
    small = "--task small.toml --steps 40"
    keep(f"train td3 {small}", "train", "*.npz")
    keep("train diffsim --task swimmer.toml --steps 400", "train-swimmer", "*.npz")
    keep(f"compare {small} --episodes 12", "compare", "results.json", "*.npz")
    benchmark = (
        "benchmark --tasks small.toml --agents lq diffsim --steps 40 --seeds 2 --episodes 12"
    )
    keep(benchmark, "benchmark", "results.*", "leaderboard.md", "jobs/*")
    keep("solve small.toml --episodes 2", "solve", "solution.json", "protocol.csv")
    keep("reproduce 5A --no-movies", "paper", "claims.json")
    os.environ["MINARI_DATASETS_PATH"] = str(Path("datasets").resolve())
    apic("dataset --task small.toml --policy lq --episodes 2")

    costs = {name: evaluate(load_agent(name), task, 3, 1).costs for name, task in AGENTS.items()}
    costs |= {name: costs_of_pushing(name) for name in TASK_FILES}
    for name, data in ("costs", costs), ("surface", surface()):
        text = json.dumps(data, indent=1, ensure_ascii=False, default=np.ndarray.tolist)
        Path(f"{name}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    folder = Path(__file__).with_name(apic_gym.__version__)
    folder.mkdir()
    with contextlib.chdir(folder):
        freeze()
