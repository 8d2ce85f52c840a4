"""Snapshots of a policy's mutable state, to detect that a call has changed it and to undo that."""

import collections
import enum
import functools
import numbers
import pickle
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from apic_baselines._evaluation.purity import instructions, is_assigned

# These limits keep a snapshot to a fraction of a second, even if a policy holds a replay buffer.
_MOST_OBJECTS = 20_000
_MOST_NUMBERS = 10_000_000

_IMMUTABLE_TYPES = (
    *(numbers.Number, str, bytes, types.NoneType, range, slice, frozenset, enum.Enum),
    *(np.generic, np.dtype, np.ufunc, jax.Array),
)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _is_immutable(item: Any) -> bool:
    """Return whether `item` holds no state that a policy could change.

    A jitted function is recognised by its type. `isinstance` would look up attributes of the item,
    and that recurses without end on an unpickled `VecNormalize`.
    """
    return isinstance(item, _IMMUTABLE_TYPES) or issubclass(type(item), jax.stages.Wrapped)


class Snapshot:
    """A saved copy of the contents of every mutable object that is reachable from `roots`.

    The search follows attributes, containers, closures and default arguments. It also follows the
    globals of the roots' own modules, and of other modules that are not installed libraries.

    Attributes:
        is_complete: false if some object could not be read, such as an iterator or an object of a
            compiled extension, or if there was too much to save.
    """

    def __init__(self, *roots: Any) -> None:
        self._modules = {getattr(root, "__module__", None) for root in roots}
        self._locations: list[_SavedLocation] = []
        self._numbers_saved = 0
        self.is_complete = True
        seen: dict[int, Any] = {}  # This keeps the objects alive, so that no id is reused.
        queue = collections.deque(roots)
        while queue and len(seen) < _MOST_OBJECTS:
            item = queue.popleft()
            if id(item) not in seen and not _is_immutable(item):
                seen[id(item)] = item
                queue.extend(self._record(item))
        if queue:
            self.is_complete = False

    def has_changed(self) -> bool:
        """Return whether any saved object has been modified since the snapshot was taken."""
        return any(location.has_changed() for location in self._locations)

    def restore(self) -> None:
        """Write the saved contents back in place, so that existing references stay valid."""
        for location in self._locations:
            if location.has_changed():
                location.write(location.saved)

    def _record(self, item: Any) -> Iterator[Any]:
        """Save what `item` holds, and yield the objects that it refers to."""
        torch = sys.modules.get("torch")  # A policy can hold its objects only if it is imported.
        if isinstance(item, np.ndarray):
            self._record_array(item)
        elif torch and isinstance(item, torch.Tensor | torch.device | torch.dtype):
            if isinstance(item, torch.Tensor):
                self._record_tensor(item)
        elif isinstance(item, np.random.Generator):
            bits = item.bit_generator
            self._save(
                lambda: np.frombuffer(pickle.dumps(bits.state), np.uint8),
                lambda saved: setattr(bits, "state", pickle.loads(saved.tobytes())),
            )
        elif isinstance(item, dict | list | set | collections.deque):
            yield from (*self._record_container(item), getattr(item, "__dict__", None))
        elif isinstance(item, tuple):
            yield from item
        elif isinstance(item, types.MethodType | types.BuiltinMethodType):
            yield from (item.__self__, getattr(item, "__func__", None))
        elif isinstance(item, functools.partial):
            self._modules.add(getattr(item.func, "__module__", None))
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, types.FunctionType):
            yield from self._record_function(item)
        elif isinstance(item, type | types.ModuleType):
            yield from self._record_namespace(item)
        else:
            yield from self._record_instance(item)

    def _record_array(self, array: np.ndarray) -> None:
        if not array.flags.writeable:
            return
        if array.dtype == object or self._numbers_saved + array.size > _MOST_NUMBERS:
            self.is_complete = False
            return
        self._numbers_saved += array.size
        self._save(lambda: np.array(array), functools.partial(np.copyto, array))

    def _record_tensor(self, tensor: Any) -> None:
        try:
            self._record_array(tensor.detach().numpy())  # The array shares the tensor's memory.
        except (TypeError, RuntimeError):  # It is on another device, or NumPy lacks its type.
            self.is_complete = False

    def _record_container(self, item: Any) -> list[Any]:
        """Save the contents of a dict, list, set or deque, and return the objects in it."""
        if len(item) > _MOST_OBJECTS:
            self.is_complete = False
            return []
        is_dict = isinstance(item, dict)

        def read() -> list[Any]:
            return [each for pair in item.items() for each in pair] if is_dict else list(item)

        def write(saved: list[Any]) -> None:
            item.clear()
            add = item.update if isinstance(item, dict | set) else item.extend
            add(dict(zip(saved[::2], saved[1::2], strict=True)) if is_dict else saved)

        return self._save(read, write)

    def _record_function(self, function: Any) -> Iterator[Any]:
        """Save a function's closure variables and globals, and yield what it refers to."""
        yield from (vars(function), function.__defaults__, function.__kwdefaults__)
        for cell in filter(is_assigned, function.__closure__ or ()):
            yield from self._save_attribute(cell, "cell_contents")
        if self._should_search(function.__module__):
            scope, bytecode = function.__globals__, instructions(function.__code__)
            for name in scope.keys() & {op.argval for op in bytecode if "GLOBAL" in op.opname}:
                yield from self._save_entry(scope, name, scope.__setitem__)

    def _record_namespace(self, owner: type | types.ModuleType) -> Iterator[Any]:
        """Save and yield the attributes of a class or module, unless it belongs to a library."""
        if not self._should_search(owner.__module__ if isinstance(owner, type) else owner.__name__):
            return
        yield getattr(owner, "__bases__", None)
        for name in list(vars(owner)):
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                (value,) = self._save_entry(vars(owner), name, functools.partial(setattr, owner))
                # Of a property or a static method, only the function can hold memory.
                is_descriptor = hasattr(type(value), "__get__") and not callable(value)
                if is_descriptor or isinstance(value, staticmethod):
                    value = getattr(value, "__func__", getattr(value, "fget", None))
                yield value

    def _record_instance(self, item: Any) -> Iterator[Any]:
        """Save an object's slots, and yield their values, its `__dict__` and its class."""
        slots = [
            name
            for cls in type(item).__mro__
            if "__slots__" in vars(cls)
            for name, value in vars(cls).items()
            if isinstance(value, types.MemberDescriptorType)
        ]
        attributes = getattr(item, "__dict__", None)
        is_cache = hasattr(type(item), "cache_info")  # `lru_cache` hides what it has stored.
        if is_cache or (attributes is None and not slots):
            self.is_complete = False
        for name in slots:
            yield from self._save_attribute(item, name)
        yield from (attributes, type(item))

    def _should_search(self, module: str | None) -> bool:
        """Return whether to search this module's globals, which may hold a policy's memory."""
        if module in self._modules or module == "__main__":
            return True
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        is_ours = str(module).partition(".")[0] in ("apic_gym", "apic_baselines")
        return file is not None and not is_ours and not file.startswith(_LIBRARY_FOLDERS)

    def _save_attribute(self, owner: Any, name: str) -> list[Any]:
        return self._save(
            lambda: [getattr(owner, name)] if hasattr(owner, name) else [],
            lambda saved: setattr(owner, name, saved[0]) if saved else delattr(owner, name),
        )

    def _save_entry(self, entries: Any, name: str, put: Callable[[str, Any], Any]) -> list[Any]:
        return self._save(lambda: [entries.get(name)], lambda saved: put(name, saved[0]))

    def _save(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        """Save one location, given functions that read and write it, and return its contents."""
        self._locations.append(_SavedLocation(read, write))
        return self._locations[-1].saved


class _SavedLocation:
    """One mutable location, with the contents that it had when this object was created.

    `read` returns a copy of the current contents, as an array or a list, and `write` puts such a
    copy back. Arrays are compared by value, and lists by the identity of their items.
    """

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        self.read = read
        self.write = write
        self.saved = read()

    def has_changed(self) -> bool:
        now = self.read()
        if isinstance(now, np.ndarray):
            return now.tobytes() != self.saved.tobytes()
        return list(map(id, now)) != list(map(id, self.saved))
