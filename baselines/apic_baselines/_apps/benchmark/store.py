"""Save each finished job in a file of its own, so that a benchmark can resume."""

import json
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from apic_baselines._agents.formats import check_version, write_json
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_gym._interface import files

FORMAT_VERSION = 1
_OUTPUTS = (
    "results.json",
    "times.json",
    "results.csv",
    "leaderboard.md",
    "report.html",
    "gaps.png",
)


def back_up_earlier_results(out: Path, code: str) -> None:
    """Copy the summary files in `out` to `out/earlier/` if different source code produced them.

    `code` is the hash of the current apic-gym source. The new run overwrites the summary files, and
    could not reproduce the old ones.
    """
    try:
        # Release 0.1.0 wrote no "code", so its version number stands in for the hash.
        earlier = json.loads((out / "results.json").read_bytes()).get("code", "0.1.0")
    except (OSError, ValueError, AttributeError):
        return
    if earlier == code:
        return
    # The hash was read from a file, so make it safe to use as the name of a folder.
    folder = out / "earlier" / re.sub(r"[^\w.]|^\.", "-", str(earlier))[:40]
    for name in (name for name in _OUTPUTS if (out / name).exists()):
        with files.atomic(folder / name) as scratch:
            shutil.copyfile(out / name, scratch)
    warnings.warn(
        f"a different version of apic-gym's code made the results in {out}, so its jobs run again. "
        f"Those results are kept in {folder}",
        stacklevel=2,
    )


class Store:
    """The saved outcomes of a benchmark's jobs, in the folder `out/jobs`.

    Creating a store raises an error if `out` holds files that the benchmark would overwrite, such
    as `results.json`, but no `jobs` folder to show that a benchmark wrote them.
    """

    def __init__(self, out: Path) -> None:
        self.folder = out / "jobs"
        if out.exists() and not out.is_dir():
            raise NotADirectoryError(f"{out} is a file: give --out a folder")
        existing = [name for name in _OUTPUTS if (out / name).exists()]
        if existing and not self.folder.is_dir():
            raise FileExistsError(
                f"{out / existing[0]} was not written by a benchmark: give --out another folder"
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        # If the folder is not writable, fail now and not after the first job.
        tempfile.TemporaryFile(dir=self.folder).close()

    def load(self, job: Job) -> Outcome | None:
        """Return the outcome that was saved for `job`, or None if the job must be run.

        The result is None if the file is missing, is not a JSON record with a format version, or
        lacks the job's result: "optimum" for a job without an agent, and "score" for any other.

        Raises ValueError if the format version is one that this release cannot read. A newer
        release may have written such a file, and running the job again would overwrite it.
        """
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
        required_key = "optimum" if job.agent is None else "score"
        return outcome if isinstance(outcome, dict) and required_key in outcome else None

    def save(self, job: Job, outcome: Outcome) -> None:
        """Save a job's outcome, and the files of any agent that the job trained.

        The agent is written first, so that a saved outcome never refers to a missing file.
        """
        outcome = dict(outcome)
        for suffix, contents in outcome.pop("trained", {}).items():
            with files.atomic(self.folder / f"{job.key}{suffix}") as scratch:
                scratch.write_bytes(contents)
            outcome.setdefault("file", f"jobs/{job.key}{suffix}")
        record = {"format_version": FORMAT_VERSION, "job": str(job), "outcome": outcome}
        write_json(self.folder / f"{job.key}.json", record)
