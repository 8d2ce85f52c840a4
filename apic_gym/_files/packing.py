"""Arrays as plain data: lists when small, and packed when lists would be slow to parse."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_gym._io import limits

_LARGEST_LIST = 10_000


def pack(array: Any) -> Any:
    """Nested lists, or a table of the shape and the little-endian doubles in base 64."""
    array = np.asarray(array)
    if array.size <= _LARGEST_LIST:
        return array.tolist()
    text = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return {"shape": list(array.shape), "base64": text}


def unpack(value: Any) -> Any:
    """Undo `pack`. Anything but a table passes as it is."""
    if not isinstance(value, Mapping):
        return value
    try:
        numbers = np.frombuffer(base64.b64decode(value["base64"], validate=True), "<f8")
        array = numbers.reshape(value["shape"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError("give numbers, or a packed array as `apic tasks` prints it") from None
    limits.check_grid(math.prod(array.shape))
    return array
