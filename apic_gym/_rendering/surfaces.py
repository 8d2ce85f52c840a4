"""Looking at a surface in three dimensions, from far away."""

import dataclasses

import jax
import numpy as np

from apic_gym._core.spaces import Curved

_DEPTHS = 96  # Along each ray, at which the surface is looked for.
_LIGHT = np.array([-0.45, 0.55, 0.7])  # From the upper left, as on the particles.


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """A surface, and the directions to the right, up and towards the viewer as rows of `frame`."""

    surface: Curved
    frame: np.ndarray

    def hits(self, points: np.ndarray, reach: float) -> np.ndarray:
        """The surface's nearest point on the ray through each of `points`, or NaN for none."""
        depths = np.linspace(reach, -reach, _DEPTHS, dtype=np.float32)
        level = jax.jit(jax.vmap(self.surface.level))
        rows, ray = points.reshape(-1, 3).astype(np.float32), self.frame[2].astype(np.float32)
        levels = np.stack([level(rows + depth * ray) for depth in depths], 1)
        crosses = (levels[:, 1:] > 0) != (levels[:, :-1] > 0)
        first, each = crosses.argmax(1), np.arange(len(rows))
        before, after = levels[each, first], levels[each, first + 1]
        with np.errstate(all="ignore"):
            depth = depths[first] + (depths[1] - depths[0]) * before / (before - after)
        found = rows + np.where(crosses.any(1), depth, np.nan)[:, None] * ray
        return found.reshape(points.shape)

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Of unit length, in the camera's frame."""
        batch = points.reshape(-1, 3, 1).astype(np.float32)
        normals = np.asarray(self.surface.normals(batch))[..., 0] @ self.frame.T
        return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).reshape(points.shape)

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """From 0 to 1, on the side that the viewer sees."""
        normals = self.normals(points)
        facing = normals * np.sign(normals[..., 2:])
        return np.clip(facing @ _LIGHT / np.linalg.norm(_LIGHT), 0, 1)


def camera_over(surface: Curved, scene: np.ndarray) -> Camera:
    """Face the middle of some points (P, 3), with the last axis up as far as it can be."""
    normals = Camera(surface, np.eye(3)).normals(scene)
    towards = np.nansum(normals, 0)
    if np.linalg.norm(towards) < 0.1 * len(scene):  # Points all around: from the side, then.
        towards = np.linalg.svd(np.nan_to_num(normals))[2][-1]
    towards /= np.linalg.norm(towards)
    right = np.cross([0, 0, 1.0] if abs(towards[2]) < 0.95 else [0, 1.0, 0], towards)
    right /= np.linalg.norm(right)
    return Camera(surface, np.stack([right, np.cross(towards, right), towards]))
