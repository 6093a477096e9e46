"""Reading a table from a file, whose format is told by its content and not by its name.

No file is held whole in memory, and its rows are counted before any is parsed.
"""

import gzip
import io
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Columns, Request
from ohsurvey._readers.tables.delimited import read_delimited
from ohsurvey._readers.tables.layout import HEADER_WITHIN
from ohsurvey._readers.tables.structured import ecsv_tables, fits_tables, votables
from ohsurvey._settings.encoding import BLOCK_BYTES, Text, too_large, unreadable

_NOT_TABLES = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
}
_TEXT_ROW = re.compile(r"\n[^#\n\d]*\d")


def read_columns(
    path: Path,
    what: str,
    limit: int,
    known: Callable[[str], float],
    encoding: str | None,
    **more: Any,
) -> Columns:
    """Read a text, ECSV, FITS or VOTable file of at most ``limit`` bytes, gzipped or not.

    The other arguments are those of `Request`.
    """
    request = Request(what, known, encoding, **more)
    try:
        with _opened(path, limit, what) as file:
            return _read(file, path, request)
    except OSError as error:
        raise unreadable(path, error, what) from None
    except MemoryError:
        raise InputError(f"{path}: this {what} does not fit in memory. Split it.") from None


@contextmanager
def _opened(path: Path, limit: int, what: str) -> Iterator[IO[bytes]]:
    """The file, or a temporary copy if it is gzipped or a pipe."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if path.stat().st_size > limit:
            raise too_large(path, limit, what)
        if not path.is_file():
            file = _copy(file, limit, too_large(path, limit, what), stack)
        if file.read(2) == b"\x1f\x8b":
            file.seek(0)
            refusal = InputError(f"{path}: unpacks to over the limit of {limit // 2**20} MB.")
            try:
                file = _copy(gzip.GzipFile(fileobj=file), limit, refusal, stack)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(f"{path}: damaged gzip file ({error}). Copy it again.") from None
        file.seek(0)
        yield file


def _copy(source: Any, limit: int, refusal: InputError, stack: ExitStack) -> IO[bytes]:
    block = source.read(BLOCK_BYTES)
    if len(block) < min(BLOCK_BYTES, limit):
        return io.BytesIO(block)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
    with copy.open("wb") as file:
        while block:
            if file.tell() + len(block) > limit:
                raise refusal
            file.write(block)
            block = source.read(BLOCK_BYTES)
    return stack.enter_context(copy.open("rb"))


def _read(file: IO[bytes], path: Path, request: Request) -> Columns:
    magic = file.read(9)
    large = file.seek(0, io.SEEK_END) > BLOCK_BYTES
    file.seek(0)
    for start, kind in _NOT_TABLES.items():
        if magic.startswith(start):
            raise InputError(
                f"{path}: this is {kind}. Save the {request.what} as CSV, FITS or VOTable."
            )
    if magic == b"SIMPLE  =":
        return _best(lambda: fits_tables(file, str(path), request), path, "FITS", request)
    text = Text(file, path, request.encoding)
    head = next(filter(None, map(str.lstrip, text.blocks())), "")[:10_000]
    if not head:
        raise InputError(f"{path}: the file is empty.")
    is_xml = head.startswith("<") and "<VOTABLE" in head.upper()
    if large:
        _count_rows(text, is_xml, path, request)
    if is_xml:
        columns = _best(lambda: votables(text, large, str(path), request), path, "VOTable", request)
    elif head.startswith("# %ECSV"):
        columns = _best(lambda: ecsv_tables(text, str(path), request), path, "ECSV", request)
    else:
        columns = read_delimited(text.lines(), str(path), request)
    return replace(columns, guessed_encoding=text.guessed)


def _count_rows(text: Text, is_xml: bool, path: Path, request: Request) -> None:
    """Refuse a file that has clearly too many rows, far sooner than parsing it would."""
    count = -HEADER_WITHIN
    for block in text.blocks():
        count += block.count("<TR>") if is_xml else len(_TEXT_ROW.findall(block))
        request.check_rows(count, path)


def _best(read: Callable[[], list[Columns]], path: Path, kind: str, request: Request) -> Columns:
    """The table of a file that has most of the wanted columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # real files break rules that do not matter
            tables = read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy's parsers raise many kinds
        cause = str(error).strip().split("\n")[0][:200]
        raise InputError(f"{path}: not a readable {kind} table ({cause}). Is it whole?") from None
    if not tables:
        raise InputError(f"{path}: this {kind} file holds no table. Is it the right file?")
    scores = [max(table.profile, sum(map(request.known, table.by_name))) for table in tables]
    best = scores.index(max(scores))
    rivals = sum(score >= min(2, scores[best]) for score in scores) - 1
    if not rivals:
        return tables[best]
    note = (
        f"{path}: of its {len(tables)} tables only number {best + 1} is read, though {rivals} more "
        "could be. Save each to a file of its own."
    )
    return replace(tables[best], notes=(*tables[best].notes, note))
