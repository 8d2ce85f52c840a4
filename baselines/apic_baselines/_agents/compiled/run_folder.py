"""The folder of a training run: its log, its latest agent, and the checkpoint that resumes it."""

import contextlib
import csv
import dataclasses
import io
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.formats import check_version
from apic_baselines._agents.training import Training
from apic_baselines._optimum.fingerprint import task_digest
from apic_gym._interface import files

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.state"  # Not .npz, so that the folder holds only one file like an agent.


class Snapshot(NamedTuple):
    """A learner's state, after so many rounds and steps of the simulator."""

    state: Any
    rounds: int
    steps: int


def stored_hyperparameters(training: Training) -> dict[str, Any]:
    """Return the hyperparameters of this learner's checkpoint in the folder, if it has one."""
    if not training.folder:
        return {}
    with contextlib.suppress(Exception):  # If the file is damaged, `RunFolder.resume` reports it.
        with np.load(training.folder / CHECKPOINT, allow_pickle=False) as file:
            run = json.loads(file["header"].item())["run"]
        if run["algorithm"] == training.algorithm:
            return dict(run["hyperparameters"])
    return {}


class RunFolder:
    """Writes a run's files to `training.folder`. Without a folder, every method does nothing."""

    def __init__(self, training: Training, settings: Any) -> None:
        self._training, self._folder = training, training.folder
        self._rows: list[dict[str, float]] = []
        self._tensorboard: Any = None
        self._identity = {
            "algorithm": training.algorithm,
            "task": task_digest(training.task) if self._folder else None,
            "seed": training.seed,
            "steps": training.steps,
            "hyperparameters": dataclasses.asdict(settings),
        }

    def __enter__(self) -> Self:
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(ImportError):
                from tensorboard.summary import Writer

                # A resumed run writes its events anew, so that no step appears twice.
                for events in self._folder.glob("tensorboard/events.out.tfevents.*"):
                    events.unlink()
                self._tensorboard = Writer(str(self._folder / "tensorboard"))
                for row in self._rows:
                    self._add_scalars(row)
        return self

    def __exit__(self, *error: object) -> None:
        if self._tensorboard:
            self._tensorboard.close()

    def resume(self, fresh: Snapshot) -> Snapshot:
        """Return the folder's checkpoint, and restore its log and curve. Or else return `fresh`."""
        if not self._folder or not (path := self._folder / CHECKPOINT).exists():
            return fresh
        expected, structure = jax.tree.flatten(fresh.state)
        try:
            with np.load(path, allow_pickle=False) as file:
                header = json.loads(file["header"].item())
                check_version(header, FORMAT_VERSION)
                leaves = [file[f"array{i}"] for i in range(len(file) - 1)]
            stored = dict(header["run"])
        except Exception as error:  # Damage can show as almost any error.
            raise ValueError(f"cannot resume from {path} ({error}): use another folder") from None
        differing = [name for name, value in self._identity.items() if stored.get(name) != value]
        if differing or list(map(np.shape, leaves)) != list(map(np.shape, expected)):
            what = " and ".join(differing) or "task"
            raise ValueError(
                f"{self._folder} holds a run that differs in its {what}: "
                "repeat that run's arguments to resume it, or use another folder"
            )
        self._rows = header["log"]
        self._training.curve[:] = [(steps, cost) for steps, cost in header["curve"]]
        return Snapshot(jax.tree.unflatten(structure, leaves), header["rounds"], header["steps"])

    def log(self, steps: int, figures: Mapping[str, Any]) -> None:
        """Add the figures of one round to the log."""
        if self._folder:
            self._rows.append({"steps": steps} | {k: float(v) for k, v in figures.items()})
            if self._tensorboard:
                self._add_scalars(self._rows[-1])

    def save(self, snapshot: Snapshot, current_agent: Callable[[], Agent]) -> None:
        """Write the log, the agent and the checkpoint, each atomically."""
        if not self._folder:
            return
        text = io.StringIO()
        table = csv.DictWriter(text, self._rows[0], lineterminator="\n")
        table.writeheader()
        table.writerows(self._rows)
        files.write_text(self._folder / "log.csv", text.getvalue())
        current_agent().save(self._folder / f"{self._training.algorithm}.npz")
        header = {
            "format_version": FORMAT_VERSION,
            "run": self._identity,
            "rounds": snapshot.rounds,
            "steps": snapshot.steps,
            "curve": self._training.curve,
            "log": self._rows,
        }
        arrays = {f"array{i}": leaf for i, leaf in enumerate(jax.tree.leaves(snapshot.state))}
        with files.atomic(self._folder / CHECKPOINT) as scratch, scratch.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
        if self._tensorboard:
            self._tensorboard.flush()

    def _add_scalars(self, row: Mapping[str, float]) -> None:
        for name in row.keys() - {"steps"}:
            self._tensorboard.add_scalar(name, row[name], int(row["steps"]))
