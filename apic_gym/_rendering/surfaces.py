"""An orthographic camera for particles that are confined to a surface in three dimensions."""

import dataclasses

import jax
import numpy as np

from apic_gym._core.spaces import Curved

_RAY_SAMPLES = 96  # The number of points along each ray at which to look for the surface.
# The light comes from the upper left, as it does on the particles' sprites.
_LIGHT = np.array([-0.45, 0.55, 0.7])


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """An orthographic view of the curved surface, in three dimensions, that particles move on.

    The rows of `frame` (3, 3) are unit vectors that point right, up and towards the viewer.
    """

    surface: Curved
    frame: np.ndarray

    def cast_rays(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Return where the viewing ray through each of `points` (..., 3) hits the surface.

        Each ray is searched within `reach` of its point. The result is the hit nearest to the
        viewer, or NaN if there is none.
        """
        depths = np.linspace(reach, -reach, _RAY_SAMPLES, dtype=np.float32)
        level = jax.jit(jax.vmap(self.surface.level))
        rows = points.reshape(-1, 3).astype(np.float32)
        ray = self.frame[2].astype(np.float32)
        levels = np.stack([level(rows + depth * ray) for depth in depths], 1)
        # The surface is where `level` is 0. Interpolate the first sign change on each ray.
        crosses = (levels[:, 1:] > 0) != (levels[:, :-1] > 0)
        first, ray_index = crosses.argmax(1), np.arange(len(rows))
        before, after = levels[ray_index, first], levels[ray_index, first + 1]
        with np.errstate(all="ignore"):
            depth = depths[first] + (depths[1] - depths[0]) * before / (before - after)
        found = rows + np.where(crosses.any(1), depth, np.nan)[:, None] * ray
        return found.reshape(points.shape)

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Return the surface's unit normals at `points` (..., 3), in the camera's coordinates."""
        batch = points.reshape(-1, 3, 1).astype(np.float32)
        normals = np.asarray(self.surface.normals(batch))[..., 0] @ self.frame.T
        return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).reshape(points.shape)

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """Return the diffuse lighting at `points`, from 0 to 1, on the side facing the viewer."""
        normals = self.normals(points)
        facing = normals * np.sign(normals[..., 2:])
        return np.clip(facing @ _LIGHT / np.linalg.norm(_LIGHT), 0, 1)


def aim_camera(surface: Curved, points: np.ndarray) -> Camera:
    """Return a camera that looks along the surface's mean normal at `points` (P, 3).

    The z axis points up in the picture, unless the camera looks almost along it.
    """
    normals = Camera(surface, np.eye(3)).normals(points)
    towards = np.nansum(normals, 0)
    if np.linalg.norm(towards) < 0.1 * len(points):
        # The normals nearly cancel, so look along the direction most perpendicular to them all.
        towards = np.linalg.svd(np.nan_to_num(normals))[2][-1]
    towards /= np.linalg.norm(towards)
    right = np.cross([0, 0, 1.0] if abs(towards[2]) < 0.95 else [0, 1.0, 0], towards)
    right /= np.linalg.norm(right)
    return Camera(surface, np.stack([right, np.cross(towards, right), towards]))
