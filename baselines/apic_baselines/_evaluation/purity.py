"""Recognising a function that is a plain formula, and so has no place to keep memory.

The test errs on one side only: a function that it does not recognise is scored more slowly.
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

_MODULES = ("math", "numpy", "jax.numpy")
_BUILTINS = (abs, all, any, bool, float, int, len, list, max, min, range, round, sum, tuple, zip)
_VALUES = numbers.Number | str | None | np.generic | np.ufunc | jax.Array | jax.stages.Wrapped
# Instructions that write outside a call's own variables, or that reach code which is not inspected.
_WRITES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_S", "DELETE_", "IMPORT_")


def is_formula(item: Any, callers: tuple[Any, ...] = ()) -> bool:
    """Whether `item` uses only constants, NumPy, compiled JAX functions and other such formulas.

    NumPy can still change a constant array in place, so the caller must watch for that.
    """
    if isinstance(item, types.ModuleType):
        return item.__name__ in _MODULES
    if isinstance(item, np.ndarray):
        return item.dtype != object
    if isinstance(item, functools.partial):
        item = (item.func, *item.args, *item.keywords.values())
    if type(item) is tuple:
        return all(is_formula(each, callers) for each in item)
    if not isinstance(item, types.FunctionType):
        return isinstance(item, _VALUES) or any(item is each for each in _BUILTINS)
    if item in callers or vars(item) or not all(map(is_assigned, item.__closure__ or ())):
        return False
    used = [cell.cell_contents for cell in item.__closure__ or ()]
    used += [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    for step in instructions(item.__code__):
        if step.opname.startswith(_WRITES):
            return False
        if step.opname == "LOAD_GLOBAL":
            used.append(item.__globals__.get(step.argval, vars(builtins).get(step.argval)))
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if is_attribute and step.argval.startswith(("_", "random")):
            return False  # Random generators have a state, and private attributes lead anywhere.
    return is_formula(tuple(used), (*callers, item))


def is_assigned(cell: types.CellType) -> bool:
    """Whether a variable of a closure has a value yet."""
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The bytecode of a function, with that of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)
