"""A record of a policy's memory, to notice when a call changes it and to undo that call."""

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

_CONSTANTS = (
    *(numbers.Number, str, bytes, types.NoneType, range, slice, frozenset, enum.Enum),
    *(np.generic, np.dtype, np.ufunc, jax.Array, jax.stages.Wrapped),
)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Snapshot:
    """The contents of the mutable objects that some callables can reach.

    It follows attributes, containers, closures and default arguments. It also follows the globals
    of the callables' own modules, and of other modules that are not installed libraries.

    Attributes:
        is_complete: false if it met an object that it cannot read, such as an iterator or an
            object of a compiled extension, or if there was too much to save.
    """

    def __init__(self, *roots: Any) -> None:
        self._modules = {getattr(root, "__module__", None) for root in roots}
        self._places: list[_Place] = []
        self._numbers = 0
        self.is_complete = True
        seen: dict[int, Any] = {}  # It holds the objects, so that no id is used twice.
        queue = collections.deque(roots)
        while queue and len(seen) < _MOST_OBJECTS:
            item = queue.popleft()
            if id(item) not in seen and not isinstance(item, _CONSTANTS):
                seen[id(item)] = item
                queue.extend(self._record(item))
        if queue:
            self.is_complete = False

    def has_changed(self) -> bool:
        """Whether any of the objects holds something else now."""
        return any(place.has_changed() for place in self._places)

    def restore(self) -> None:
        """Put the old contents back in place, so that other references to the objects hold."""
        for place in self._places:
            if place.has_changed():
                place.write(place.saved)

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
            self._keep(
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
        if array.dtype == object or self._numbers + array.size > _MOST_NUMBERS:
            self.is_complete = False
            return
        self._numbers += array.size
        self._keep(lambda: np.array(array), functools.partial(np.copyto, array))

    def _record_tensor(self, tensor: Any) -> None:
        try:
            self._record_array(tensor.detach().numpy())  # The array shares the tensor's memory.
        except (TypeError, RuntimeError):  # It is on another device, or NumPy lacks its type.
            self.is_complete = False

    def _record_container(self, item: Any) -> list[Any]:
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

        return self._keep(read, write)

    def _record_function(self, function: Any) -> Iterator[Any]:
        yield from (vars(function), function.__defaults__, function.__kwdefaults__)
        for cell in filter(is_assigned, function.__closure__ or ()):
            yield from self._keep_attribute(cell, "cell_contents")
        if self._is_followed(function.__module__):
            scope, steps = function.__globals__, instructions(function.__code__)
            for name in scope.keys() & {step.argval for step in steps if "GLOBAL" in step.opname}:
                yield from self._keep_entry(scope, name, scope.__setitem__)

    def _record_namespace(self, owner: type | types.ModuleType) -> Iterator[Any]:
        if not self._is_followed(owner.__module__ if isinstance(owner, type) else owner.__name__):
            return
        yield getattr(owner, "__bases__", None)
        for name in list(vars(owner)):
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                (value,) = self._keep_entry(vars(owner), name, functools.partial(setattr, owner))
                # Of a property or a static method, only the function can hold memory.
                is_descriptor = hasattr(type(value), "__get__") and not callable(value)
                if is_descriptor or isinstance(value, staticmethod):
                    value = getattr(value, "__func__", getattr(value, "fget", None))
                yield value

    def _record_instance(self, item: Any) -> Iterator[Any]:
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
            yield from self._keep_attribute(item, name)
        yield from (attributes, type(item))

    def _is_followed(self, module: str | None) -> bool:
        """Whether the globals of this module may hold a policy's memory."""
        if module in self._modules or module == "__main__":
            return True
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        is_ours = str(module).partition(".")[0] in ("apic_gym", "apic_baselines")
        return file is not None and not is_ours and not file.startswith(_LIBRARY_FOLDERS)

    def _keep_attribute(self, owner: Any, name: str) -> list[Any]:
        return self._keep(
            lambda: [getattr(owner, name)] if hasattr(owner, name) else [],
            lambda saved: setattr(owner, name, saved[0]) if saved else delattr(owner, name),
        )

    def _keep_entry(self, entries: Any, name: str, put: Callable[[str, Any], Any]) -> list[Any]:
        return self._keep(lambda: [entries.get(name)], lambda saved: put(name, saved[0]))

    def _keep(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        self._places.append(_Place(read, write))
        return self._places[-1].saved


class _Place:
    """One mutable place. `read` returns a copy of its contents, as an array or a list."""

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        self.read, self.write, self.saved = read, write, read()

    def has_changed(self) -> bool:
        now = self.read()
        if isinstance(now, np.ndarray):
            return now.tobytes() != self.saved.tobytes()
        return list(map(id, now)) != list(map(id, self.saved))
