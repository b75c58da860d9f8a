"""Reads a user's text file: gzip, byte-order marks, UTF-16 and legacy code pages."""

import codecs
import gzip
import zlib
from pathlib import Path

from neur2sp_jax._base.errors import InputError

MAX_TEXT_BYTES = 512 << 20
"""The most that a text file may hold, after any gzip is expanded."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's bytes, expanded if it is gzip."""
    try:
        with path.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            chunks, size = [], 0
            while size <= MAX_TEXT_BYTES and (chunk := stream.read(1 << 22)):
                chunks.append(chunk)
                size += len(chunk)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that the file is complete.") from None
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_TEXT_BYTES >> 20} MiB of text. "
            "Give so many scenarios as a .npy file."
        )
    return b"".join(chunks)


def decode(data: bytes, path: Path, legacy: str = "cp1252") -> str:
    """Text with `\\n` line ends. Bytes that are neither UTF-8 nor UTF-16 are read as `legacy`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(data[:400]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or legacy, errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, such as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """All of a text file."""
    return decode(read_bytes(path), path)


def suffix(path: Path) -> str:
    """The lower-case suffix, looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
