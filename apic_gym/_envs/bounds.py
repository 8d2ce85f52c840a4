"""Observation bounds that refuse to serve as a scale.

Positions are bounded by ±10⁸, which only marks where the simulation has diverged. A wrapper that
rescales or bins between those bounds maps every position to one value. Infinite bounds would stop
it, but Stable-Baselines3 would then reject every stored model, because it compares spaces.

So the arrays of bounds carry the check. Wrappers build their spaces from those arrays, which takes
the check along through stacking, flattening and casting.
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
# whether the bounds are finite. These libraries offer no hook, so that test looks at its caller.
_RESCALERS = {
    ("gymnasium", "rescale_box"),  # RescaleObservation
    ("gymnasium", "DiscretizeObservation.__init__"),
    ("pettingzoo", "_rescaled_space"),  # RescaleObservationV1
    ("supersuit", "check_param"),  # normalize_obs_v0
}
_ADVICE = (
    "positions have no natural bounds, so scaling them by the space's ±10⁸ makes them all equal: "
    "use NormalizeObservation or VecNormalize, or scale by bounds of your own with "
    "TransformObservation or observation_lambda_v0"
)


def position_box(size: int, limit: float) -> gym.spaces.Box:
    """The space of `size` coordinates within ±`limit`, followed by the clock k/n."""
    low, high = np.array([[-limit] * size + [0], [limit] * size + [1]], np.float32)
    box = gym.spaces.Box(low, high)
    guard(box)
    return box


def guard(box: gym.spaces.Box) -> None:
    """Put the check on a box's bounds. A pickle does not keep it."""
    box.low, box.high = _guarded(box.low), _guarded(box.high)


class _WideBounds(np.ndarray):
    """An array of bounds. NumPy's results keep this class for as long as they are too wide."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.isinf, np.isfinite) and _is_too_wide(self) and _caller() in _RESCALERS:
            raise ValueError(_ADVICE)
        is_width = ufunc is np.subtract and method == "__call__" and _are_opposite_bounds(*inputs)
        if is_width and _caller() != ("gymnasium", "Box.sample"):
            # Other code that computes high − low probably scales by it, but it may not.
            warnings.warn(_ADVICE, RuntimeWarning, stacklevel=2)
        plain = {key: _plain(value) for key, value in options.items()}
        return _guarded(getattr(ufunc, method)(*_plain(inputs), **plain))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _guarded(super().__array_function__(function, types, args, kwargs))

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain array, so that a saved model does not depend on this class."""
        return np.array(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _caller() -> tuple[str, str]:
    """The package and the name of the function that applies a NumPy operation to the bounds."""
    frame = sys._getframe(2)
    return frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_qualname


def _is_too_wide(array: np.ndarray) -> bool:
    if array.dtype.kind != "f":
        return False
    sizes = np.abs(np.asarray(array))
    return bool(np.any((sizes >= _TOO_WIDE) & (sizes < np.inf)))


def _are_opposite_bounds(high: Any, low: Any) -> bool:
    if not all(isinstance(each, _WideBounds) and _is_too_wide(each) for each in (high, low)):
        return False
    return bool(np.asarray(high).max() == -np.asarray(low).min())


def _guarded(value: Any) -> Any:
    if type(value) not in (np.ndarray, _WideBounds):
        return value
    return value.view(_WideBounds) if _is_too_wide(value) else np.asarray(value)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return np.asarray(value) if isinstance(value, _WideBounds) else value
