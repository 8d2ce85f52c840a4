"""The finished jobs of a benchmark, one file each, from which it resumes."""

import json
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from apic_baselines._agents.formats import check_version, write_json
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_gym._interface.support import atomic

FORMAT_VERSION = 1
_OUTPUTS = ("results.json", "results.csv", "leaderboard.md", "report.html", "gaps.png")


def keep_earlier(out: Path, code: str) -> None:
    """Copy aside the results of other code, which no run of this code could write again."""
    try:
        earlier = json.loads((out / "results.json").read_bytes()).get("code", "0.1.0")
    except (OSError, ValueError, AttributeError):
        return
    if earlier == code:
        return
    folder = out / "earlier" / re.sub(r"[^\w.]|^\.", "-", str(earlier))[:40]
    for name in (name for name in _OUTPUTS if (out / name).exists()):
        with atomic(folder / name) as scratch:
            shutil.copyfile(out / name, scratch)
    warnings.warn(
        f"other code of apic-gym made the results in {out}, so its jobs run again. "
        f"Those results are kept in {folder}",
        stacklevel=2,
    )


class Store:
    """The folder `jobs` inside a benchmark's folder."""

    def __init__(self, out: Path) -> None:
        self.folder = out / "jobs"
        if out.exists() and not out.is_dir():
            raise NotADirectoryError(f"{out} is a file: give --out a folder")
        taken = [name for name in _OUTPUTS if (out / name).exists()]
        if taken and not self.folder.is_dir():
            raise FileExistsError(
                f"{out / taken[0]} is not a benchmark's: give --out another folder"
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.folder).close()  # Fail now, not after the first job.

    def load(self, job: Job) -> Outcome | None:
        """The job's outcome, or None if it is missing or damaged."""
        path = self.folder / f"{job.key}.json"
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            version = {"format_version": record["format_version"]}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        try:
            check_version(version, FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"cannot resume from {path}: {error}") from None
        outcome = record.get("outcome")
        wanted = "optimum" if job.agent is None else "score"
        return outcome if isinstance(outcome, dict) and wanted in outcome else None

    def save(self, job: Job, outcome: Outcome) -> None:
        """Keep an outcome, after the agent that the job trained."""
        outcome = dict(outcome)
        for ending, contents in outcome.pop("trained", {}).items():
            with atomic(self.folder / f"{job.key}{ending}") as scratch:
                scratch.write_bytes(contents)
            outcome.setdefault("file", f"jobs/{job.key}{ending}")
        record = {"format_version": FORMAT_VERSION, "job": str(job), "outcome": outcome}
        write_json(self.folder / f"{job.key}.json", record)
