"""The backdrop of a frame: the landscape, axes, colour bar and targets.

These do not move, so matplotlib draws them once and every frame reuses the image.
"""

import functools
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from apic_gym._core.task import Task
from apic_gym._rendering import style
from apic_gym._rendering.geometry import Box, FrameGeometry
from apic_gym._rendering.medium import draw_flow_and_boundaries, sample_stop
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.sampling import mesh_over
from apic_gym._rendering.surfaces import Camera
from apic_gym._rendering.targets import sample_track
from apic_gym._rendering.terrain import Terrain


def _hex(colour: style.Colour) -> str:
    return to_hex((colour[0] / 255, colour[1] / 255, colour[2] / 255))


@functools.cache
def height_colours(theme: style.Theme) -> Colormap:
    """Return the colour map of a theme's landscapes."""
    colours = LinearSegmentedColormap.from_list("heights", [_hex(each) for each in theme.heights])
    return colours.with_extremes(bad=_hex(theme.rule))


def _settings(theme: style.Theme) -> dict[str, Any]:
    return {
        "font.size": 12,
        "text.parse_math": False,  # Labels come from users, so "$" must not start a formula.
        "figure.facecolor": _hex(theme.page),
        "axes.facecolor": _hex(theme.flat),
        "axes.edgecolor": _hex(theme.rule),
        "axes.formatter.limits": (-3, 4),
        "grid.color": _hex(theme.rule),
        "contour.negative_linestyle": "solid",
        **dict.fromkeys(
            ["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], _hex(theme.muted)
        ),
    }


def draw_backdrop(geometry: FrameGeometry, task: Task) -> np.ndarray:
    """Draw what stays fixed in a frame (landscape, axes, targets) as RGBA, (size, size, 4).

    A landscape that changes over time is left out. The background is then transparent, so that each
    frame can draw its own landscape underneath. The user's matplotlib settings are ignored.
    """
    transparent = {"figure.facecolor": "none"} if geometry.landscape_changes else {}
    with matplotlib.style.context(["default", _settings(geometry.theme) | transparent]):
        dpi = 72 * geometry.scale  # One typographic point is then `geometry.scale` pixels.
        # The 1e-6 keeps rounding from making the canvas one pixel too small.
        figure = Figure(((geometry.size + 1e-6) / dpi,) * 2, dpi)
        canvas = FigureCanvasAgg(figure)
        draw = _draw_1d if geometry.is_1d else _draw_2d
        draw(figure, geometry, task)
        canvas.draw()
        return np.array(canvas.buffer_rgba())


def contour_levels(low: float, high: float) -> np.ndarray:
    """Return evenly spaced contour levels for heights from `low` to `high`.

    The levels lie halfway between round numbers. A plateau is often at a round height, and a
    contour at exactly that height would trace its rounding noise.
    """
    levels = np.asarray(MaxNLocator(14).tick_values(low, high))
    return (levels[1:] + levels[:-1]) / 2


def _add_axes(figure: Figure, geometry: FrameGeometry, box: Box) -> Axes:
    """Add matplotlib axes to the figure that cover the pixel rectangle `box`."""
    left, top, width, height = np.divide(box, geometry.size)
    axes = figure.add_axes((left, 1 - top - height, width, height))
    axes.locator_params(nbins=6 if geometry.size > 400 else 4, steps=[1, 2, 5, 10])
    axes.set_axisbelow(True)
    return axes


def _draw_2d(figure: Figure, geometry: FrameGeometry, task: Task) -> None:
    """Draw the static background of a task in 2D or more: landscape, flow, caption and targets."""
    view, terrain, theme = geometry.view, geometry.terrain, geometry.theme
    axes = _add_axes(figure, geometry, geometry.landscape_area)
    axes.patch.set_visible(not geometry.landscape_changes)
    if terrain:
        _draw_heights(figure, axes, geometry, terrain)
    elif task.flow is None:
        axes.grid()
    draw_flow_and_boundaries(axes, task, view, _hex(theme.stream), _hex(theme.target))
    if view.camera:
        _draw_shading(axes, geometry, view.camera)
    axes.set(xlim=view.bounds[0], ylim=view.bounds[1], aspect="auto")

    names = quantities(task).axes
    caption = f"{names[view.axes[0]]} across, {names[view.axes[1]]} up"
    # If some coordinates are not shown, the caption says that the picture is a projection.
    if len(names) > 2 + (view.heading is not None) and not view.camera:
        caption = f"projection: {caption}" + (", landscape sliced" if terrain else "")
        if terrain and len(names) == 3:
            (hidden,) = {0, 1, 2} - set(view.axes)
            caption += f" at {names[hidden].name} = {round(view.centre[hidden], 4) + 0.0:g}"
        axes.set_xlabel(caption, labelpad=9)
    elif task.labels:
        axes.set_xlabel(caption, labelpad=9)

    target_style: dict[str, Any] = {"color": _hex(theme.target), "zorder": 3}
    for mark in view.marks:
        if mark.offset_at:  # Each frame draws the target itself, so show only its track, faintly.
            track = view.project_paths(sample_track(mark, task.horizon)[1])
            axes.plot(*np.moveaxis(track, -1, 0), ":", color=_hex(theme.target), lw=1.4, alpha=0.6)
            continue
        x, y = view.project(mark.points).T
        target_style["alpha"] = 0.4 if view.is_hidden(mark.points).all() else 1
        if mark.kind == "circle":
            axes.add_patch(
                Circle((x[0], y[0]), mark.radius, fill=False, ls="--", lw=2.2, **target_style)
            )
            continue
        # The more target points there are, the smaller their markers.
        size = float(np.clip(30 / len(x) ** 0.17, 4, 30) if len(x) < 100 else 4)
        axes.plot(x, y, "o", ms=size, mfc="none", mew=min(size / 9, 2.4), **target_style)
        if mark.kind == "centre":
            axes.plot(x, y, "+", ms=1.5 * size, mew=1.6, **target_style)
        else:
            axes.plot(x, y, "o", ms=size / 5, mew=0, **target_style)


def _draw_heights(figure: Figure, axes: Axes, geometry: FrameGeometry, terrain: Terrain) -> None:
    """Draw the landscape as a colour map with contours, and add a colour bar.

    If the landscape comes from a grid of measurements, a dotted line marks the grid's edge. If it
    changes over time, each frame draws its colours and contours, so they are left out here.
    """
    (low, high), theme = terrain.limits, geometry.theme
    heights = np.clip(terrain.heights, 2 * low - high, 2 * high - low)
    (left, right), (bottom, top) = geometry.view.bounds
    half = geometry.view.width / (len(heights) - 1) / 2
    extent = left - half, right + half, bottom - half, top + half
    image_style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
    image = axes.imshow(
        heights, height_colours(theme), vmin=low, vmax=high, extent=extent, **image_style
    )
    image.set_visible(not geometry.landscape_changes)
    if not geometry.landscape_changes:
        levels = contour_levels(low, high)
        axes.contour(
            *terrain.grid, heights, levels, colors=_hex(theme.contour), alpha=0.2, linewidths=0.7
        )
    for (x0, x1), (y0, y1) in terrain.edges:
        axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], ":", color=_hex(theme.text), lw=1.3)

    area = geometry.landscape_area
    scale = geometry.scale
    box = area._replace(left=area.left + area.width + round(9 * scale), width=round(11 * scale))
    # The colour bar ends in an arrowhead where heights exceed its range.
    over, under = np.nanmax(heights) > high, np.nanmin(heights) < low
    extend = ("neither", "max", "min", "both")[int(over) + 2 * int(under)]
    bar = figure.colorbar(image, _add_axes(figure, geometry, box), extend=extend, extendfrac=0.025)
    bar.set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10]))
    bar.ax.yaxis.set_offset_position("left")
    lines = terrain.name.split()
    if len(lines) <= 2 and max(map(len, lines), default=0) <= len("potential"):
        bar.ax.set_xlabel("\n".join(lines), loc="left", labelpad=7)
    else:  # The name is too long for the corner below the colour bar.
        rotated: dict[str, Any] = {"rotation": 270, "ha": "right", "va": "center"}
        axes.text(0.99, 0.5, terrain.name, c=_hex(theme.text), transform=axes.transAxes, **rotated)


