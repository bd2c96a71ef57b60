"""Reads a user's file within a size limit, in whichever encoding it was saved."""

import codecs
from os import PathLike
from pathlib import Path

from opfcore.errors import InputError

MEGABYTE = 1_000_000
MAX_CASE_BYTES = 200 * MEGABYTE  # seven times the largest public case, which has 78,484 buses

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From the surrogate that stands for a byte which is not UTF-8, to that byte's character in Windows-1252.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_bytes(path: str | PathLike[str], max_bytes: int) -> bytes:
    """The file's content. One that is too large is refused before it is read."""
    content = None
    try:
        if Path(path).stat().st_size <= max_bytes:
            with open(path, "rb") as file:
                content = file.read(max_bytes + 1)  # a pipe does not tell its size
    except OSError as error:
        raise InputError(f"cannot read {path}: {(error.strerror or str(error)).lower()}") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: that is not a file's name") from None
    if content is None or len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / MEGABYTE:g} MB")
    return content


def decode(content: bytes, name: str) -> tuple[str, bool]:
    """Text with Unix line ends, from UTF-8, UTF-16 or UTF-32.

    Other bytes are taken as Windows-1252. The second value says whether there were any.
    """
    try:
        text, is_guessed = content.decode(_encoding(content)), False
    except UnicodeDecodeError:
        text, is_guessed = content.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES), True
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a"), is_guessed  # DOS ended a file with Ctrl-Z


def read_text(path: str | PathLike[str], max_bytes: int) -> str:
    """A text file as `decode` gives it. Raises `InputError` if it is unreadable or too large."""
    return decode(read_bytes(path, max_bytes), str(path))[0]


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero that goes with each Latin character.
    head = content[:400]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"
