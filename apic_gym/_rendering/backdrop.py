"""All that stays still, drawn once by matplotlib: landscape, axes, colour bar and targets."""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from apic_gym._core.task import Task
from apic_gym._rendering import style
from apic_gym._rendering.medium import draw_medium, sample_stop
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.sampling import mesh_over
from apic_gym._rendering.stage import Box, Stage
from apic_gym._rendering.surfaces import Camera
from apic_gym._rendering.terrain import Terrain


def _hex(colour: style.Colour) -> str:
    return to_hex((colour[0] / 255, colour[1] / 255, colour[2] / 255))


HEIGHT_COLOURS = LinearSegmentedColormap.from_list(
    "heights", [_hex(colour) for colour in style.HEIGHTS]
).with_extremes(bad=_hex(style.RULE))

_SETTINGS: dict[str, Any] = {
    "font.size": 12,
    "text.parse_math": False,  # Labels are users' text.
    "figure.facecolor": _hex(style.PAGE),
    "axes.facecolor": _hex(style.FLAT),
    "axes.edgecolor": _hex(style.RULE),
    "axes.formatter.limits": (-3, 4),
    "grid.color": _hex(style.RULE),
    "contour.negative_linestyle": "solid",
    **dict.fromkeys(
        ["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], _hex(style.MUTED)
    ),
}


def draw_backdrop(stage: Stage, task: Task) -> np.ndarray:
    """The backdrop as RGBA (size, size, 4), whatever the host's matplotlib settings.

    If the landscape changes, it is left out, and the page is clear so that it can show through.
    """
    clear = {"figure.facecolor": "none"} if stage.is_live else {}
    with matplotlib.style.context(["default", _SETTINGS | clear]):
        dpi = 72 * stage.unit  # Makes a point one unit.
        figure = Figure(((stage.size + 1e-6) / dpi,) * 2, dpi)
        canvas = FigureCanvasAgg(figure)
        (_draw_curve if stage.is_curve else _draw_plane)(figure, stage, task)
        canvas.draw()
        return np.array(canvas.buffer_rgba())


def contour_levels(low: float, high: float) -> np.ndarray:
    """Halfway between round numbers: a contour at the height of a plateau would trace its noise."""
    levels = np.asarray(MaxNLocator(14).tick_values(low, high))
    return (levels[1:] + levels[:-1]) / 2


def _add_axes(figure: Figure, stage: Stage, box: Box) -> Axes:
    left, top, width, height = np.divide(box, stage.size)
    axes = figure.add_axes((left, 1 - top - height, width, height))
    axes.locator_params(nbins=6 if stage.size > 400 else 4, steps=[1, 2, 5, 10])
    axes.set_axisbelow(True)
    return axes


def _draw_plane(figure: Figure, stage: Stage, task: Task) -> None:
    view, terrain = stage.view, stage.terrain
    axes = _add_axes(figure, stage, stage.scene)
    axes.patch.set_visible(not stage.is_live)
    if terrain:
        _draw_heights(figure, axes, stage, terrain)
    elif task.flow is None:
        axes.grid()
    draw_medium(axes, task, view, _hex(style.STREAM), _hex(style.TARGET))
    if view.camera:
        _draw_shading(axes, stage, view.camera)
    axes.set(xlim=view.bounds[0], ylim=view.bounds[1], aspect="auto")

    names = quantities(task).axes
    caption = f"{names[view.axes[0]]} across, {names[view.axes[1]]} up"
    if len(names) > 2 + (view.heading is not None) and not view.camera:
        caption = f"projection: {caption}" + (", landscape sliced" if terrain else "")
        if terrain and len(names) == 3:
            (hidden,) = {0, 1, 2} - set(view.axes)
            caption += f" at {names[hidden].name} = {round(view.centre[hidden], 4) + 0.0:g}"
        axes.set_xlabel(caption, labelpad=9)
    elif task.labels:
        axes.set_xlabel(caption, labelpad=9)

    ink: dict[str, Any] = {"color": _hex(style.TARGET), "zorder": 3}
    for mark in view.marks:
        x, y = view.project(mark.points).T
        ink["alpha"] = 0.4 if view.is_hidden(mark.points).all() else 1
        if mark.kind == "circle":
            axes.add_patch(Circle((x[0], y[0]), mark.radius, fill=False, ls="--", lw=2.2, **ink))
            continue
        size = float(np.clip(30 / len(x) ** 0.17, 4, 30) if len(x) < 100 else 4)
        axes.plot(x, y, "o", ms=size, mfc="none", mew=min(size / 9, 2.4), **ink)
        if mark.kind == "centre":
            axes.plot(x, y, "+", ms=1.5 * size, mew=1.6, **ink)
        else:
            axes.plot(x, y, "o", ms=size / 5, mew=0, **ink)


def _draw_heights(figure: Figure, axes: Axes, stage: Stage, terrain: Terrain) -> None:
    low, high = terrain.limits
    heights = np.clip(terrain.heights, 2 * low - high, 2 * high - low)
    (left, right), (bottom, top) = stage.view.bounds
    half = stage.view.width / (len(heights) - 1) / 2
    extent = left - half, right + half, bottom - half, top + half
    look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
    image = axes.imshow(heights, HEIGHT_COLOURS, vmin=low, vmax=high, extent=extent, **look)
    image.set_visible(not stage.is_live)
    if not stage.is_live:
        levels = contour_levels(low, high)
        axes.contour(*terrain.grid, heights, levels, colors="white", alpha=0.2, linewidths=0.7)
    for (x0, x1), (y0, y1) in terrain.edges:
        axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], ":", color=_hex(style.TEXT), lw=1.3)

    scene, unit = stage.scene, stage.unit
    box = scene._replace(left=scene.left + scene.width + round(9 * unit), width=round(11 * unit))
    over, under = np.nanmax(heights) > high, np.nanmin(heights) < low
    extend = ("neither", "max", "min", "both")[int(over) + 2 * int(under)]
    bar = figure.colorbar(image, _add_axes(figure, stage, box), extend=extend, extendfrac=0.025)
    bar.set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10]))
    bar.ax.yaxis.set_offset_position("left")
    lines = terrain.name.split()
    if len(lines) <= 2 and max(map(len, lines), default=0) <= len("potential"):
        bar.ax.set_xlabel("\n".join(lines), loc="left", labelpad=7)
    else:  # It would not fit in the corner.
        beside: dict[str, Any] = {"rotation": 270, "ha": "right", "va": "center"}
        axes.text(0.99, 0.5, terrain.name, c=_hex(style.TEXT), transform=axes.transAxes, **beside)


