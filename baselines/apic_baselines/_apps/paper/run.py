"""Reproduce the paper's figures, and write the results to a folder."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apic_baselines._apps.paper.claims.base import read_claims, write_claims
from apic_baselines._apps.paper.exhibits import EXHIBITS
from apic_baselines._apps.paper.figures.style import journal_style, save
from apic_baselines._apps.paper.movies import save_movie
from apic_baselines._apps.paper.names import FIGURES
from apic_gym._interface import Progress, video


def reproduce(
    figures: Sequence[str], out: Path, movies: bool = True, progress: bool = False
) -> tuple[list[dict[str, Any]], list[str]]:
    """Write each figure, its movie and its claims to `out` as soon as they are ready.

    A claim is a statement from the paper, with the measurements that test it. claims.json keeps the
    claims that earlier runs measured for other figures. A figure that fails is reported without
    stopping the rest. Returns the claims measured in this run, and the names of the figures that
    failed.
    """
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file: give --out a folder")
    if movies and set(figures) != {"2"}:  # Fig. 2 has no movie.
        video.check_saving(out / "movie.mp4")
    entries = read_claims(out / "claims.json", FIGURES)
    measured = []
    failed = []
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise PermissionError(f"cannot write in {out}: choose another --out")

    chosen = sorted(set(figures), key=FIGURES.index)
    with Progress("reproducing", progress, len(chosen), "figure") as bar:
        for name in bar.each(chosen):
            try:
                bar.note(f"Fig. {name}")
                with journal_style():
                    exhibit = EXHIBITS[name]()
                    save(exhibit.figure, out / f"fig{name}")
                new = [claim.to_json(name) for claim in exhibit.claims]
                entries = [entry for entry in entries if entry["figure"] != name] + new
                write_claims(out / "claims.json", entries, FIGURES)
                measured += new
                if movies and exhibit.movie:
                    bar.note(f"the movie of Fig. {name}")
                    save_movie(out / f"movie{name}.mp4", exhibit.movie)
            except Exception as error:
                warnings.warn(f"Fig. {name} failed: {error}", stacklevel=2)
                failed.append(name)
    return measured, failed
