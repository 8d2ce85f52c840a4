"""Draw the frames of an episode: pygame draws everything that moves over the static backdrop."""

import math
from collections.abc import Sequence

import numpy as np
import pygame

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.fields import depends_on_time
from apic_gym._core.periodic import unwrap
from apic_gym._core.spaces import Periodic, periods_of
from apic_gym._core.task import Task, count_pinned, driven_mask
from apic_gym._rendering import shapes, style
from apic_gym._rendering.appearance import carriers, drawn_links
from apic_gym._rendering.backdrop import draw_backdrop
from apic_gym._rendering.changing_landscape import draw_landscape
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.legend import draw_legend
from apic_gym._rendering.medium import sample_flow
from apic_gym._rendering.overlay import Overlay, to_array
from apic_gym._rendering.parameters import ParameterTrack
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.terrain import sample_terrain
from apic_gym._rendering.text import render_text
from apic_gym._rendering.view import View

_TRAIL_POINT_BUDGET = 20_000  # The number of trail points to aim for, summed over all particles.
_MAX_COILS = 15  # More springs than this are clearer as straight lines.
_FLOW_ARROWS = 17  # The number of arrows across the view that show a time-dependent flow.
_FAR_SIDE_OPACITY = 0.35  # The relative opacity of a trail on the far side of a surface.


