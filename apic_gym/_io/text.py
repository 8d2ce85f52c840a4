"""Reading text files in any common encoding and with any line endings."""

import codecs
from pathlib import Path

from apic_gym._io import limits

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # This begins with UTF-16's mark, so it is tested first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Line endings, the special spaces of word processors, byte-order marks inside concatenated files,
# and the end-of-file character of DOS.
_REPLACEMENTS = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the contents of a regular file. Raise ValueError if it has more than `limit` bytes."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is a folder or a device: give the path of a file")
    limits.check("bytes", size, limit, "is it the right file?")
    return path.read_bytes()


def decode(raw: bytes) -> str:
    """Decode text of unknown encoding, and convert every line ending to "\\n".

    UTF-16 and UTF-32 are recognised by their byte-order marks, and UTF-16 also by its many zero
    bytes. Otherwise the text is UTF-8, or failing that Windows-1252. Keys and numbers are ASCII, so
    guessing the wrong code page cannot change a value.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8"
    )
    head = raw[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it is not text, or it is damaged: save it again as plain text")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text
