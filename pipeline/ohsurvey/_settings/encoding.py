"""Turning the bytes of a text file into text, however it was saved."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ohsurvey._errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a\x00]")
_CODE_PAGES = ["cp1251", "gbk", "cp932", "cp949", "big5"]
BLOCK_BYTES = 2**22
LONGEST_LINE = 2**22  # characters


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The whole of a file of at most ``limit`` bytes. ``what`` names its kind in errors."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1) if path.stat().st_size <= limit else None
    except OSError as error:
        raise unreadable(path, error, what) from None
    if data is None or len(data) > limit:
        raise too_large(path, limit, what)
    return data


def too_large(path: Path, limit: int, what: str) -> InputError:
    """The error for a file of more than ``limit`` bytes."""
    return InputError(
        f"{path}: over the limit of {limit // 2**20} MB for a {what}. Is it the right file?"
    )


def unreadable(path: Path, error: OSError, what: str) -> InputError:
    """The error for a file that cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file. Check the path of the {what}.")
    return InputError(f"{path}: cannot read the {what}: {error.strerror or error}.")


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, with Unix line ends, and the name of its code page if that had to be guessed."""
    text = Text(io.BytesIO(data), path, encoding)
    return "".join(text.blocks()), text.guessed


class Text:
    """An open file as text, read a block at a time. ``guessed`` names a guessed code page."""

    def __init__(self, file: IO[bytes], path: Path, encoding: str | None = None) -> None:
        self._file, self._path = file, path
        file.seek(0)
        start = file.read(400)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self.encoding = marked or encoding or _wide_encoding(start) or "utf-8"
        self.guessed: str | None = None
        if (undecodable := self._first_fault()) is None:
            return
        if encoding and not marked:
            raise InputError(f"{path}: not {encoding} text. Correct `encoding`.")
        if self.encoding == "utf-8":
            self.encoding = _code_page(undecodable)
        self.guessed = self.encoding

    def _bytes(self) -> Iterator[bytes]:
        self._file.seek(0)
        yield from iter(lambda: self._file.read(BLOCK_BYTES), b"")
        yield b""

    def _first_fault(self) -> bytes | None:
        decoder, last = codecs.getincrementaldecoder(self.encoding)(), b""
        for block in self._bytes():
            last = block or last
            try:
                decoder.decode(block, final=not block)
            except UnicodeError:
                return last
        return None

    def blocks(self) -> Iterator[str]:
        """The text in pieces, with Unix line ends and no invisible characters."""
        decoder, returns = codecs.getincrementaldecoder(self.encoding)("replace"), ""
        for block in self._bytes():
            text = returns + decoder.decode(block, final=not block)
            if not text.isascii() or "\x00" in text or "\x1a" in text:
                text = _INVISIBLE.sub("", text)
            whole = text.rstrip("\r") if block else text  # the next block may begin with its \n
            returns = text[len(whole) :][:100]
            yield re.sub("\r{1,9}\n|\r", "\n", whole) if "\r" in whole else whole

    def lines(self) -> Iterator[str]:
        """The lines, without their ends."""
        begun = ""
        for block in self.blocks():
            *lines, begun = (begun + block).split("\n")
            yield from lines
            if len(begun) > LONGEST_LINE:
                raise InputError(
                    f"{self._path}: a line is over the limit of {LONGEST_LINE} characters. Is it "
                    "the right file?"
                )
        yield begun


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero bytes of its ASCII characters."""
    start = data[:400]
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > len(start) / 4:
            return name
    return None


def _code_page(data: bytes) -> str:
    salvaged = data.decode("utf-8", errors="replace")
    if 3 * salvaged.count("\ufffd") < len(re.findall("[^\x00-\x7f]", salvaged)):
        return "utf-8"  # with a stray byte or two
    # Western text has its accents one or two at a time; other scripts come in whole words.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data[:100_000], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
