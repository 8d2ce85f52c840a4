"""Text as editors and spreadsheets save it: any usual encoding, and any line end."""

import codecs
from pathlib import Path

from apic_gym._io import limits

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins with the mark of UTF-16, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors put in, and the marks that joined files and DOS leave behind.
_PLAIN = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of an ordinary file of at most `limit` bytes."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is a folder or a device: give the path of a file")
    limits.check("bytes", size, limit, "is it the right file?")
    return path.read_bytes()


def decode(raw: bytes) -> str:
    """Decode, with "\\n" for every line end.

    Keys and numbers are ASCII, so a wrong guess at a code page can change no value.
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    head = raw[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it is not text, or it is damaged: save it again as plain text")
    for old, new in _PLAIN.items():
        text = text.replace(old, new)
    return text
