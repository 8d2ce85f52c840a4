"""Helpers for error messages, warnings and log lines about a user's input."""

import contextlib
import difflib
import logging
import reprlib
import warnings
from collections.abc import Collection, Iterable, Iterator

import numpy as np

_READINGS_LOGGER = logging.getLogger("apic_gym.readings")


@contextlib.contextmanager
def error_context(place: object) -> Iterator[None]:
    """Prefix `place`, such as a file name or a key, to input errors raised in the `with` block.

    An OSError keeps its type. A ValueError or a TypeError is raised again as a ValueError.
    """
    try:
        yield
    except OSError as error:
        raise type(error)(printable(f"{place}: {error.strerror or error}")) from None
    except (ValueError, TypeError) as error:
        raise ValueError(printable(f"{place}: {error}")) from error.__cause__


def report_reading(name: str, facts: Iterable[str]) -> None:
    """Log a one-line summary of what was read from the file `name`. The commands print it."""
    _READINGS_LOGGER.info("%s", printable(f"{name}: {'; '.join(filter(None, facts))}"))


def warn(name: str, text: str) -> None:
    """Issue a RuntimeWarning about the file `name`. The name is empty if the input was an array."""
    warnings.warn(printable(f"{name}: {text}" if name else text), RuntimeWarning, stacklevel=3)


def short_repr(value: object) -> str:
    """Return the repr of a user's value, shortened to fit in a message."""
    return reprlib.repr(value)


def suggestion(word: str, choices: Collection[str]) -> str:
    """Return "did you mean …?" with the choice closest to `word`, or list all if none is close."""
    word = word[:100].lower()
    close = difflib.get_close_matches(word, choices, 1, 0.65)
    close = close or [choice for choice in choices if len(word) > 3 and word in choice]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def format_number(value: float, digits: int) -> str:
    """Format `value` to `digits` significant digits, with an exponent only if tiny or huge."""
    if value and not 1e-6 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, unique=False, fractional=False, trim="-")


def printable(text: str) -> str:
    """Return `text` with newlines and other control characters replaced by escape sequences."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
