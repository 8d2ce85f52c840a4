"""Storing arrays in task files. Large arrays use base 64, since long lists are slow to parse."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_gym._io import limits

_MAX_LIST_SIZE = 10_000


def pack(array: Any) -> Any:
    """Convert an array to data that TOML and JSON can hold.

    A small array becomes nested lists. A large one becomes a dict of its "shape" and its values, as
    little-endian doubles in "base64".
    """
    array = np.asarray(array)
    if array.size <= _MAX_LIST_SIZE:
        return array.tolist()
    text = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return {"shape": list(array.shape), "base64": text}


def unpack(value: Any) -> Any:
    """Decode a packed array from a task file. Return any value but a dict unchanged.

    The dict has the array's "shape", and its values as little-endian doubles in "base64". A
    malformed dict, or an array over the size limit, raises ValueError.
    """
    if not isinstance(value, Mapping):
        return value
    try:
        numbers = np.frombuffer(base64.b64decode(value["base64"], validate=True), "<f8")
        array = numbers.reshape(value["shape"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError("give numbers, or a packed array as `apic tasks` prints it") from None
    limits.check_grid(math.prod(array.shape))
    return array
