"""A record of a policy's memory, to notice when a call changes it and to undo a failed call."""

import collections
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from apic_baselines._evaluation.purity import instructions, is_assigned

# These limits keep a snapshot quick for a policy that holds a network or a replay buffer. The
# search is breadth-first, and a policy's memory is small and lies near the policy itself.
_MOST_OBJECTS = 2000
_LARGEST_CONTAINER = 100_000


class Snapshot:
    """The contents of the mutable objects that some callables can reach.

    It follows attributes, containers, closures, default arguments, and the globals that functions
    of the callables' own modules name. It cannot see into iterators or into compiled extensions.
    """

    def __init__(self, *roots: Any) -> None:
        self._modules = {getattr(root, "__module__", None) for root in roots}
        self._slots: list[_Slot] = []
        seen: dict[int, Any] = {}  # It holds the objects, so that no id is used twice.
        queue = collections.deque(roots)
        while queue and len(seen) < _MOST_OBJECTS:
            item = queue.popleft()
            if id(item) not in seen and not isinstance(item, str | float | int | types.ModuleType):
                seen[id(item)] = item
                queue.extend(self._record(item))

    def has_changed(self) -> bool:
        """Whether any of the objects holds something else now."""
        return any(slot.has_changed() for slot in self._slots)

    def restore(self) -> None:
        """Put the old contents back in place, so that other references to the objects hold."""
        for slot in self._slots:
            if slot.has_changed():
                slot.write(slot.saved)

    def _record(self, item: Any) -> Iterator[Any]:
        """Save what `item` holds, and yield the objects that it refers to."""
        if isinstance(item, np.ndarray):
            if item.flags.writeable and item.size <= _LARGEST_CONTAINER:
                self._keep(lambda: np.array(item), functools.partial(np.copyto, item))
        elif isinstance(item, dict | list | set | collections.deque):
            if len(item) <= _LARGEST_CONTAINER:
                yield from self._record_container(item)
        elif isinstance(item, tuple):
            yield from item
        elif isinstance(item, types.MethodType):
            yield from (item.__self__, item.__func__)
        elif isinstance(item, functools.partial):
            self._modules.add(getattr(item.func, "__module__", None))
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, types.FunctionType):
            if item.__module__ in self._modules:
                yield from self._record_function(item)
        elif isinstance(item, type):
            if item.__module__ in self._modules:
                for name in [name for name in vars(item) if name == "__call__" or name[:2] != "__"]:
                    read = functools.partial(vars(item).get, name)
                    yield self._keep_value(read, functools.partial(setattr, item, name))
        elif isinstance(getattr(item, "__dict__", None), dict):
            yield from (vars(item), type(item))

    def _record_container(self, item: Any) -> list[Any]:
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
            read = functools.partial(getattr, cell, "cell_contents")
            yield self._keep_value(read, functools.partial(setattr, cell, "cell_contents"))
        scope = function.__globals__
        names = {step.argval for step in instructions(function.__code__) if "GLOBAL" in step.opname}
        for name in scope.keys() & names:
            read = functools.partial(scope.get, name)
            yield self._keep_value(read, functools.partial(scope.__setitem__, name))

    def _keep_value(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        return self._keep(lambda: [read()], lambda saved: write(saved[0]))[0]

    def _keep(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        self._slots.append(_Slot(read, write))
        return self._slots[-1].saved


class _Slot:
    """One mutable place. `read` returns a copy of its contents, as an array or a list."""

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        self.read, self.write, self.saved = read, write, read()

    def has_changed(self) -> bool:
        now = self.read()
        if isinstance(now, np.ndarray):
            return now.tobytes() != self.saved.tobytes()
        return list(map(id, now)) != list(map(id, self.saved))
