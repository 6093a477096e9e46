"""Parts: immutable HDF5 files of Rows, each followed by a trailer that proves it whole."""

import io
import json
import os
import struct
import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from ohsurvey._atomic import replacing
from ohsurvey._catalogue.migrations import upgrade
from ohsurvey._catalogue.rows import Rows, completed
from ohsurvey._catalogue.schema import FORMAT_VERSION, check_version
from ohsurvey._errors import OHSurveyError

COMPRESSED_CHUNK_BYTES = 2**18
_MAGIC = b"OHSVPART"
_TRAILER = struct.Struct("<8sQI")  # magic, length and CRC-32 of what precedes it


class DamagedPartError(OHSurveyError):
    """A part is not as it was written. Its sightlines must be fitted again."""


def write_part(path: Path, rows: Rows, attrs: Mapping[str, Any] | None = None) -> None:
    """Store rows, with any attributes that JSON can hold. A full disk raises OSError."""
    # Built in memory, because HDF5 does not recover from a failed write.
    image = io.BytesIO()
    note = np.frombuffer(json.dumps(dict(attrs or {})).encode(), dtype=np.uint8)
    # Once spectra are dropped, most of a part is its tables, which are largely NaN and padding.
    compress = "channel_sets" in rows and bool(np.isfinite(rows["channel_sets"]["dropped"]).any())
    # These checksums of HDF5's own guard a reader that takes only some tables.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, array in (rows | {"attrs": note}).items():
            _write_array(file, name, array, compress)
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
                attrs = json.loads(_read_array(file, "attrs").tobytes())
                names = [n for n in file if n != "attrs" and (tables is None or n in tables)]
                rows = {name: _read_array(file, name) for name in names}
        except (OSError, KeyError, RuntimeError) as error:
            raise DamagedPartError(f"{path} is damaged: {error}") from None
    if tables is None:
        return upgrade(rows, version, settings or {}), attrs
    return completed(rows, tables), attrs


def array_offsets(path: Path) -> dict[str, int]:
    """The byte at which each of a sound part's arrays begins, unless empty or compressed."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        arrays = {name: h5py.h5d.open(file.id, name.encode()) for name in file}
        return {
            name: array.get_offset() or array.get_chunk_info(0).byte_offset
            for name, array in arrays.items()
            if array.shape[0]
            and not array.get_create_plist().get_filter_by_id(h5py.h5z.FILTER_DEFLATE)
        }


def read_entries(path: Path, name: str, start: int, size: int) -> NDArray[Any]:
    """Some entries of one of a part's arrays, whether or not it is compressed."""
    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                return _read_array(file, name, (start, size))
        except (OSError, KeyError, RuntimeError) as error:
            raise DamagedPartError(f"{path} is damaged: {error}") from None


# h5py translates a table's type, column by column, whenever it is used. For a part that costs more
# than all the rest, so these functions remember the translations and use h5py's low-level API.


@lru_cache(maxsize=256)
def _stored_type(dtype: np.dtype[Any]) -> h5py.h5t.TypeID:
    return h5py.h5t.py_create(dtype, logical=True)


@lru_cache(maxsize=256)
def _numpy_type(encoded: bytes) -> np.dtype[Any]:
    return h5py.h5t.decode(encoded).dtype


def _write_array(file: h5py.File, name: str, array: NDArray[Any], compress: bool) -> None:
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_obj_track_times(False)
    if len(array) > 0 and (array.dtype.names is not None or name == "attrs"):
        # In small chunks if compressed, so that a merge can read a stretch without the rest.
        most = max(COMPRESSED_CHUNK_BYTES // array.itemsize, 1) if compress else len(array)
        options.set_chunk((min(len(array), most),))
        if compress:
            options.set_shuffle()
            options.set_deflate(1)
        options.set_fletcher32()
    stored, space = _stored_type(array.dtype), h5py.h5s.create_simple(array.shape)
    dataset = h5py.h5d.create(file.id, name.encode(), stored, space, dcpl=options)
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(array), stored)


def _read_array(file: h5py.File, name: str, extent: tuple[int, int] | None = None) -> NDArray[Any]:
    dataset = h5py.h5d.open(file.id, name.encode())
    stored = dataset.get_type()
    array = np.empty(dataset.shape if extent is None else extent[1], _numpy_type(stored.encode()))
    memory = space = h5py.h5s.ALL
    if extent is not None:
        memory, space = h5py.h5s.create_simple(array.shape), dataset.get_space()
        space.select_hyperslab((extent[0],), array.shape)
    dataset.read(memory, space, array, stored)
    return array


def _read_trailer(path: Path, stream: BinaryIO) -> tuple[int, int]:
    size = stream.seek(0, os.SEEK_END) - _TRAILER.size
    if size > 0:
        stream.seek(size)
        magic, length, checksum = _TRAILER.unpack(stream.read(_TRAILER.size))
        if magic == _MAGIC and length == size:
            return length, checksum
    raise DamagedPartError(f"{path} is damaged: it is cut short, or is not a part.")
