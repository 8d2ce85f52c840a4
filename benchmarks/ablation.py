"""Switch the solver's heuristics off one at a time, and show what each of them is worth.

    python benchmarks/ablation.py [HEURISTIC ...] [--file runs/ablation.jsonl]

Each heuristic is tried on the problems where it acts. The table sets that run beside runs with the
usual settings, whose difference shows how much is chance. Finished runs are kept in the file,
so the command resumes. The whole table takes about 90 minutes on two cores.
"""

import argparse
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import apic_gym as ag
from apic_baselines._optimum.audit import audit_solution
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.learning.training import AnnealingSchedule
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.references import shipped_optimum
from apic_baselines._optimum.settings import DEFAULTS, Settings
from exact import KINDS

_UNANNEALED = tuple(r._replace(annealing=AnnealingSchedule()) for r in DEFAULTS.sampling.recipes)

# For each heuristic: the setting, the value that switches it off, and the problems. To save time,
# the sampler stops after its second stage. If the problem's name ends in "!", the sampler runs as
# usual, and if it ends in "*", it runs all its stages with a third of their time.
HEURISTICS: dict[str, tuple[str, Any, str]] = {
    "expansion at the minimum": ("closed_form.expands_at_minimum", False, "stiff-bowl"),
    "rotated blocks": ("blocks.rotation_tries", 0, "flat-stiff rotated-wells"),
    "enlarging the box": ("grid.widenings", 0, "double-well"),
    "partly stopped cells": (
        "grid.border_probes",
        1,
        "passage first-passage vortex-swimmer thin-stop",
    ),
    "finer nodes in the last step": ("grid.stiffest_terminal", 0.0, "stiff-well"),
    "policy by dynamic programming": ("grid.poor_guide", math.inf, "cliff"),
    "paths through landmarks": ("route_search.search.visits_landmarks", False, "calm-prize"),
    "variation of routes": ("route_search.search.generations", 0, "barrier calm-network"),
    "route proposals": ("sampling.routes", 0, "prize"),
    "stiff feedback": ("sampling.tries_stiff_feedback", False, "prize brief-well!"),
    "simple base guide": (
        "sampling.builds_on_simple_guide",
        False,
        "default places rugged-network large-network!",
    ),
    "narrowed noise": ("sampling.network.noise_gain", 0.0, "default"),
    "SOAP": ("sampling.training.preconditions", False, "default rugged-network"),
    "learned map": ("sampling.network.map_points", (), "default crowd rugged-network"),
    "annealing": ("sampling.recipes", _UNANNEALED, "crowd rugged-network"),
    "kinds of units": ("sampling.network.shares_kinds", False, "places"),
    "links": ("sampling.network.uses_links", False, "short_chains"),
    "adjoint decay": (
        "sampling.training.targets.adjoint_memory",
        math.inf,
        "short_chains kink-chain",
    ),
    "tempered weights": ("sampling.training.targets.tempering", 0.0, "short_chains kink-chain"),
    "uniform weights": (
        "sampling.training.targets.uniform_fraction",
        0.0,
        "short_chains kink-chain",
    ),
    "even share of paths": ("sampling.sample.even_fraction", 0.0, "short_chains"),
    "symmetries": ("sampling.symmetrises", False, "cluster-swap"),
    "imitation at first": ("sampling.imitates_at_first", False, "swimmer towing distant-stop"),
    "free final time": ("sampling.training.targets.free_final_time", False, "swimmer"),
    "cost of near misses": ("sampling.training.targets.charges_misses", False, "swimmer"),
    "uniform chain": ("sampling.network.long_chain", 10**6, "long-chain"),
    "imitation of missed routes": ("sampling.imitation_threshold", 2.0, "cluster*"),
    "restart": ("sampling.restarts", False, "cluster*"),
}


class Case(NamedTuple):
    """A problem, the method to force on it, and its F if that is known."""

    task: ag.Task
    method: str | None = None
    optimum: float = math.nan