def _draw_shading(axes: Axes, geometry: FrameGeometry, camera: Camera) -> None:
    """Shade the curved surface that the particles move on, and blank out everything around it.

    The shading is a translucent layer over the landscape, darker where the surface turns away from
    the light. Without a landscape, the surface gets a plain colour first.
    """
    from scipy.ndimage import gaussian_filter, minimum_filter

    (_, points), theme = mesh_over(geometry.view, 420, 1), geometry.theme
    brightness = camera.brightness(points)
    # Shrink and blur the surface's outline, to hide the jagged edge of the sampled landscape.
    cover = gaussian_filter(minimum_filter(1.0 * np.isfinite(brightness), 3), 1.0)
    darkness = 1 - np.clip(2 * cover - 1, 0, 1) * (0.35 + 0.65 * np.nan_to_num(brightness) ** 0.8)
    image_style: dict[str, Any] = {"origin": "lower", "extent": geometry.view.bounds.ravel()}
    if geometry.terrain is None:
        axes.imshow(np.full((1, 1, 3), theme.surface, np.uint8), **image_style)
    shade = np.dstack([np.broadcast_to(np.divide(theme.page, 255), points.shape), darkness])
    axes.imshow(shade, interpolation="bilinear", zorder=2.5, **image_style)
    axes.set_axis_off()


