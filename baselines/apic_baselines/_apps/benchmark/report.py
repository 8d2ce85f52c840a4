"""Build a benchmark's report as one self-contained HTML file that works offline."""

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

from apic_baselines._apps.benchmark import aggregate_figures, figures, tables
from apic_baselines._apps.benchmark.optima import denominator
from apic_baselines._evaluation.episodes import Rollout
from apic_gym import load_task
from apic_gym._interface import Progress, files, format_number, video

_PANEL_PIXELS = 280
_AGGREGATES = (
    (
        "Performance profiles",
        aggregate_figures.draw_profiles,
        "Over all tasks and seeds. Higher is better. A band is a pointwise 95% interval.",
    ),
    (
        "Probability of improvement",
        aggregate_figures.draw_improvements,
        "The chance that a run costs less than a run of the rival, on a task drawn at random, "
        "with its 95% interval.",
    ),
    (
        "Regret against steps and CPU time",
        aggregate_figures.draw_progressions,
        "The interquartile mean over tasks and seeds. An agent that handed over no checkpoints is "
        "a single point. Times are comparable only between runs on the same kind of processor.",
    ),
)


def render_report(
    results: dict[str, Any], episodes: Mapping[tuple[str, str], Any], progress: bool = False
) -> str:
    """Return the HTML of the report, given the results as they are shown.

    `episodes` maps (task name, agent name) to a recorded episode, which the report animates.
    """
    body = [_table_html(tables.leaderboard(results))]
    body += [f'<p class="note">{html.escape(note)}</p>' for note in tables.notes(results)]
    if overall := {e["agent"]: e["iqm"] for e in results["leaderboard"] if e["iqm"]}:
        figure = figures.draw_intervals(overall, "cost over the optimum", 1.0)
        caption = f"The interquartile mean over tasks and seeds{_interval_phrase(results)}."
        body += ["<h2>Over all tasks</h2>", _figure_html(figure, "narrow", caption)]
    for title, draw, caption in _AGGREGATES:
        if drawn := draw(results):
            body += [f"<h2>{title}</h2>", _figure_html(drawn, "wide", caption)]
    if results.get("suite") and (gaps := figures.draw_gaps(results)):
        body += ["<h2>The gap left</h2>", _figure_html(gaps, "wide", "The mean over seeds.")]
    with Progress("report", progress, len(results["tasks"]), "task") as bar:
        for task in bar.each(results["tasks"]):
            body += _task_section(results, task, episodes)
    for versions in results["versions"]:
        text = ", ".join(f"{name} {version}" for name, version in versions.items())
        body.append(f"<footer>Made with {html.escape(text)}.</footer>")
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(body="\n".join(body))


def _task_section(
    results: dict[str, Any], task: dict[str, Any], episodes: Mapping[tuple[str, str], Any]
) -> Iterator[str]:
    """Yield the HTML for one task: its optimum, the agents' regrets, learning curves and video.

    A regret is an agent's cost relative to the optimal cost. `episodes` maps (task name, agent
    name) to a recorded episode for the video.
    """
    name, optimum = task["name"], denominator(task)
    yield f"<h2>{html.escape(name)}</h2>"
    if optimum:
        caveat = "" if optimum.reliable else f" It is unreliable: {optimum.reason}."
        method = optimum.method if optimum.exact is None else "exact"
        text = f"The optimum is {format_number(optimum.value, 4)} ({method}).{caveat}"
        text = f"The optimum is {optimum}." if optimum.is_bracket else text
        yield f"<p>{html.escape(text)}</p>"
    yield '<div class="figures">'
    caption = f"The mean over seeds{_interval_phrase(results)}."
    yield _figure_html(figures.draw_task_regret(results, task), "narrow", caption)
    if curves := figures.draw_task_curves(results, task):
        yield _figure_html(curves, "wide", "Learning curves: the mean over seeds, and their range.")
    yield "</div>"
    rollouts = {
        entry["agent"]: Rollout(**{key: np.array(value) for key, value in episode.items()})
        for entry in results["leaderboard"]
        if (episode := episodes.get((name, entry["agent"])))
    }
    if rollouts:
        caption = "The first episode of seed 0, with the same start and noise for all."
        video = _video_html(task["definition"], rollouts, caption)
        yield f'<figure class="film">{video}<figcaption>{caption}</figcaption></figure>'


def _interval_phrase(results: dict[str, Any]) -> str:
    """Return the caption's mention of confidence intervals, which is empty for a single seed."""
    return ", with its 95% interval" if any(run["seed"] for run in results["runs"]) else ""


def _table_html(rows: list[list[str]]) -> str:
    """Return the leaderboard as HTML. The first of `rows` is the header."""
    header, *rest = ([html.escape(cell) for cell in row] for row in rows)
    head = "".join(f'<th scope="col">{cell}</th>' for cell in header)
    lines = "\n".join(
        f'<tr><th scope="row">{name}</th>{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'
        for name, *cells in rest
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{lines}\n</tbody></table>"
    return f'<h2>Leaderboard</h2><div class="scroll">{table}</div>'


def _figure_html(figure: Figure, width: str, caption: str) -> str:
    """Return an HTML figure with the plot embedded as SVG. `width` names a CSS class."""
    svg = io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "apic-gym"}):  # A fixed salt makes the SVG reproducible.
        figure.savefig(svg, format="svg", metadata={"Date": None})
    image = f'<img src="{_data_uri("image/svg+xml", svg.getvalue())}" alt="{caption}">'
    return f'<figure class="{width}">{image}<figcaption>{caption}</figcaption></figure>'


def _video_html(task_data: dict[str, Any], rollouts: dict[str, Rollout], caption: str) -> str:
    """Return an HTML element with an embedded animation of the rollouts.

    The animation is an MP4 if the `video` extra is installed, and otherwise a GIF, which is larger.
    """
    suffix = "mp4" if importlib.util.find_spec("imageio_ffmpeg") else "gif"
    with files.scratch_folder() as scratch:
        path = Path(scratch, f"film.{suffix}")
        task = load_task(task_data)
        data = video.save_video(path, task, rollouts, size=_PANEL_PIXELS, columns=4).read_bytes()
    if suffix == "gif":
        return f'<img src="{_data_uri("image/gif", data)}" alt="{caption}">'
    return f'<video src="{_data_uri("video/mp4", data)}" autoplay loop muted controls></video>'


def _data_uri(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
