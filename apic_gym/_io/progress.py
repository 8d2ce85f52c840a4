"""Progress on standard error: a live bar on a terminal, and occasional plain lines elsewhere."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_REDRAW_SECONDS = 1.0  # A bar's clock shows whole seconds.
# Plain lines are a tenth of the elapsed time apart, within these bounds. Short work then shows
# that it is alive, and hours of work do not flood a log.
_LINE_SECONDS = 5.0, 60.0
_BRIEF_SECONDS = 2.0  # Nobody wonders about a silence that is shorter than this.

_shown_by_default = contextvars.ContextVar("shown_by_default", default=False)
_logged: "list[Progress]" = []  # The work under way that is shown in plain lines, outermost first.


class _Bar(tqdm):
    monitor_interval = 0  # `Progress` redraws the bar itself.


# tqdm's own lock holds a semaphore of the operating system, which an abrupt exit would leak.
_Bar.set_lock(threading.RLock())


class Progress:
    """A context manager that shows how some work is going, even while a compiled call runs.

    In plain lines, work that is nested in other work is reported on the line of the outer work.

    Args:
        label: what is being done.
        show: whether to show it. With None, only on a terminal or within `shown_by_default`.
        total: the number of units of work, if that is known.
        unit: what `total` counts, in the singular.
        done: the units that were finished earlier.
        keep: whether the bar stays on the terminal afterwards.
        often_brief: whether the work is often over at once, and is shown only if it lasts.
    """

    def __init__(
        self,
        label: str,
        show: bool | None = None,
        total: int | None = None,
        unit: str = "step",
        *,
        done: int = 0,
        keep: bool = False,
        often_brief: bool = False,
    ) -> None:
        self.done = done
        self._label, self._total, self._unit, self._note = label, total, unit, ""
        self._show, self._keep, self._delay = show, keep, _BRIEF_SECONDS * often_brief
        self._bar: tqdm | None = None
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._began, self._initial = time.monotonic(), self.done
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        by_default = is_terminal or _shown_by_default.get()
        if sys.stderr is None or not (by_default if self._show is None else self._show):
            return self
        if is_terminal:
            self._bar = self._exit.enter_context(self._new_bar())
        else:
            _logged.append(self)
            self._exit.callback(_logged.remove, self)
            if _logged[0] is not self:
                return self
            if not self._delay:
                self._draw()
        finished = threading.Event()
        clock = threading.Thread(target=self._keep_drawing, args=(finished,), daemon=True)
        clock.start()
        self._exit.callback(clock.join)
        self._exit.callback(finished.set)
        return self

    def __exit__(self, *error: object) -> None:
        self._exit.close()

    def update(self, count: int = 1) -> None:
        """Count some more units as done."""
        self.done += count
        if self._bar is not None:
            self._bar.update(count)

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, and count each as one unit once it has been dealt with."""
        for item in items:
            yield item
            self.update()

    def note(self, text: str) -> None:
        """Say what is happening now."""
        self._note = text
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)

    def _new_bar(self) -> tqdm:
        return _Bar(
            desc=self._label,
            total=self._total,
            initial=self.done,
            unit=self._unit,
            unit_scale=self._unit == "step",
            bar_format="{desc} [{elapsed}{postfix}]" if self._total is None else None,
            leave=self._keep,
            delay=self._delay,
            miniters=0,  # So that an update by 0 redraws the clock.
            smoothing=0,
        )

    def _keep_drawing(self, finished: threading.Event) -> None:
        shortest, longest = _LINE_SECONDS if self._bar is None else (_REDRAW_SECONDS,) * 2
        pause = self._delay or shortest
        while not finished.wait(pause):
            self._draw()
            pause = min(max((time.monotonic() - self._began) / 10, shortest), longest)

    def _draw(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # A closed log must not stop the work.
            if self._bar is not None:
                self._bar.update(0)
            else:
                sys.stderr.write("; ".join(work._described() for work in [*_logged]) + "\n")
                sys.stderr.flush()

    def _described(self) -> str:
        elapsed = time.monotonic() - self._began
        clock, facts = tqdm.format_interval(elapsed), []
        if self._total is not None:
            facts.append(f"{self.done:,} of {self._total:,} {self._unit}s")
            if self._initial < self.done < self._total:
                left = elapsed * (self._total - self.done) / (self.done - self._initial)
                clock += f", about {tqdm.format_interval(left)} left"
        details = ", ".join(filter(None, [*facts, self._note]))
        return f"{self._label} [{clock}]" + f": {details}" * bool(details)


@contextlib.contextmanager
def shown_by_default() -> Iterator[None]:
    """Within the block, progress that would show only on a terminal shows in a log too."""
    token = _shown_by_default.set(True)
    try:
        yield
    finally:
        _shown_by_default.reset(token)


def write_line(line: str) -> None:
    """Print a line on standard error without breaking a live bar."""
    _Bar.write(f"{line}\n", file=sys.stderr, end="")