def _draw_1d(figure: Figure, geometry: FrameGeometry, task: Task) -> None:
    """Draw the static background of a one-dimensional task.

    The upper panel shows the potential as a curve. The lower strip has position across and time
    running down, for the particles' trails. Both show the targets and the stopping region.
    """
    view, terrain, theme, horizon = geometry.view, geometry.terrain, geometry.theme, task.horizon
    axes, strip = (
        _add_axes(figure, geometry, box) for box in (geometry.landscape_area, geometry.time_strip)
    )
    bottom, top = geometry.height_range
    axes.set(xlim=view.bounds[0], ylim=(bottom, top), facecolor=_hex(theme.page))
    axes.tick_params(bottom=False, labelbottom=False, left=bool(terrain), labelleft=bool(terrain))
    names = quantities(task)
    position = str(names.axes[0]) if task.labels else "position"
    strip.set(xlim=view.bounds[0], ylim=(horizon, 0), xlabel=position)
    strip.locator_params("y", nbins=3)
    strip.grid()
    for panel, name in ((axes, terrain.name if terrain else "flat"), (strip, str(names.time))):
        panel.text(1.012, 0.5, name, transform=panel.transAxes, rotation=270, va="center")

    target_style: dict[str, Any] = {"color": _hex(theme.target), "zorder": 3}
    if region := sample_stop(task, view):
        (x,), is_inside = region[0], region[1] > 0.5
        for panel in axes, strip:
            band_style: dict[str, Any] = {
                "transform": panel.get_xaxis_transform(),
                "lw": 0,
                "alpha": 0.3,
            }
            panel.fill_between(x, 0, 1, where=is_inside, **band_style, **target_style)
    for mark in view.marks:
        if mark.offset_at:  # Each frame draws the target itself, so show only its track.
            times, track = sample_track(mark, horizon)
            for side in np.unique([-mark.radius, mark.radius]):
                places = view.project_paths(track + side)[..., 0]
                strip.plot(places, times, "--", lw=1.4, **target_style)
            continue
        places = np.unique(mark.points + np.array([-mark.radius, mark.radius]))
        size = 26 if len(places) < 10 else 8
        strip.vlines(places, 0, horizon, ls="--", lw=size / 18, **target_style)
        if geometry.landscape_changes:
            axes.vlines(places, bottom, top, ls="--", lw=size / 18, **target_style)
        else:
            axes.plot(
                places,
                geometry.curve_height(places),
                "o",
                ms=size,
                mfc="none",
                mew=size / 11,
                **target_style,
            )
    axes.patch.set_visible(not geometry.landscape_changes)
    if not geometry.landscape_changes:
        _draw_filled_curve(axes, geometry)


def _draw_filled_curve(axes: Axes, geometry: FrameGeometry) -> None:
    """Draw a one-dimensional landscape as a curve, with a colour gradient in the area below."""
    terrain, theme = geometry.terrain, geometry.theme
    bottom, top = geometry.height_range
    x = terrain.grid[0] if terrain else geometry.view.bounds[0]
    y = np.clip(terrain.heights, 2 * bottom - top, 2 * top - bottom) if terrain else 0 * x
    # This invisible area below the curve serves only to clip the gradient image.
    ground = axes.fill_between(x, y, 2 * bottom - top, color="none")
    shades = np.linspace(0, 1, 256)[:, None]
    image_style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "vmin": -0.15}
    image = axes.imshow(
        shades, height_colours(theme), extent=(x[0], x[-1], bottom, top), **image_style
    )
    image.set_clip_path(Path.make_compound_path(*ground.get_paths()), axes.transData)
    axes.plot(x, y, color=_hex(theme.curve), lw=2.2)
    axes.vlines(np.ravel(terrain.edges if terrain else ()), bottom, top, _hex(theme.text), ":")
