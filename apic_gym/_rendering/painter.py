"""Frames: all that moves, drawn by pygame over the backdrop."""

import math

import numpy as np
import pygame

from apic_gym._core.fields import is_timed
from apic_gym._core.spaces import Periodic
from apic_gym._core.task import Task, count_pinned, driven_mask
from apic_gym._rendering import shapes, style
from apic_gym._rendering.backdrop import draw_backdrop
from apic_gym._rendering.ink import Ink, to_array
from apic_gym._rendering.live import draw_ground
from apic_gym._rendering.medium import sample_flow
from apic_gym._rendering.network import carriers, drawn_links
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.stage import Stage
from apic_gym._rendering.terrain import sample_terrain
from apic_gym._rendering.text import lettering
from apic_gym._rendering.view import View

_TRAIL_POINTS = 20_000  # For all particles together.
_MOST_COILS = 15  # More springs than this are clearer as straight lines.
_FLOW_ARROWS = 17  # Across the view, for a flow that changes.
_BEHIND = 0.35  # How much shows of a trail on the far side of a surface.


class Painter:
    """Draws square frames of one task in one view. It keeps nothing from frame to frame."""

    def __init__(self, task: Task, view: View, size: int = 640) -> None:
        self.task = task
        self.stage = Stage(view, sample_terrain(task, view), size)
        pixels = draw_backdrop(self.stage, task).tobytes()
        self._backdrop = pygame.image.frombytes(pixels, (size, size), "RGBA")
        self._page = pygame.Surface((size, size), 0, 32)
        self._page.fill(style.PAGE)
        if not self.stage.is_live:
            self._page.blit(self._backdrop)
        self._current = sample_flow(task, view, _FLOW_ARROWS) if is_timed(task.flow) else None
        self._links, self._ink = drawn_links(task), Ink(size)
        self._is_well = np.isin(np.arange(task.shape[0]), carriers(task))
        self._is_driven = driven_mask(task).any(1)
        self._count = task.shape[0] - count_pinned(task)
        # Everything on a particle shrinks as the crowd grows.
        self._unit = self.stage.unit * float(np.clip((5 / self._count) ** 0.22, 0.2, 1.1))

    def draw(
        self,
        history: np.ndarray,
        control: np.ndarray,
        work: float,
        *,
        title: str | None = None,
        note: str = "",
        ghost: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return an RGB frame, (size, size, 3).

        Args:
            history: the positions so far, (k + 1, N, d).
            control: the control to show as arrows, (N, d).
            work: the work so far.
            title: the heading. By default, it counts the particles.
            note: a few words for the top right corner.
            ghost: another episode's history, drawn faintly behind this one.
        """
        t, ink, unit = (len(history) - 1) * self.task.dt, self._ink, self._unit
        frame, stage = self._page.copy(), self.stage.at(t, history[-1])
        if stage.is_live:
            ground = pygame.image.frombytes(draw_ground(stage).tobytes(), stage.scene[2:], "RGB")
            frame.blits([(ground, stage.scene[:2]), (self._backdrop, (0, 0))])
        self._write_header(frame, len(history) - 1, work, title, note)
        frame.set_clip(stage.inside)
        self._draw_current(t)
        if ghost is not None:
            self._draw_trails(ghost, style.GHOST, 0.6)
            ink.rings(stage.pixels(ghost[-1]), 9 * unit, style.GHOST, 1.7 * unit)
        self._draw_springs(stage, history[-1])
        alpha = 0.95 if self.task.shape[0] <= 100 else 0.45
        self._draw_trails(history[:, ~self._is_driven], style.PASSIVE, alpha)
        self._draw_trails(history[:, self._is_driven], style.TRAIL, alpha)
        self._draw_particles(stage, history[-1], control)
        ink.press(frame)
        return to_array(frame)

    def _draw_current(self, t: float) -> None:
        if self._current is None:
            return
        stage, shown = self.stage, np.stack(np.meshgrid(*self._current.grid), -1).reshape(-1, 2)
        velocities = np.nan_to_num(self._current.at(t)).reshape(-1, 2)
        arrows = _saturated(velocities, self._crossing) * stage.scene.width / _FLOW_ARROWS
        tails = stage.pixels(stage.view.lift(shown)) - arrows / 2
        self._ink.polygons(shapes.arrows(tails, arrows, 0, 1.4 * stage.unit), style.STREAM, 0.8)

    @property
    def _crossing(self) -> float:
        """The speed of a steady crossing."""
        return 0.4 * self.stage.view.width / self.task.horizon

    def _draw_trails(self, history: np.ndarray, colour: style.Colour, alpha: float) -> None:
        k, n, count = len(history) - 1, self.task.n_steps, self.task.shape[0]
        if k == 0 or not history.size:
            return
        stride = -(-n // int(np.clip(_TRAIL_POINTS // count, 8, 1000)))
        steps, view = np.append(np.arange(0, k, stride), k), self.stage.view
        is_hidden = view.is_hidden(history[steps])
        # Older stretches fade. They stay put, so that a GIF need not store them again.
        length = -(-n // stride // (16 if count <= 100 else 3)) or 1
        for begin in range(0, len(steps) - 1, length):
            age = ((len(steps) - 2) // length - begin // length) * length * stride / n
            fade, now = 0.6 + 0.4 * np.exp(-3 * age), slice(begin, begin + length + 1)
            behind = is_hidden[now].mean(0) > 0.5
            for chosen, faintness in (behind, _BEHIND), (~behind, 1):
                stretch = _across_seams(view, history[steps[now]][:, chosen])
                paths = self.stage.trail_pixels(stretch, steps[now] / n).swapaxes(0, 1)
                self._ink.lines(paths, colour, 2 * self._unit, alpha * fade * faintness)

    def _draw_springs(self, stage: Stage, x: np.ndarray) -> None:
        ends = stage.pixels(_across_seams(stage.view, x[self._links.T])).swapaxes(0, 1)
        if len(self._links) <= _MOST_COILS:
            self._ink.lines(shapes.coils(ends, 3 * stage.unit), style.SPRING, 1.1 * stage.unit, 0.7)
        else:
            alpha = float(np.clip(5 / len(ends) ** 0.5, 0.2, 0.6))
            self._ink.lines(ends, style.SPRING, 0.7 * stage.unit, alpha)

    def _draw_particles(self, stage: Stage, x: np.ndarray, control: np.ndarray) -> None:
        view, unit, ink, pixels = stage.view, self._unit, self._ink, stage.pixels(x)
        left, top, width, height = stage.scene
        edge = np.clip(pixels, (left, top), (left + width, top + height))
        seen = (edge == pixels).all(1)
        # A particle out of sight leaves a pointer at the edge.
        out = pixels[~seen] - edge[~seen]
        out *= 16 * unit / np.linalg.norm(out, axis=1, keepdims=True)
        ink.polygons(shapes.arrows(edge[~seen] - out, out, 0, 4 * unit), style.PARTICLE)

        for mark in (mark for mark in view.marks if mark.kind == "centre"):
            some = x if mark.particles is None else x[list(mark.particles)]
            centre = view.space.wrapped(
                some[0] + view.space.nearest(some - some[0], -1).mean(0), -1
            )
            cross = stage.pixels(centre) + 7 * unit * np.array([-np.eye(2), np.eye(2)])
            ink.lines(cross.swapaxes(0, 1), style.TARGET, 2.2 * unit)
        self._draw_controls(x[seen], pixels[seen], control[seen])

        is_ring = self._is_well | view.is_hidden(x)
        # In three dimensions, nearer particles are larger and lie in front.
        depth = np.zeros(len(x))
        if x.shape[1] == 3 and view.heading is None and not view.camera:
            depth = np.tanh(np.delete(x - view.centre, view.axes, 1)[:, 0] * 2 / view.width)
        for kind, colour in (~self._is_driven, style.PASSIVE), (self._is_driven, style.PARTICLE):
            ink.rings(pixels[seen & kind & is_ring], 6 * unit, colour, 1.6 * unit)
            beads = np.flatnonzero(seen & kind & ~is_ring)
            beads = beads[np.argsort(depth[beads], stable=True)]
            ink.beads(pixels[beads], 8.5 * unit * (1 + 0.4 * depth[beads]), colour)

    def _draw_controls(self, x: np.ndarray, pixels: np.ndarray, control: np.ndarray) -> None:
        view, unit = self.stage.view, self._unit
        u = np.zeros((len(x), 2))
        u[:, : len(view.axes)] = view.project(control)
        self._draw_arrows(pixels, 84 * unit * _saturated(u, self._crossing), 8 * unit)
        if view.heading is not None:  # A nose, and an arrow on it that turns it.
            angle, turning = x[:, view.heading], control[:, view.heading, None]
            ahead = np.column_stack([np.cos(angle), np.sin(angle)])
            self._ink.polygons(shapes.noses(pixels, 22 * unit * ahead * (1, -1)), style.PARTICLE)
            aside = _saturated(turning * ahead[:, ::-1] * (-1, 1), math.tau / self.task.horizon)
            self._draw_arrows(pixels + 18 * unit * ahead * (1, -1), 44 * unit * aside, 3 * unit)

    def _draw_arrows(self, tails: np.ndarray, vectors: np.ndarray, gap: float) -> None:
        long = np.linalg.norm(vectors, axis=1) > 2 * self._unit
        self._ink.polygons(
            shapes.arrows(tails[long], vectors[long], gap, 2.6 * self._unit), style.ARROW
        )

    def _write_header(
        self, frame: pygame.Surface, k: int, work: float, title: str | None, note: str
    ) -> None:
        task, unit = self.task, self.stage.unit
        left, top, width, _ = self.stage.plot
        if title is None:
            title = f"{self._count:,} particle{'s' * (self._count > 1)}"
        decimals = int(np.clip(2 - np.floor(np.log10(task.horizon)), 0, 12))
        clock = quantities(task).time
        time = clock.of(f"{clock.name} {k * task.dt:.{decimals}f} of {task.horizon:g}")
        effort = f"work {style.brief(work)}"

        remark = lettering(note, 17 * unit, style.TRAIL, width * 2 // 3)
        room = width - remark.width - round(8 * unit)
        frame.blit(lettering(title, 21 * unit, style.TEXT, room, bold=True), (left, 13 * unit))
        frame.blit(remark, (left + width - remark.width, 17 * unit))
        frame.blit(lettering(time, 16 * unit, style.TEXT, width * 3 // 5), (left, 44 * unit))
        spent = lettering(effort, 16 * unit, style.TEXT, width * 2 // 5)
        frame.blit(spent, (left + width - spent.width, 44 * unit))
        bar = pygame.Rect(left, top - round(10 * unit), width, max(round(3 * unit), 1))
        frame.fill(style.RULE, bar)
        frame.fill(style.PARTICLE, (*bar.topleft, round(width * k / task.n_steps), bar.height))


def _saturated(vectors: np.ndarray, half: float) -> np.ndarray:
    """With y down. Speeds span orders of magnitude, so lengths tend to 1, and are ½ at `half`."""
    return vectors * (1, -1) / (np.linalg.norm(vectors, axis=1, keepdims=True) + half)


def _across_seams(view: View, paths: np.ndarray) -> np.ndarray:
    """Paths (K, M, d) without jumps. One that wraps comes twice: as it leaves, and as it enters."""
    if not isinstance(view.space, Periodic):
        return paths
    leaving = paths[0] + view.space.nearest(np.diff(paths, axis=0, prepend=paths[:1]), -1).cumsum(0)
    shifts = paths[-1] - leaving[-1]
    wraps = np.abs(view.project(shifts)).max(1, initial=0) > 1e-3 * view.width
    return np.concatenate([leaving, (leaving + shifts)[:, wraps]], 1)
