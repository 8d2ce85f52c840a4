"""Reproducing figures into a folder."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from apic_baselines._paper.claims.base import read_claims, write_claims
from apic_baselines._paper.exhibits import EXHIBITS
from apic_baselines._paper.figures.style import journal_style, save
from apic_baselines._paper.movies import save_movie
from apic_baselines._video import check_video_path

FIGURES = tuple(EXHIBITS)
_PANELS = {name: "ABCDEFGH" if name == "4" else name.lstrip("S0123456789") for name in FIGURES}


def figures_named(text: str) -> list[str]:
    """The figures that hold the panels named, as in "3A", "fig. 3b-c" or plain "5"."""
    match = re.fullmatch(r"(?:FIG(?:URE)?[. ]*)?(S?\d)([A-H]?)(?:[-–]?([A-H]))?", text.upper())
    number, *letters = match.groups("") if match else ("",)
    found = [
        name
        for name, panels in _PANELS.items()
        if name.removesuffix(panels) == number
        and (not any(letters) or any(letter and letter in panels for letter in letters))
    ]
    if not found:
        raise ValueError(f"there is no figure {text!r}: choose from {', '.join(FIGURES)}")
    return found


def reproduce(
    figures: Sequence[str], out: Path, movies: bool = True, progress: bool = False
) -> tuple[list[dict[str, Any]], list[str]]:
    """Write each figure, its movie and its claims as soon as they are ready.

    claims.json keeps what an earlier run measured on other figures. A figure that fails is reported
    without stopping the rest. Returns the claims measured now, and the figures that failed.
    """
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file: give --out a folder")
    if movies and set(figures) != {"2"}:
        check_video_path(out / "movie.mp4")
    entries, measured, failed = read_claims(out / "claims.json", FIGURES), [], []
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise PermissionError(f"cannot write in {out}: choose another --out")

    chosen = sorted(set(figures), key=FIGURES.index)
    with tqdm(chosen, unit="figure", disable=not progress, leave=False) as bar:
        for name in bar:
            try:
                bar.set_description(f"Fig. {name}")
                with journal_style():
                    exhibit = EXHIBITS[name]()
                    save(exhibit.figure, out / f"fig{name}")
                new = [claim.entry(name) for claim in exhibit.claims]
                entries = [entry for entry in entries if entry["figure"] != name] + new
                write_claims(out / "claims.json", entries, FIGURES)
                measured += new
                if movies and exhibit.movie:
                    bar.set_description(f"the movie of Fig. {name}")
                    save_movie(out / f"movie{name}.mp4", exhibit.movie)
            except Exception as error:
                warnings.warn(f"Fig. {name} failed: {error}", stacklevel=2)
                failed.append(name)
    return measured, failed
