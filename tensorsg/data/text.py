"""Lines of text, read however they were saved. It also offers `errors` and `output`."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import sys
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any

from tensorsg.data.errors import (
    InputError,
    InputWarning,
    PairError,
    PathLike,
    display_name,
    excerpt,
    line_error,
    warn,
)
from tensorsg.data.output import check_output, is_stream, open_output, replacing

__all__ = [
    "STREAM_COPIES",
    "UNREADABLE",
    "InputError",
    "InputWarning",
    "PairError",
    "PathLike",
    "check_output",
    "composed",
    "display_name",
    "excerpt",
    "is_live",
    "line_error",
    "open_output",
    "read_blocks",
    "read_lines",
    "replacing",
    "tokens",
    "warn",
]

UNREADABLE = "\0"
"""What a lenient reader puts in place of bytes that are not text."""
codecs.register_error(__name__, lambda error: (UNREADABLE, error.end))

STREAM_COPIES = "TENSORSG_STREAM_COPIES"
"""The environment variable that names a folder where one run's processes share piped input."""

_CHUNK = 1 << 20
_TOKEN = re.compile(r"[^ \t\r\n]+")
_COMPRESSED: list[tuple[re.Pattern[bytes], Callable[[IO[bytes]], Any]]] = [
    (re.compile(rb"\x1f\x8b"), gzip.open),
    (re.compile(rb"BZh\d(1AY&SY|\x17rE8P)"), bz2.open),
    (re.compile(rb"\xfd7zXZ\x00"), lzma.open),
]
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as tab-separated text",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as plain or tab-separated text",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pipe it in through zstdcat",
}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ESCAPES = ("idna", "punycode", "raw-unicode-escape", "unicode-escape", "utf-7")
"""Python's codecs that can give lone surrogates, which no output can hold."""


def tokens(line: str) -> list[str]:
    """Split at spaces and tabs. Any other space, such as U+00A0, is part of a token."""
    return line.split() if line.isprintable() else _TOKEN.findall(line)


def composed(text: str) -> str:
    """The one spelling (NFC) of all that differ only in how their accents are encoded."""
    return unicodedata.normalize("NFC", text)


def read_lines(
    path: PathLike, encoding: str | None = None, refused: Mapping[bytes, str] | None = None
) -> Iterator[str]:
    """The lines of a file, or of standard input for "-", without their endings.

    Compression and Unicode encodings are detected; `encoding` serves files with no byte-order mark.
    A line ends at LF or CRLF, and at a lone CR only in a file with no LF. `refused` has the first
    bytes of other formats, each with what to say after "the file is".
    """
    return chain.from_iterable(read_blocks(path, encoding, refused))


def read_blocks(
    path: PathLike,
    encoding: str | None = None,
    refused: Mapping[bytes, str] | None = None,
    lenient: bool = False,
) -> Iterator[list[str]]:
    """`read_lines` in lists, each of the lines that have arrived. Some lists are empty, and the
    first comes as soon as the file is open.

    If `lenient`, stray bytes become `UNREADABLE`. A file in another encoding is still refused.
    """
    with ExitStack() as stack:
        file = _open_input(path, stack)
        yield []
        chunks = _chunks(file, path)
        yield from _split(_decoded(chunks, path, encoding, refused or {}, lenient), path)


def is_live(path: PathLike) -> bool:
    """Whether its writer may be waiting for the answer to what it has written so far."""
    if os.fspath(path) != "-":
        return not Path(path).is_file()
    try:
        return not stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode)
    except (OSError, ValueError):  # standard input has been replaced by a Python object
        return True


def _split(texts: Iterator[str], path: PathLike) -> Iterator[list[str]]:
    ending, rest = "", ""
    for text in _whole_lines(texts):
        text = rest + text
        ending = ending or ("\n" if "\n" in text else "\r" if "\r" in text[:-1] else "")
        *lines, rest = text.split(ending or "\n")
        if "\r" in text or "\ufeff" in text or ending == "\r":
            lines = [_trimmed(line) for line in lines]
        if ending == "\r" and any("\n" in line for line in [*lines, _trimmed(rest)]):
            raise InputError(f"{display_name(path)} ends some lines with CR and others with LF")
        yield lines
    if rest.strip("\ufeff\x1a"):  # DOS tools end a file with Ctrl-Z
        yield [_trimmed(rest.rstrip("\x1a"))]


def _whole_lines(texts: Iterator[str]) -> Iterator[str]:
    """Join pieces until one has a line end, so that a huge line is not copied for each."""
    pending = []
    for text in texts:
        pending.append(text)
        if "\n" in text or "\r" in text:
            yield "".join(pending)
            pending.clear()
    yield "".join(pending)


