"""A bytecode check that a function is pure, so that it cannot keep memory between calls.

The check is conservative. A pure function that it fails to recognise is only scored more slowly.
"""

import builtins
import dis
import functools
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_PURE_MODULES = ("math", "numpy", "jax.numpy")
_BUILTINS = (abs, all, any, bool, float, int, len, list, max, min, range, round, sum, tuple, zip)
_PURE_TYPES = numbers.Number | str | None | np.generic | np.ufunc | jax.Array | jax.stages.Wrapped
# Instructions that write outside a call's own variables, or that reach code which is not inspected.
_IMPURE_OPCODES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_S", "DELETE_", "IMPORT_")


def looks_pure(item: Any, callers: tuple[Any, ...] = ()) -> bool:
    """Return whether `item` uses only constants, NumPy, jitted functions and other pure functions.

    `callers` holds the functions that are already being inspected, to detect recursion. NumPy can
    still modify an array in place, so the caller must watch for that separately.
    """
    if isinstance(item, types.ModuleType):
        return item.__name__ in _PURE_MODULES
    if isinstance(item, np.ndarray):
        return item.dtype != object
    if isinstance(item, functools.partial):
        item = (item.func, *item.args, *item.keywords.values())
    if type(item) is tuple:
        return all(looks_pure(each, callers) for each in item)
    if not isinstance(item, types.FunctionType):
        return isinstance(item, _PURE_TYPES) or any(item is each for each in _BUILTINS)
    if item in callers or vars(item) or not all(map(is_assigned, item.__closure__ or ())):
        return False
    used = [cell.cell_contents for cell in item.__closure__ or ()]
    used += [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    for instruction in instructions(item.__code__):
        if instruction.opname.startswith(_IMPURE_OPCODES):
            return False
        if instruction.opname == "LOAD_GLOBAL":
            used.append(
                item.__globals__.get(instruction.argval, vars(builtins).get(instruction.argval))
            )
        is_attribute = instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if is_attribute and instruction.argval.startswith(("_", "random")):
            return False  # Random generators have a state, and private attributes lead anywhere.
    return looks_pure(tuple(used), (*callers, item))


def is_assigned(cell: types.CellType) -> bool:
    """Return whether a closure variable has been given a value yet."""
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the bytecode instructions of `code`, and of any code nested in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)
