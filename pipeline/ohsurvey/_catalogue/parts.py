"""Parts: immutable HDF5 files of Rows, each followed by a trailer that proves it whole."""

import io
import json
import os
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ohsurvey._atomic import replacing
from ohsurvey._catalogue.migrations import upgrade
from ohsurvey._catalogue.rows import Rows, completed
from ohsurvey._catalogue.schema import FORMAT_VERSION, check_version
from ohsurvey._errors import OHSurveyError

_MAGIC = b"OHSVPART"
_TRAILER = struct.Struct("<8sQI")  # magic, length and CRC-32 of what precedes it


class DamagedPartError(OHSurveyError):
    """A part is not as it was written. Its sightlines must be fitted again."""


def write_part(path: Path, rows: Rows, attrs: Mapping[str, Any] | None = None) -> None:
    """Store rows, with any attributes that JSON can hold. A full disk raises OSError."""
    # Built in memory, because HDF5 does not recover from a failed write.
    image = io.BytesIO()
    note = np.frombuffer(json.dumps(dict(attrs or {})).encode(), dtype=np.uint8)
    # These checksums of HDF5's own guard a reader that takes only some tables.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, array in (rows | {"attrs": note}).items():
            small = len(array) > 0 and (array.dtype.names is not None or name == "attrs")
            options = {"chunks": array.shape, "fletcher32": True} if small else {}
            file.create_dataset(name, data=array, **options)
    body = image.getbuffer()
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.write(body)
        stream.write(_TRAILER.pack(_MAGIC, len(body), zlib.crc32(body)))


def read_part(
    path: Path, tables: Sequence[str] | None = None, settings: Mapping[str, Any] | None = None
) -> tuple[Rows, dict[str, Any]]:
    """A part's rows, in today's format, and its attributes.

    With ``tables``, only those are read and checked, which spares the spectra and the draws. What
    an older format lacks is then left at its default, and is otherwise computed with the run's
    ``settings``.

    Raises
    ------
    DamagedPartError
        If what was read is not what was written. A file that cannot be opened raises OSError.
    """
    with path.open("rb") as stream:
        length, checksum = _read_trailer(path, stream)
        stream.seek(0)
        source: BinaryIO = stream
        if tables is None:
            body = stream.read(length)
            if zlib.crc32(body) != checksum:
                raise DamagedPartError(f"{path} is damaged: its checksum is wrong.")
            source = io.BytesIO(body)
        try:
            with h5py.File(source, "r") as file:
                version = int(file.attrs["format_version"])
                check_version(path, version)
                attrs = json.loads(file["attrs"][()].tobytes())
                names = [n for n in file if n != "attrs" and (tables is None or n in tables)]
                rows = {name: file[name][()] for name in names}
        except (OSError, KeyError, RuntimeError) as error:
            raise DamagedPartError(f"{path} is damaged: {error}") from None
    if tables is None:
        return upgrade(rows, version, settings or {}), attrs
    return completed(rows, tables), attrs


def _read_trailer(path: Path, stream: BinaryIO) -> tuple[int, int]:
    size = stream.seek(0, os.SEEK_END) - _TRAILER.size
    if size > 0:
        stream.seek(size)
        magic, length, checksum = _TRAILER.unpack(stream.read(_TRAILER.size))
        if magic == _MAGIC and length == size:
            return length, checksum
    raise DamagedPartError(f"{path} is damaged: it is cut short, or is not a part.")
