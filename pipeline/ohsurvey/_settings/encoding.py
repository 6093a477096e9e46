"""Turning the bytes of a text file into text, however it was saved."""

import codecs
import re
from pathlib import Path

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


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The whole of a file of at most ``limit`` bytes. ``what`` names its kind in errors."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1) if path.stat().st_size <= limit else None
    except OSError as error:
        raise unreadable(path, error, what) from None
    if data is None or len(data) > limit:
        raise InputError(
            f"{path}: over the limit of {limit // 2**20} MB for a {what}. Is it the right file?"
        )
    return data


def unreadable(path: Path, error: OSError, what: str) -> InputError:
    """The error for a file that cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file. Check the path of the {what}.")
    return InputError(f"{path}: cannot read the {what}: {error.strerror or error}.")


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, with Unix line ends, and the name of its code page if that had to be guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen, guessed = marked or encoding or _wide_encoding(data) or "utf-8", None
    try:
        text = data.decode(chosen)
    except UnicodeError:
        if encoding and not marked:
            raise InputError(f"{path}: not {encoding} text. Correct `encoding`.") from None
        guessed = _code_page(data) if chosen == "utf-8" else chosen
        text = data.decode(guessed, errors="replace")
    return re.sub("\r+\n|\r", "\n", _INVISIBLE.sub("", text)), guessed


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