class Painter:
    """Draws square frames of one task in one view. No frame depends on an earlier one.

    The view is the region of space that is shown, and `size` is the side of a frame in pixels.
    """

    def __init__(
        self,
        task: Task,
        view: View,
        size: int = 640,
        theme: style.Theme = style.DARK,
        actions: Sequence[np.ndarray] = (),
    ) -> None:
        """Draw the backdrop (landscape, axes and fixed targets) once, for all frames to reuse.

        `actions` holds those of any episodes that are known to be drawn, each (steps, m).
        """
        self._track = ParameterTrack(task) if potential_control_of(task) else None
        self.task, self._theme = task, theme
        self.geometry = FrameGeometry(
            view, sample_terrain(task, view, actions=actions), size, theme
        )
        pixels = draw_backdrop(self.geometry, task).tobytes()
        self._backdrop = pygame.image.frombytes(pixels, (size, size), "RGBA")
        self._background = pygame.Surface((size, size), 0, 32)
        self._background.fill(self._theme.page)
        if not self.geometry.landscape_changes:
            self._background.blit(self._backdrop)
        self._flow = sample_flow(task, view, _FLOW_ARROWS) if depends_on_time(task.flow) else None
        self._links = drawn_links(task)
        self._overlay = Overlay(size, theme.shadow)
        self._is_well = np.isin(np.arange(task.shape[0]), carriers(task))
        self._is_driven = np.asarray(driven_mask(task).any(1))
        # Pinned particles only mark the centres of fixed wells, so they are not counted.
        self._count = task.shape[0] - count_pinned(task)
        self._legend = draw_legend(self.geometry, task)
        # The more particles there are, the smaller they, their arrows and their trails are drawn.
        shrinkage = float(np.clip((5 / self._count) ** 0.22, 0.2, 1.1))
        self._particle_scale = self.geometry.scale * shrinkage

    def draw(
        self,
        history: np.ndarray,
        control: np.ndarray,
        effort: float,
        *,
        actions: np.ndarray | None = None,
        title: str | None = None,
        note: str = "",
        ghost: np.ndarray | None = None,
        legend: bool = True,
    ) -> np.ndarray:
        """Return an RGB frame, (size, size, 3).

        Args:
            history: the positions of N particles in d dimensions after 0 to k steps, (k + 1, N, d).
            control: the control to show as arrows, (N, d).
            effort: the control effort Σ|u|²·dt so far.
            actions: those of the k steps, (k, m). A `PotentialControl` needs them, to show its
                energy, and its thermodynamic work in place of the effort.
            title: the frame's title. By default, the number of particles.
            note: a few words for the top right corner.
            ghost: another episode's history, drawn faintly behind this one.
            legend: whether to explain the symbols, in a row at the bottom.
        """
        overlay, scale = self._overlay, self._particle_scale
        t = (len(history) - 1) * self.task.dt
        frame = self._background.copy()
        if self._track is None:
            geometry = self.geometry.at(t, history[-1])
            spent = f"effort {style.short_number(effort)}"
        else:
            assert actions is not None
            parameters, work = self._track.after(history, actions)
            geometry = self.geometry.at(t, history[-1], parameters)
            spent = quantities(self.task).energy.of(f"work {style.short_number(work)}")
        if geometry.landscape_changes:
            corner, size = geometry.landscape_area[:2], geometry.landscape_area[2:]
            landscape = pygame.image.frombytes(draw_landscape(geometry).tobytes(), size, "RGB")
            frame.blits([(landscape, corner), (self._backdrop, (0, 0))])
        self._draw_header(frame, len(history) - 1, spent, title, note)
        if legend:
            frame.blit(self._legend, (0, frame.height - self._legend.height))
        frame.set_clip(geometry.periodic_area)
        self._draw_flow(t)
        self._draw_moving_targets(geometry, t)
        if ghost is not None:
            self._draw_trails(ghost, self._theme.ghost, 0.6)
            overlay.rings(geometry.pixels(ghost[-1]), 9 * scale, self._theme.ghost, 1.7 * scale)
        self._draw_springs(geometry, history[-1])
        alpha = 0.95 if self.task.shape[0] <= 100 else 0.45
        self._draw_trails(
            history[:, ~self._is_driven], self._theme.passive, alpha if self._count < 20 else 0.3
        )
        self._draw_trails(history[:, self._is_driven], self._theme.trail, alpha)
        self._draw_particles(geometry, history[-1], control)
        overlay.composite(frame)
        return to_array(frame)

    def _draw_moving_targets(self, geometry: FrameGeometry, t: float) -> None:
        """Draw a ring where each moving target is at time t.

        Fixed targets, and the tracks of moving ones, are already in the static background.
        """
        for mark in geometry.view.marks:
            if not mark.offset_at:
                continue
            points = mark.points + mark.offset_at(t)
            radius = mark.radius * geometry.landscape_area.width / geometry.view.width
            if geometry.is_1d and radius:  # In one dimension, a circle is a pair of points.
                points, radius = np.concatenate([points - mark.radius, points + mark.radius]), 0
            centres = geometry.pixels(geometry.view.space.wrapped(points, -1))
            self._overlay.rings(
                centres, radius or 14 * geometry.scale, self._theme.target, 2.2 * geometry.scale
            )

    def _draw_flow(self, t: float) -> None:
        """Draw a time-dependent flow as a grid of arrows, as it is at time t.

        Nothing is drawn for a steady flow, whose streamlines are already in the static background.
        """
        if self._flow is None:
            return
        geometry = self.geometry
        shown = np.stack(np.meshgrid(*self._flow.grid), -1).reshape(-1, 2)
        velocities = np.nan_to_num(self._flow.at(t)).reshape(-1, 2)
        width = geometry.landscape_area.width
        arrows = _saturate(velocities, self._typical_speed) * width / _FLOW_ARROWS
        tails = geometry.pixels(geometry.view.lift(shown)) - arrows / 2
        outlines = shapes.arrows(tails, arrows, 0, 1.4 * geometry.scale)
        self._overlay.polygons(outlines, self._theme.stream, 0.8)

    @property
    def _typical_speed(self) -> float:
        """The speed that covers 40% of the view within the horizon. It sets the arrows' scale."""
        return 0.4 * self.geometry.view.width / self.task.horizon

    def _draw_trails(self, history: np.ndarray, colour: style.Colour, alpha: float) -> None:
        """Draw the paths in `history` (k + 1, particles, d) as lines that fade with age.

        Long paths are subsampled, and stretches on the far side of a surface are fainter.
        """
        k = len(history) - 1
        n, count = self.task.n_steps, self.task.shape[0]
        if k == 0 or not history.size:
            return
        # Keep every `stride`-th step, and the latest one. -(-a // b) is a/b rounded up.
        stride = -(-n // int(np.clip(_TRAIL_POINT_BUDGET // count, 8, 1000)))
        steps = np.append(np.arange(0, k, stride), k)
        view = self.geometry.view
        is_hidden = view.is_hidden(history[steps])
        # Trails fade in segments with fixed ends. Most pixels then stay the same from one frame to
        # the next, which keeps a GIF small.
        length = -(-n // stride // (16 if count <= 100 else 3)) or 1
        for begin in range(0, len(steps) - 1, length):
            age = ((len(steps) - 2) // length - begin // length) * length * stride / n
            fade = 0.6 + 0.4 * np.exp(-3 * age)
            segment = slice(begin, begin + length + 1)
            behind = is_hidden[segment].mean(0) > 0.5
            for chosen, opacity in (behind, _FAR_SIDE_OPACITY), (~behind, 1):
                stretch = _unwrap_paths(view, history[steps[segment]][:, chosen])
                paths = self.geometry.trail_pixels(stretch, steps[segment] / n).swapaxes(0, 1)
                self._overlay.lines(paths, colour, 2 * self._particle_scale, alpha * fade * opacity)

    def _draw_springs(self, geometry: FrameGeometry, x: np.ndarray) -> None:
        """Draw the springs between particles at x: as coils if they are few, else as lines."""
        ends = geometry.pixels(_unwrap_paths(geometry.view, x[self._links.T])).swapaxes(0, 1)
        if len(self._links) <= _MAX_COILS:
            coils = shapes.coils(ends, 3 * geometry.scale)
            self._overlay.lines(coils, self._theme.spring, 1.1 * geometry.scale, 0.7)
        else:
            alpha = float(np.clip(5 / len(ends) ** 0.5, 0.2, 0.6))
            self._overlay.lines(ends, self._theme.spring, 0.7 * geometry.scale, alpha)

    def _draw_particles(self, geometry: FrameGeometry, x: np.ndarray, control: np.ndarray) -> None:
        """Draw the particles at x (N, d), their controls, and a centre of mass with a target.

        A particle is a ball, or a ring if it is a passive well's centre or lies on the far side of
        a curved surface. Particles that the control does not act on have another colour.
        """
        view, scale, overlay = geometry.view, self._particle_scale, self._overlay
        pixels = geometry.pixels(x)
        left, top, width, height = geometry.landscape_area
        edge = np.clip(pixels, (left, top), (left + width, top + height))
        in_view = (edge == pixels).all(1)
        # For a particle outside the view, draw an arrow at the edge that points towards it.
        outward = pixels[~in_view] - edge[~in_view]
        outward *= 16 * scale / np.linalg.norm(outward, axis=1, keepdims=True)
        pointers = shapes.arrows(edge[~in_view] - outward, outward, 0, 4 * scale)
        overlay.polygons(pointers, self._theme.particle)

        # Mark the centre of mass with a cross if a target applies to it.
        for mark in (mark for mark in view.marks if mark.kind == "centre"):
            group = x if mark.particles is None else x[list(mark.particles)]
            mean_offset = view.space.nearest(group - group[0], -1).mean(0)
            centre = view.space.wrapped(group[0] + mean_offset, -1)
            cross = geometry.pixels(centre) + 7 * scale * np.array([-np.eye(2), np.eye(2)])
            overlay.lines(cross.swapaxes(0, 1), self._theme.target, 2.2 * scale)
        self._draw_headings(x[in_view], pixels[in_view], self._is_driven[in_view])
        self._draw_controls(x[in_view], pixels[in_view], control[in_view])

        is_ring = (self._is_well & ~self._is_driven) | view.is_hidden(x)
        # In three dimensions, nearer particles are larger and lie in front.
        depth = np.zeros(len(x))
        if x.shape[1] == 3 and view.heading is None and not view.camera:
            depth = np.tanh(np.delete(x - view.centre, view.axes, 1)[:, 0] * 2 / view.width)
        for is_kind, colour in (
            (~self._is_driven, self._theme.passive),
            (self._is_driven, self._theme.particle),
        ):
            overlay.rings(pixels[in_view & is_kind & is_ring], 6 * scale, colour, 1.6 * scale)
            balls = np.flatnonzero(in_view & is_kind & ~is_ring)
            balls = balls[np.argsort(depth[balls], stable=True)]
            overlay.balls(pixels[balls], 8.5 * scale * (1 + 0.4 * depth[balls]), colour)

    def _draw_headings(self, x: np.ndarray, pixels: np.ndarray, is_driven: np.ndarray) -> None:
        """Give each swimmer a triangle along its heading, which is one of its coordinates."""
        if (heading := self.geometry.view.heading) is None:
            return
        ahead = np.column_stack([np.cos(x[:, heading]), -np.sin(x[:, heading])])
        triangles = shapes.heading_triangles(pixels, 22 * self._particle_scale * ahead)
        self._overlay.polygons(triangles[~is_driven], self._theme.passive)
        self._overlay.polygons(triangles[is_driven], self._theme.particle)

    def _draw_controls(self, x: np.ndarray, pixels: np.ndarray, control: np.ndarray) -> None:
        """Draw the control on each particle as an arrow. `pixels` holds the particles' centres.

        For a swimmer, a sideways arrow at its tip shows the control that turns it.
        """
        view, scale = self.geometry.view, self._particle_scale
        u = np.zeros((len(x), 2))
        u[:, : len(view.axes)] = view.project(control)
        self._draw_arrows(pixels, 84 * scale * _saturate(u, self._typical_speed), 8 * scale)
        if view.heading is not None:
            angle, turning = x[:, view.heading], control[:, view.heading, None]
            ahead = np.column_stack([np.cos(angle), np.sin(angle)])
            sideways = _saturate(turning * ahead[:, ::-1] * (-1, 1), math.tau / self.task.horizon)
            tips = pixels + 18 * scale * ahead * (1, -1)
            self._draw_arrows(tips, 44 * scale * sideways, 3 * scale)

    def _draw_arrows(self, tails: np.ndarray, vectors: np.ndarray, gap: float) -> None:
        """Draw control arrows, given in pixels, leaving out those too short to be seen."""
        long = np.linalg.norm(vectors, axis=1) > 2 * self._particle_scale
        outlines = shapes.arrows(tails[long], vectors[long], gap, 2.6 * self._particle_scale)
        self._overlay.polygons(outlines, self._theme.arrow)

    def _draw_header(
        self, frame: pygame.Surface, k: int, spent: str, title: str | None, note: str
    ) -> None:
        """Draw the title, the note, the time at step k, what has been `spent`, and a progress bar.

        A `title` of None shows the number of particles. The `note` goes in the top right corner.
        """
        task, scale = self.task, self.geometry.scale
        left, top, width, _ = self.geometry.plot_area
        if title is None:
            title = f"{self._count:,} particle{'s' * (self._count > 1)}"
        decimals = int(np.clip(2 - np.floor(np.log10(task.horizon)), 0, 12))
        clock = quantities(task).time
        time_text = clock.of(f"{clock.name} {k * task.dt:.{decimals}f} of {task.horizon:g}")

        note_image = render_text(note, 17 * scale, self._theme.trail, width * 2 // 3)
        title_width = width - note_image.width - round(8 * scale)
        title_image = render_text(title, 21 * scale, self._theme.text, title_width, bold=True)
        frame.blit(title_image, (left, 13 * scale))
        frame.blit(note_image, (left + width - note_image.width, 17 * scale))
        frame.blit(
            render_text(time_text, 16 * scale, self._theme.text, width * 3 // 5), (left, 44 * scale)
        )
        spent_image = render_text(spent, 16 * scale, self._theme.text, width * 2 // 5)
        frame.blit(spent_image, (left + width - spent_image.width, 44 * scale))
        bar = pygame.Rect(left, top - round(10 * scale), width, max(round(3 * scale), 1))
        frame.fill(self._theme.rule, bar)
        frame.fill(
            self._theme.particle, (*bar.topleft, round(width * k / task.n_steps), bar.height)
        )


def _saturate(vectors: np.ndarray, half_speed: float) -> np.ndarray:
    """Compress 2-D vectors to lengths below 1, and flip y to point down as on the screen.

    Speeds span orders of magnitude, so a vector of length s gets the length s/(s + `half_speed`).
    """
    return vectors * (1, -1) / (np.linalg.norm(vectors, axis=1, keepdims=True) + half_speed)


def _unwrap_paths(view: View, paths: np.ndarray) -> np.ndarray:
    """Remove the jumps that a periodic box puts into M paths of K points, (K, M, d).

    A path that crosses the box's boundary is returned twice: continued from its first point, and
    shifted to end at its last point. One copy is then seen leaving the box, and the other entering
    on the opposite side. The result can therefore have more than M paths.
    """
    if not isinstance(view.space, Periodic):
        return paths
    leaving = unwrap(paths, periods_of(view.space, paths.shape[-1]), paths[:1], axis=0)
    shifts = paths[-1] - leaving[-1]
    wraps = np.abs(view.project(shifts)).max(1, initial=0) > 1e-3 * view.width
    return np.concatenate([leaving, (leaving + shifts)[:, wraps]], 1)