def _preset(name: str, method: str | None = None) -> Case:
    task = ag.load_task(name)
    reference = shipped_optimum(task)
    assert reference
    return Case(task, method, reference.value)


def _task(start: Any, diffusion: float, **parts: Any) -> ag.Task:
    arguments: dict[str, Any] = {"horizon": 1.0, "dt": 0.05} | parts
    return ag.Task(start=start, diffusion=diffusion, **arguments)


def _stiff_bowl() -> Case:
    weight, stiffness = 1e7, 1 + 2e7
    task = _task([[0.0]], 0.01, terminal_cost=ag.Target(3.0, weight))
    return Case(task, "closed-form", 9 * weight / stiffness + 0.01 * math.log(stiffness))


def _rotated_wells() -> Case:
    rotation = ortho_group.rvs(24, random_state=0)

    def terminal_cost(x: Any) -> Any:
        return 5 * jnp.sum(((rotation @ x[0]) ** 2 - 1) ** 2)

    one = _task([[0.0]], 0.1, terminal_cost=lambda x: 5 * jnp.sum((x**2 - 1) ** 2))
    optimum = 24 * solve(Problem(Model(one), np.random.default_rng(0))).value
    return Case(_task(np.zeros((1, 24)), 0.1, terminal_cost=terminal_cost), "blocks", optimum)


def _brief_well() -> Case:
    """A well in q that is narrower than one step's noise, and is open for a single step."""
    well = ag.Scheduled(ag.Bumps([[0.8, -0.5]], 1, 0.03), [0.56, 0.6, 0.64], [0, -100, 0])
    return Case(_task([[0.0, 0.0]], 0.1, running_cost=ag.Constant(2) + well), "sampling")


def _prize(diffusion: float) -> ag.Task:
    """A narrow, deep well in Ψ, in five dimensions."""
    terminal_cost = ag.Target(0, 0.5) + ag.Bumps([[1, 1, 1, 1, 1]], -10, 0.05)
    return _task(np.zeros((1, 5)), diffusion, terminal_cost=terminal_cost)


_WELL: dict[str, Any] = {"potential": ag.DoubleWell()}
_CASES: dict[str, Callable[[], Case]] = {
    "stiff-bowl": _stiff_bowl,
    "rotated-wells": _rotated_wells,
    "first-passage": lambda: Case(
        _task([[-1.0]], 1.0, running_cost=ag.Constant(4), stop=ag.HalfSpace([1], 1), **_WELL),
        "grid",
    ),
    "thin-stop": lambda: Case(
        _task([[0.0]], 0.1, running_cost=ag.Constant(10), stop=ag.Ball([1.0], 0.002), horizon=2.0),
        "grid",
    ),
    "large-network": lambda: Case(
        ag.load_task("default", start=0.02 * np.indices((7, 7)).reshape(2, -1).T - 0.5), "sampling"
    ),
    "long-chain": lambda: Case(
        ag.load_task("kink-chain", start=-np.ones((20, 1)), dt=0.02), "sampling"
    ),
    "distant-stop": lambda: Case(
        _task(
            np.zeros((1, 4)), 0.01, running_cost=ag.Constant(8), stop=ag.Ball([1] * 4, 0.3), dt=0.02
        ),
        "sampling",
    ),
    "brief-well": _brief_well,
    "flat-stiff": lambda: _preset("flat-stiff", "blocks"),
    "double-well": lambda: _preset("double-well", "grid"),
    "passage": lambda: Case(
        _task([[-1.0, 0.0]], 0.3, running_cost=ag.Constant(12), stop=ag.Ball([1, 0], 0.3), **_WELL),
        "grid",
    ),
    "stiff-well": lambda: Case(
        _task([[-1.0, 0.0]], 0.1, terminal_cost=ag.Target([1, 0], 1000), **_WELL), "grid"
    ),
    "cliff": lambda: Case(
        _task([[0.0]], 0.5, terminal_cost=lambda x: 50.0 * (x[0, 0] < 1), horizon=0.2, dt=0.02),
        "grid",
    ),
    "calm-prize": lambda: Case(_prize(0.0), None, 2.5 + 2.5 - 10),
    "calm-network": lambda: Case(ag.load_task("rugged-network", diffusion=0.0)),
    "prize": lambda: Case(_prize(0.01), "sampling"),
    "swimmer": lambda: _preset("vortex-swimmer", "sampling"),
}


