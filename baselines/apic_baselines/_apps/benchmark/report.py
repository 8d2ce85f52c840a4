"""A benchmark's report: one HTML file that needs no other, and no network."""

import base64
import html
import importlib.util
import io
import string
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from apic_baselines._apps.benchmark import figures, tables
from apic_baselines._evaluation.episodes import Rollout
from apic_gym import load_task
from apic_gym._interface.support import Progress, plainly, save_video, scratch_folder

_PANEL = 280


def page(
    results: dict[str, Any], episodes: Mapping[tuple[str, str], Any], progress: bool = False
) -> str:
    """The report. `episodes` holds a recorded episode for each pair of a task and an agent."""
    body = [_table(tables.leaderboard(results))]
    body += [f'<p class="note">{html.escape(note)}</p>' for note in tables.notes(results)]
    if overall := {e["agent"]: e["iqm"] for e in results["leaderboard"] if e["iqm"]}:
        figure = figures.intervals(overall, "cost over the optimum", 1.0)
        caption = f"The interquartile mean over tasks and seeds{_interval(results)}."
        body += ["<h2>Over all tasks</h2>", _figure(figure, "narrow", caption)]
    if results.get("suite") and (gaps := figures.gaps(results)):
        body += ["<h2>The gap left</h2>", _figure(gaps, "wide", "The mean over seeds.")]
    with Progress("report", progress, len(results["tasks"]), "task") as bar:
        for task in bar.each(results["tasks"]):
            body += _section(results, task, episodes)
    for versions in results["versions"]:
        text = ", ".join(f"{name} {version}" for name, version in versions.items())
        body.append(f"<footer>Made with {html.escape(text)}.</footer>")
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(body="\n".join(body))


def _section(
    results: dict[str, Any], task: dict[str, Any], episodes: Mapping[tuple[str, str], Any]
) -> Iterator[str]:
    name, optimum = task["name"], task["optimum"]
    yield f"<h2>{html.escape(name)}</h2>"
    if optimum:
        doubt = "" if optimum["reliable"] else f" It is unreliable: {optimum['reason']}."
        text = f"The optimum is {plainly(optimum['value'], 4)} ({optimum['method']}).{doubt}"
        yield f"<p>{html.escape(text)}</p>"
    yield '<div class="figures">'
    caption = f"The mean over seeds{_interval(results)}."
    yield _figure(figures.task_regret(results, task), "narrow", caption)
    if curves := figures.task_curves(results, task):
        yield _figure(curves, "wide", "Learning curves: the mean over seeds, and their range.")
    yield "</div>"
    rollouts = {
        entry["agent"]: Rollout(**{key: np.array(value) for key, value in episode.items()})
        for entry in results["leaderboard"]
        if (episode := episodes.get((name, entry["agent"])))
    }
    if rollouts:
        caption = "The first episode of seed 0, with the same start and noise for all."
        film = _film(task["definition"], rollouts, caption)
        yield f'<figure class="film">{film}<figcaption>{caption}</figcaption></figure>'


def _interval(results: dict[str, Any]) -> str:
    return ", with its 95% interval" if len(results["seeds"]) > 1 else ""


def _table(rows: list[list[str]]) -> str:
    header, *rest = ([html.escape(cell) for cell in row] for row in rows)
    head = "".join(f'<th scope="col">{cell}</th>' for cell in header)
    lines = "\n".join(
        f'<tr><th scope="row">{name}</th>{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'
        for name, *cells in rest
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{lines}\n</tbody></table>"
    return f'<h2>Leaderboard</h2><div class="scroll">{table}</div>'


def _figure(figure: Figure, width: str, caption: str) -> str:
    svg = io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "apic-gym"}):  # The same bytes on every run.
        figure.savefig(svg, format="svg", metadata={"Date": None})
    image = f'<img src="{_inline("image/svg+xml", svg.getvalue())}" alt="{caption}">'
    return f'<figure class="{width}">{image}<figcaption>{caption}</figcaption></figure>'


def _film(task_data: dict[str, Any], rollouts: dict[str, Rollout], caption: str) -> str:
    """An MP4 if the `video` extra is there, and else a GIF, which is larger."""
    suffix = "mp4" if importlib.util.find_spec("imageio_ffmpeg") else "gif"
    with scratch_folder() as scratch:
        path, task = Path(scratch, f"film.{suffix}"), load_task(task_data)
        data = save_video(path, task, rollouts, size=_PANEL, columns=4).read_bytes()
    if suffix == "gif":
        return f'<img src="{_inline("image/gif", data)}" alt="{caption}">'
    return f'<video src="{_inline("video/mp4", data)}" autoplay loop muted controls></video>'


def _inline(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