def _draw_shading(axes: Axes, stage: Stage, camera: Camera) -> None:
    """Darken a surface where it turns from the light, and cover all that lies beside it."""
    from scipy.ndimage import gaussian_filter, minimum_filter

    _, points = mesh_over(stage.view, 420, 1)
    brightness = camera.brightness(points)
    # A little inside the outline, which hides the landscape's jagged edge.
    cover = gaussian_filter(minimum_filter(1.0 * np.isfinite(brightness), 3), 1.0)
    darkness = 1 - np.clip(2 * cover - 1, 0, 1) * (0.35 + 0.65 * np.nan_to_num(brightness) ** 0.8)
    look: dict[str, Any] = {"origin": "lower", "extent": stage.view.bounds.ravel()}
    if stage.terrain is None:
        axes.imshow(np.full((1, 1, 3), style.HEIGHTS[3], np.uint8), **look)
    shade = np.dstack([np.broadcast_to(np.divide(style.PAGE, 255), points.shape), darkness])
    axes.imshow(shade, interpolation="bilinear", zorder=2.5, **look)
    axes.set_axis_off()


def _draw_curve(figure: Figure, stage: Stage, task: Task) -> None:
    view, terrain, horizon = stage.view, stage.terrain, task.horizon
    axes, strip = (_add_axes(figure, stage, box) for box in (stage.scene, stage.strip))
    bottom, top = stage.height_range
    axes.set(xlim=view.bounds[0], ylim=(bottom, top), facecolor=_hex(style.PAGE))
    axes.tick_params(bottom=False, labelbottom=False, left=bool(terrain), labelleft=bool(terrain))
    names = quantities(task)
    position = str(names.axes[0]) if task.labels else "position"
    strip.set(xlim=view.bounds[0], ylim=(horizon, 0), xlabel=position)
    strip.locator_params("y", nbins=3)
    strip.grid()
    for panel, name in ((axes, terrain.name if terrain else "flat"), (strip, str(names.time))):
        panel.text(1.012, 0.5, name, transform=panel.transAxes, rotation=270, va="center")

    ink: dict[str, Any] = {"color": _hex(style.TARGET), "zorder": 3}
    if region := sample_stop(task, view):
        for panel in axes, strip:
            across: dict[str, Any] = {
                "transform": panel.get_xaxis_transform(),
                "lw": 0,
                "alpha": 0.3,
            }
            panel.fill_between(region[0][0], 0, 1, where=region[1] > 0.5, **across, **ink)
    for mark in view.marks:
        places = np.unique(mark.points + np.array([-mark.radius, mark.radius]))
        size = 26 if len(places) < 10 else 8
        strip.vlines(places, 0, horizon, ls="--", lw=size / 18, **ink)
        if stage.is_live:
            axes.vlines(places, bottom, top, ls="--", lw=size / 18, **ink)
        else:
            axes.plot(places, stage.curve(places), "o", ms=size, mfc="none", mew=size / 11, **ink)
    axes.patch.set_visible(not stage.is_live)
    if not stage.is_live:
        _draw_ground(axes, stage)


def _draw_ground(axes: Axes, stage: Stage) -> None:
    terrain, (bottom, top) = stage.terrain, stage.height_range
    x = terrain.grid[0] if terrain else stage.view.bounds[0]
    y = np.clip(terrain.heights, 2 * bottom - top, 2 * top - bottom) if terrain else 0 * x
    ground = axes.fill_between(x, y, 2 * bottom - top, color="none")
    shades = np.linspace(0, 1, 256)[:, None]
    look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "vmin": -0.15}
    image = axes.imshow(shades, HEIGHT_COLOURS, extent=(x[0], x[-1], bottom, top), **look)
    image.set_clip_path(Path.make_compound_path(*ground.get_paths()), axes.transData)
    axes.plot(x, y, color=_hex(style.HEIGHTS[-1]), lw=2.2)
    axes.vlines(np.ravel(terrain.edges if terrain else ()), bottom, top, _hex(style.TEXT), ":")