def case(name: str) -> Case:
    """Return a problem of this file, a preset, or the first problem of a kind in exact.py."""
    if name in _CASES:
        return _CASES[name]()
    if name in KINDS:
        task, optimum, _ = KINDS[name](0)
        return Case(task, "sampling", optimum)
    return _preset(name)


def changed(settings: Any, path: str, value: Any) -> Any:
    """Return nested settings with the one at the dotted `path` replaced."""
    name, _, rest = path.partition(".")
    return settings._replace(
        **{name: changed(getattr(settings, name), rest, value) if rest else value}
    )


@one_blas_thread()
def measure(name: str, settings: Settings, seed: int) -> str:
    """Solve one problem, and return the result's cells of the table."""
    task, method, optimum = case(name.rstrip("!*"))
    if not name.endswith(("!", "*")):
        settings = changed(settings, "sampling.stages", settings.sampling.stages[:2])
        settings = changed(settings, "sampling.worthwhile_rounds", 0)
    problem = Problem(Model(task), np.random.default_rng(seed), share=1 / 9 if "*" in name else 1)
    try:
        found = audit_solution(problem, solve(problem, method, settings))
    except ValueError as error:
        if "does not apply" not in str(error):
            raise
        return "declines | | | |"
    percent = abs(optimum if math.isfinite(optimum) else found.value) / 100
    evidence = found.diagnostics
    assert found.attained is not None
    cells = [
        f"{found.value:.5g}",
        f"{(found.value - optimum) / percent:+.2f}%" if math.isfinite(optimum) else "",
        f"{found.error / percent:.2f}%",
        f"{(found.attained - found.value) / percent:.1f}%",
        f"{evidence['effective_sample_size'] / evidence['paths']:.1%}"
        if "paths" in evidence
        else "",
    ]
    return " | ".join(cells)


def main() -> None:
    """Print the table, and compute the runs that the file does not hold yet."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heuristics", nargs="*", metavar="HEURISTIC", help="all, if none is named")
    parser.add_argument("--file", type=Path, default="runs/ablation.jsonl")
    parser.add_argument("--seeds", type=int, default=2, help="runs with the usual settings")
    arguments = parser.parse_args()
    arguments.file.parent.mkdir(parents=True, exist_ok=True)
    arguments.file.touch()

    def row(problem: str, variant: str, settings: Settings, seed: int) -> str:
        label = f"{problem} | {variant}"
        runs = dict(map(json.loads, arguments.file.read_text("utf-8").splitlines()))
        if label not in runs:
            print(f"solving {label}", file=sys.stderr, flush=True)
            runs[label] = measure(problem, settings, seed)
            with arguments.file.open("a", encoding="utf-8") as file:
                print(json.dumps([label, runs[label]]), file=file)
        return f"| {label} | {runs[label]} |"

    print("| problem | run | F | true error | stated error | policy over F | effective paths |")
    print("|---|---|---:|---:|---:|---:|---:|")
    rows: dict[str, list[str]] = {}
    for name in arguments.heuristics or HEURISTICS:
        path, value, problems = HEURISTICS[name]
        for problem in problems.split():
            if problem not in rows:
                rows[problem] = [
                    row(problem, f"seed {seed}", DEFAULTS, seed) for seed in range(arguments.seeds)
                ]
            rows[problem].append(row(problem, f"no {name}", changed(DEFAULTS, path, value), 0))
    print(*(line for lines in rows.values() for line in lines), sep="\n")


if __name__ == "__main__":
    main()
