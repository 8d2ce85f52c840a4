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
# Without a terminal, the pause between lines is a tenth of the elapsed time, within these bounds.
# A short job then reports early, and a job that takes hours does not flood the log.
_LINE_SECONDS = 5.0, 60.0
_BRIEF_SECONDS = 2.0  # With `often_brief`, work that ends sooner than this shows no progress.

_shown_by_default = contextvars.ContextVar("shown_by_default", default=False)
_logged: "list[Progress]" = []  # The open instances that print plain lines, outermost first.


class _Bar(tqdm):
    monitor_interval = 0  # `Progress` redraws the bar itself.


# tqdm's own lock holds a semaphore of the operating system, which an abrupt exit would leak.
_Bar.set_lock(threading.RLock())


class Progress:
    """A context manager that reports the progress of some work on standard error.

    A background thread redraws the display, so it keeps updating during a long compiled call. On a
    terminal the display is a live bar. Elsewhere it is an occasional plain line, and a `Progress`
    that is nested in another is reported on the outer one's line.

    Args:
        label: what is being done.
        show: whether to show progress. None shows it on a terminal or within `shown_by_default`.
        total: the number of units of work, if that is known.
        unit: what `total` counts, in the singular.
        done: the units that were finished earlier.
        keep: whether the bar stays on the terminal afterwards.
        often_brief: whether to wait briefly before showing anything, for work that is often quick.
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
        self._label = label
        self._total = total
        self._unit = unit
        self._note = ""
        self._show = show
        self._keep = keep
        self._delay = _BRIEF_SECONDS if often_brief else 0.0
        self._bar: tqdm | None = None
        self._exit_stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._start_time, self._initially_done = time.monotonic(), self.done
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        by_default = is_terminal or _shown_by_default.get()
        if sys.stderr is None or not (by_default if self._show is None else self._show):
            return self
        if is_terminal:
            self._bar = self._exit_stack.enter_context(self._new_bar())
        else:
            _logged.append(self)
            self._exit_stack.callback(_logged.remove, self)
            if _logged[0] is not self:  # The outermost instance prints this one's status too.
                return self
            if not self._delay:
                self._draw()
        finished = threading.Event()
        thread = threading.Thread(target=self._keep_drawing, args=(finished,), daemon=True)
        thread.start()
        self._exit_stack.callback(thread.join)
        self._exit_stack.callback(finished.set)
        return self

    def __exit__(self, *error: object) -> None:
        self._exit_stack.close()

    def update(self, count: int = 1) -> None:
        """Add `count` to the number of finished units."""
        self.done += count
        if self._bar is not None:
            self._bar.update(count)

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, counting one unit of work each time the caller finishes with an item."""
        for item in items:
            yield item
            self.update()

    def note(self, text: str) -> None:
        """Set the status text that is shown after the count."""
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
        """Redraw the display periodically until `finished` is set. This runs in its own thread."""
        shortest, longest = _LINE_SECONDS if self._bar is None else (_REDRAW_SECONDS,) * 2
        pause = self._delay or shortest
        while not finished.wait(pause):
            self._draw()
            pause = min(max((time.monotonic() - self._start_time) / 10, shortest), longest)

    def _draw(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # A closed log must not stop the work.
            if self._bar is not None:
                self._bar.update(0)
            else:
                sys.stderr.write("; ".join(work._format_status() for work in [*_logged]) + "\n")
                sys.stderr.flush()

    def _format_status(self) -> str:
        """Return the plain-text status: the label, the times, the count and the note."""
        elapsed = time.monotonic() - self._start_time
        clock, facts = tqdm.format_interval(elapsed), []
        if self._total is not None:
            facts.append(f"{self.done:,} of {self._total:,} {self._unit}s")
            if self._initially_done < self.done < self._total:
                left = elapsed * (self._total - self.done) / (self.done - self._initially_done)
                clock += f", about {tqdm.format_interval(left)} left"
        details = ", ".join(filter(None, [*facts, self._note]))
        return f"{self._label} [{clock}]" + (f": {details}" if details else "")


@contextlib.contextmanager
def shown_by_default() -> Iterator[None]:
    """Within the `with` block, show progress by default even if stderr is not a terminal."""
    token = _shown_by_default.set(True)
    try:
        yield
    finally:
        _shown_by_default.reset(token)


def write_line(line: str) -> None:
    """Print a line on standard error without breaking a live bar."""
    _Bar.write(f"{line}\n", file=sys.stderr, end="")
