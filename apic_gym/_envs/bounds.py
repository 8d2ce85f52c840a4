"""Observation bounds that raise an error when a wrapper tries to rescale by them.

Positions are bounded by ±10⁸, which only marks where the simulation has diverged. A wrapper that
rescales or bins between those bounds maps every position to one value. Infinite bounds would stop
such a wrapper, but Stable-Baselines3 would then reject every stored model, because it compares
spaces.

So the bounds are an array subclass that makes the check. Wrappers build their spaces from those
arrays, so the check survives stacking, flattening and casting.
"""

import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

# Scaled by a bound of this size, float32 positions keep at most one decimal. The threshold is below
# 10⁸ so that it still holds after a wrapper has changed the unit of length.
_TOO_WIDE = 1e6

# The functions that prepare to scale by a space's bounds, as (package, name). Each first tests
# whether the bounds are finite. These libraries offer no hook, so `_WideBounds` intercepts that
# test and inspects the call stack to see who made it.
_RESCALERS = {
    ("gymnasium", "rescale_box"),  # RescaleObservation
    ("gymnasium", "DiscretizeObservation.__init__"),
    ("pettingzoo", "_rescaled_space"),  # RescaleObservationV1
    ("supersuit", "check_param"),  # normalize_obs_v0
}
_RESCALING_MESSAGE = (
    "positions have no natural bounds, so scaling them by the space's ±10⁸ makes them all equal: "
    "use NormalizeObservation or VecNormalize, or scale by bounds of your own with "
    "TransformObservation or observation_lambda_v0"
)


def position_box(size: int, limit: float) -> gym.spaces.Box:
    """Return the observation space of `size` coordinates within ±`limit`, and a time in [0, 1]."""
    low, high = np.array([[-limit] * size + [0], [limit] * size + [1]], np.float32)
    box = gym.spaces.Box(low, high)
    forbid_rescaling(box)
    return box


def forbid_rescaling(box: gym.spaces.Box) -> None:
    """Make a box's bounds refuse rescaling. Call this again after unpickling, which drops it."""
    box.low, box.high = _mark_if_wide(box.low), _mark_if_wide(box.high)


class _WideBounds(np.ndarray):
    """An array of bounds that are too wide to scale observations by.

    It raises an error when a known rescaling wrapper inspects it, and warns when other code
    computes high − low. The results of NumPy operations keep this class for as long as they are too
    wide.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.isinf, np.isfinite) and _is_too_wide(self) and _caller() in _RESCALERS:
            raise ValueError(_RESCALING_MESSAGE)
        is_width = ufunc is np.subtract and method == "__call__" and _are_opposite_bounds(*inputs)
        if is_width and _caller() != ("gymnasium", "Box.sample"):
            # Other code that computes high − low probably scales by it, but it may not.
            warnings.warn(_RESCALING_MESSAGE, RuntimeWarning, stacklevel=2)
        plain = {key: _to_plain_arrays(value) for key, value in options.items()}
        return _mark_if_wide(getattr(ufunc, method)(*_to_plain_arrays(inputs), **plain))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _mark_if_wide(super().__array_function__(function, types, args, kwargs))

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain array, so that a saved model does not depend on this class."""
        return np.array(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _caller() -> tuple[str, str]:
    """Return the package and the name of the function that applies a NumPy ufunc to the bounds."""
    frame = sys._getframe(2)
    return frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_qualname


def _is_too_wide(array: np.ndarray) -> bool:
    if array.dtype.kind != "f":
        return False
    sizes = np.abs(np.asarray(array))
    return bool(np.any((sizes >= _TOO_WIDE) & (sizes < np.inf)))


def _are_opposite_bounds(high: Any, low: Any) -> bool:
    """Return whether `high` and `low` are both too wide, and are symmetric about 0."""
    if not all(isinstance(each, _WideBounds) and _is_too_wide(each) for each in (high, low)):
        return False
    return bool(np.asarray(high).max() == -np.asarray(low).min())


def _mark_if_wide(value: Any) -> Any:
    """View an array as `_WideBounds` if it is too wide, and otherwise as a plain array."""
    if type(value) not in (np.ndarray, _WideBounds):
        return value
    return value.view(_WideBounds) if _is_too_wide(value) else np.asarray(value)


def _to_plain_arrays(value: Any) -> Any:
    """Replace any `_WideBounds` in `value`, which may be a tuple, by plain arrays."""
    if isinstance(value, tuple):
        return tuple(map(_to_plain_arrays, value))
    return np.asarray(value) if isinstance(value, _WideBounds) else value