def _trimmed(line: str) -> str:
    """Files that were joined with `cat` have byte-order marks at the start of later lines too."""
    return line.lstrip("\ufeff").strip("\r\n")


def _decoded(
    chunks: Iterator[bytes],
    path: PathLike,
    encoding: str | None,
    refused: Mapping[bytes, str],
    lenient: bool,
) -> Iterator[str]:
    head = next(chunks, b"")
    for magic, what in {**_NOT_TEXT, **refused}.items():
        if head.startswith(magic):
            raise InputError(f"{display_name(path)} is {what}")
    codec = _codec(head, encoding)
    lenient = lenient and _fits(head, codec)
    decoder, line = codecs.getincrementaldecoder(codec)(__name__ if lenient else "strict"), 1
    for chunk in chain([head], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(codec, "replace")
            raise line_error(
                path,
                line + (before.count("\n") or before.count("\r")),
                f"byte 0x{error.object[error.start]:02x} is not valid {codec.upper()}; name the "
                "file's encoding with --encoding (such as cp1252, cp1251 or shift_jis)",
            ) from None
        except UnicodeError:  # an escape sequence of ISO 2022 that never ends
            raise InputError(f"{display_name(path)} is not valid {codec.upper()}") from None
        if "\0" in text and not lenient:
            raise line_error(
                path,
                line + text.count("\n", 0, text.index("\0")),
                "a NUL character; this is not text, or it needs --encoding (such as utf-16-le)",
            )
        line += text.count("\n")
        yield text


def _fits(head: bytes, codec: str) -> bool:
    """Whether any undecodable lines are strays: just one, or fewer than the lines beyond ASCII."""
    with suppress(UnicodeError):
        lines = codecs.getincrementaldecoder(codec)(__name__).decode(head).split("\n")
        damaged = sum(UNREADABLE in x for x in lines)
        return damaged <= 1 or damaged < sum(not (x.isascii() or UNREADABLE in x) for x in lines)
    return False


def _codec(head: bytes, encoding: str | None) -> str:
    try:
        "".encode(encoding or "utf-8")
        named = codecs.lookup(encoding).name if encoding else None
        if named in _ESCAPES:
            raise LookupError
    except (LookupError, ValueError):
        raise InputError(f"--encoding: {encoding!r} is not a known text encoding") from None
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    if named not in (None, "utf-16", "utf-32"):
        return str(named)
    # With no mark, wide encodings show in the zero bytes of their spaces and line ends.
    sample = head[:4096]
    if b"\0" in sample:
        for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            with suppress(UnicodeDecodeError):
                text = codecs.getincrementaldecoder(codec)().decode(sample)
                if "\0" not in text and 2 * sum(map(text.count, " \t\n")) > sample.count(b" ") + 1:
                    return codec
    return f"{named}-le" if named else "utf-8"


def _chunks(file: Any, path: PathLike) -> Iterator[bytes]:
    try:
        head = _head(file)
        if unpack := next((unpack for magic, unpack in _COMPRESSED if magic.match(head)), None):
            file = unpack(io.BufferedReader(_Rejoined(head, file)))
            head = file.read(_CHUNK)
        read = file.read if unpack else file.read1
        yield head
        yield from iter(lambda: read(_CHUNK), b"")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{display_name(path)} is damaged or cut short: {error}") from None


def _head(file: Any) -> bytes:
    """Enough to tell the compression and the encoding, without waiting for a second line."""
    head = bytearray()
    while len(head) < _CHUNK and (more := file.read1(_CHUNK - len(head))):
        head += more
        if b"\n" in more:
            break
    return bytes(head)


class _Rejoined(io.RawIOBase):
    """A stream with the bytes that were read from it put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _open_input(path: PathLike, stack: ExitStack) -> IO[bytes]:
    name = os.fspath(path)

    def original() -> IO[bytes]:
        try:
            return sys.stdin.buffer if name == "-" else stack.enter_context(Path(name).open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None

    if not is_stream(name):
        return original()
    if STREAM_COPIES in os.environ:
        copy = Path(os.environ[STREAM_COPIES], name.encode().hex()[-200:])
        if not copy.exists() and os.environ.get("LOCAL_RANK", "0") == "0":
            with replacing(copy) as partial, partial.open("wb") as file:
                shutil.copyfileobj(original(), file)
        if copy.exists():
            return stack.enter_context(copy.open("rb"))
    is_launched = os.environ.get("LOCAL_RANK", "").isdecimal() and "MASTER_PORT" in os.environ
    if is_launched and os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError(f"several processes cannot all read {display_name(name)}; use a file")
    return original()
