"""Errors that say where in a file they arose, and what was probably meant."""

import contextlib
import difflib
import reprlib
from collections.abc import Collection, Iterator


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of the message of any error about bad input."""
    try:
        yield
    except OSError as error:
        raise type(error)(_one_line(f"{place}: {error.strerror or error}")) from None
    except (ValueError, TypeError) as error:
        raise ValueError(_one_line(f"{place}: {error}")) from error.__cause__


def quoted(value: object) -> str:
    """A user's value, cut short."""
    return reprlib.repr(value)


def suggestion(word: str, choices: Collection[str]) -> str:
    """The nearest of `choices` as a question, or else all of them."""
    word = word[:100].lower()
    close = difflib.get_close_matches(word, choices, 1, 0.65)
    close = close or [choice for choice in choices if len(word) > 3 and word in choice]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
