"""Words for people: where in a file an error arose, what was probably meant, and plain numbers."""

import contextlib
import difflib
import logging
import reprlib
import warnings
from collections.abc import Collection, Iterable, Iterator

import numpy as np

_READINGS = logging.getLogger("apic_gym.readings")


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of the message of any error about bad input."""
    try:
        yield
    except OSError as error:
        raise type(error)(printable(f"{place}: {error.strerror or error}")) from None
    except (ValueError, TypeError) as error:
        raise ValueError(printable(f"{place}: {error}")) from error.__cause__


def report_reading(name: str, facts: Iterable[str]) -> None:
    """Log in one line what a file held. The commands print that line."""
    _READINGS.info("%s", printable(f"{name}: {'; '.join(filter(None, facts))}"))


def warn(name: str, text: str) -> None:
    """Warn about the file of this name, or about an array if the name is empty."""
    warnings.warn(printable(f"{name}: {text}" if name else text), RuntimeWarning, stacklevel=3)


def quoted(value: object) -> str:
    """A user's value, cut short."""
    return reprlib.repr(value)


def suggestion(word: str, choices: Collection[str]) -> str:
    """The nearest of `choices` as a question, or else all of them."""
    word = word[:100].lower()
    close = difflib.get_close_matches(word, choices, 1, 0.65)
    close = close or [choice for choice in choices if len(word) > 3 and word in choice]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def plainly(value: float, digits: int) -> str:
    """To so many significant digits, with an exponent only if it is tiny or huge."""
    if value and not 1e-6 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, unique=False, fractional=False, trim="-")


def printable(text: str) -> str:
    """With escapes for line ends and other control characters."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
