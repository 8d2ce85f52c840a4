"""Frames: all that moves, drawn by pygame over the backdrop."""

import numpy as np
import pygame

from apic_gym._core.task import Task
from apic_gym._rendering import shapes, style
from apic_gym._rendering.backdrop import draw_backdrop
from apic_gym._rendering.ink import Ink, to_array
from apic_gym._rendering.network import drawn_links
from apic_gym._rendering.stage import Stage
from apic_gym._rendering.terrain import sample_terrain
from apic_gym._rendering.text import lettering
from apic_gym._rendering.view import View

_TRAIL_POINTS = 20_000  # For all particles together.
_MOST_COILS = 15  # More springs than this are clearer as straight lines.


class Painter:
    """Draws square frames of one task in one view. It keeps nothing from frame to frame."""

    def __init__(self, task: Task, view: View, size: int = 640) -> None:
        self.task = task
        self.stage = Stage(view, sample_terrain(task, view), size)
        backdrop = draw_backdrop(self.stage, task.horizon)
        self._backdrop = pygame.Surface((size, size), 0, 32)
        pygame.surfarray.blit_array(self._backdrop, backdrop.swapaxes(0, 1))
        self._links, self._ink = drawn_links(task), Ink(size)
        # Everything on a particle shrinks as the crowd grows.
        self._unit = self.stage.unit * float(np.clip((5 / task.shape[0]) ** 0.22, 0.2, 1.1))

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
        frame, ink = self._backdrop.copy(), self._ink
        self._write_header(frame, len(history) - 1, work, title, note)
        frame.set_clip(self.stage.plot)
        if ghost is not None:
            self._draw_trails(ghost, style.GHOST, 0.6)
            ink.rings(self.stage.pixels(ghost[-1]), 9 * self._unit, style.GHOST, 1.7 * self._unit)
        pixels = self.stage.pixels(history[-1])
        self._draw_springs(pixels)
        self._draw_trails(history, style.TRAIL, 0.95 if len(pixels) <= 100 else 0.45)
        self._draw_particles(history[-1], pixels, control)
        ink.press(frame)
        return to_array(frame)

    def _draw_trails(self, history: np.ndarray, colour: style.Colour, alpha: float) -> None:
        k, n, count = len(history) - 1, self.task.n_steps, self.task.shape[0]
        if k == 0:
            return
        stride = -(-n // int(np.clip(_TRAIL_POINTS // count, 8, 1000)))
        steps = np.append(np.arange(0, k, stride), k)
        paths = self.stage.trail_pixels(history[steps], steps / n).swapaxes(0, 1)
        # Older stretches fade. They stay put, so that a GIF need not store them again.
        length = -(-n // stride // (16 if count <= 100 else 3)) or 1
        for begin in range(0, len(steps) - 1, length):
            age = ((len(steps) - 2) // length - begin // length) * length * stride / n
            fade = 0.6 + 0.4 * np.exp(-3 * age)
            stretch = paths[:, begin : begin + length + 1]
            self._ink.lines(stretch, colour, 2 * self._unit, alpha * fade)

    def _draw_springs(self, pixels: np.ndarray) -> None:
        ends, unit = pixels[self._links], self.stage.unit
        if len(ends) <= _MOST_COILS:
            self._ink.lines(shapes.coils(ends, 3 * unit), style.SPRING, 1.1 * unit, 0.7)
        else:
            alpha = float(np.clip(5 / len(ends) ** 0.5, 0.2, 0.6))
            self._ink.lines(ends, style.SPRING, 0.7 * unit, alpha)

    def _draw_particles(self, x: np.ndarray, pixels: np.ndarray, control: np.ndarray) -> None:
        view, unit, ink = self.stage.view, self._unit, self._ink
        left, top, width, height = self.stage.scene
        edge = np.clip(pixels, (left, top), (left + width, top + height))
        seen = (edge == pixels).all(1)
        # A particle out of sight leaves a pointer at the edge.
        out = pixels[~seen] - edge[~seen]
        out *= 16 * unit / np.linalg.norm(out, axis=1, keepdims=True)
        ink.polygons(shapes.arrows(edge[~seen] - out, out, 0, 4 * unit), style.PARTICLE)

        if any(mark.kind == "centre" for mark in view.marks):
            cross = self.stage.pixels(x.mean(0)) + 7 * unit * np.array([-np.eye(2), np.eye(2)])
            ink.lines(cross.swapaxes(0, 1), style.TARGET, 2.2 * unit)

        # Controls span orders of magnitude, so lengths saturate. Half is a steady crossing's.
        u = np.zeros((len(x), 2))
        u[:, : len(view.axes)] = view.project(control)
        crossing = 0.4 * view.width / self.task.horizon
        u *= np.array([84, -84]) * unit / (np.linalg.norm(u, axis=1, keepdims=True) + crossing)
        pushed = seen & (np.linalg.norm(u, axis=1) > 2 * unit)
        ink.polygons(shapes.arrows(pixels[pushed], u[pushed], 8 * unit, 2.6 * unit), style.ARROW)

        # In three dimensions, nearer particles are larger and lie in front.
        depth = np.zeros(len(x))
        if x.shape[1] == 3:
            depth = np.tanh(np.delete(x - view.centre, view.axes, 1)[:, 0] * 2 / view.width)
        order = np.flatnonzero(seen)[np.argsort(depth[seen], stable=True)]
        ink.beads(pixels[order], 8.5 * unit * (1 + 0.4 * depth[order]), style.PARTICLE)

    def _write_header(
        self, frame: pygame.Surface, k: int, work: float, title: str | None, note: str
    ) -> None:
        task, unit = self.task, self.stage.unit
        left, top, width, _ = self.stage.plot
        if title is None:
            title = f"{task.shape[0]:,} particle{'s' * (task.shape[0] > 1)}"
        decimals = int(np.clip(2 - np.floor(np.log10(task.horizon)), 0, 12))
        time = f"time {k * task.dt:.{decimals}f} of {task.horizon:g}"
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
