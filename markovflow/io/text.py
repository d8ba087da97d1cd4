"""Read a text file however it was saved."""

import codecs
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from markovflow.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file to read. Messages leave it to the caller to name the file."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except FileNotFoundError:
        raise ModelError("there is no such file; check the path") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"the file cannot be read: {getattr(error, 'strerror', None) or error}") from None
    with file:
        try:
            yield file
        except OSError as error:
            raise ModelError(f"the file cannot be read: {error.strerror or error}") from None


def read_text(path: str | os.PathLike[str], most_bytes: int) -> str:
    """Return a file's text with plain line ends. Messages leave it to the caller to name the file."""
    with opened(path) as file:
        data = b""
        expected = min(os.fstat(file.fileno()).st_size, most_bytes) + 1  # a pipe has no size
        while len(data) <= most_bytes and (piece := file.read(max(expected, 2**20))):
            data += piece
    if len(data) > most_bytes:
        raise ModelError(f"the file is larger than {most_bytes:,} bytes, the limit for its kind; is it the right file?")
    text = decode(data)
    if "\0" in text:
        raise ModelError("this is not a text file; save it as plain text in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Other bytes are taken for the western Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and 4 * head.count(0) > len(head):  # UTF-16 without a mark: ASCII has a zero byte beside it
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            return data.decode("utf-8", errors="surrogateescape").translate(_WESTERN)
        raise ModelError(f"byte {error.start} is not valid {encoding}; the file is cut short or damaged") from None
