"""Write a catalogue of any size from a stream of Rows."""

import io
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from ohsurvey._atomic import replacing
from ohsurvey._catalogue.columns import TEXT, Column, conformed
from ohsurvey._catalogue.reader import DESCRIPTIONS, Metadata, location, runs
from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows, counts, each_grid
from ohsurvey._catalogue.schema import (
    FLAG_NAMES,
    FORMAT_VERSION,
    LAYOUTS,
    POOLS,
    TABLES,
    merged_columns,
    stored_columns,
    table_dtype,
)
from ohsurvey._flags import flag_names

BUFFER_BYTES = 1 << 22
CHUNK_BYTES = 1 << 18
SIGHTLINES_AT_ONCE = 2048
GRIDS_REMEMBERED = 10_000  # past this, grids are evidently not shared, and may be stored twice

# For each row of `sightlines`: where its entries start in each array, and how many there are.
INDEX = np.dtype([("sightline", "<i8"), *((name, "<i8", (2,)) for name in PER_SIGHTLINE)])
_STORED_GRIDS = np.dtype([("grid", "<u8"), ("start", "<i8"), ("size", "<i8")])


class CatalogueFile:
    """A catalogue being written, as a context manager. Its user supplies the sorted tables.

    The file appears at ``path`` only when the block ends without an error; until then
    ``metadata`` may be replaced. A full disk raises OSError. ``last_check`` is called just before
    the file appears, and may raise to prevent that.
    """

    def __init__(
        self, path: Path, metadata: Metadata, last_check: Callable[[], None] = lambda: None
    ) -> None:
        self._last_check = last_check
        self.path = Path(path)
        self.metadata = metadata
        self._grids_seen: set[int] = set()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            temporary = stack.enter_context(replacing(self.path))
            self._sink = stack.enter_context(Sink(temporary, "w+"))
            self._file = stack.enter_context(h5py.File(self._sink, "w", libver=("v110", "v110")))
            bulk = {**dict.fromkeys(POOLS, "<f4"), "velocities": "<f8", "grids": _STORED_GRIDS}
            self._bulk = {name: _Growing(self._file, name, d) for name, d in bulk.items()}
            self._begin_tables(stack)
            self._stack = stack.pop_all()
        return self

    def _begin_tables(self, stack: ExitStack) -> None:
        """For a subclass that makes the tables itself."""

    def _end_tables(self) -> None:
        """Likewise."""

    def checked(self) -> AbstractContextManager[None]:
        """A block of writes, at whose end a full disk is reported."""
        return self._sink.checked()

    def create_table(self, name: str, dtype: np.dtype[Any], chunk: int, size: int) -> h5py.Dataset:
        """Make room for a table, or for the index."""
        return create_array(self._file, location(name), dtype, chunk, size)

    def append_bulk(self, rows: Rows) -> None:
        """Add the spectra and draws of some rows, and those of their grids that are new."""
        for name in POOLS:
            self._bulk[name].append(rows[name])
        for grid, velocity in each_grid(rows):
            if grid not in self._grids_seen:
                if len(self._grids_seen) < GRIDS_REMEMBERED:
                    self._grids_seen.add(grid)
                entry = (grid, self._bulk["velocities"].size, len(velocity))
                self._bulk["grids"].append(np.array([entry], _STORED_GRIDS))
                self._bulk["velocities"].append(velocity)

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is not None:
            self._stack.__exit__(*failure)
            return
        with self._stack, self._sink.checked():
            self._end_tables()
            for name in TABLES:
                self._file[name + DESCRIPTIONS] = astropy_header(merged_columns(name))
            for array in self._bulk.values():
                array.flush()
            self._file.attrs.update(self.metadata.as_attributes(), format_version=FORMAT_VERSION)
            self._file.close()
            self._last_check()


class CatalogueWriter(CatalogueFile):
    """Takes Rows in any order, and sorts the tables by sightline, in 16 bytes of memory each."""

    def _begin_tables(self, stack: ExitStack) -> None:
        # Tables wait in nameless files until their order and the widths of their text are known.
        # The bulk, spectra and draws, goes straight to its place.
        def nameless() -> BinaryIO:
            return stack.enter_context(tempfile.TemporaryFile(dir=self.path.parent))

        self._flags_seen = {0}
        self._index = _Spool(nameless(), INDEX)
        self._spools = {
            name: _TableSpool(nameless, stored_columns(name)) for name in (*TABLES, *LAYOUTS)
        }

    def append(self, rows: Rows) -> None:
        """Add sightlines whose keys the catalogue does not yet hold."""
        with self._sink.checked():
            self._append(rows)

    def add_table(self, name: str, columns: Sequence[Column], array: NDArray[Any]) -> None:
        """Add a small table about the whole catalogue. Its text is UTF-8 bytes."""
        with self._sink.checked():
            self._file[name] = conformed(array, columns)
            self._file[name + DESCRIPTIONS] = astropy_header(columns)

    def _append(self, rows: Rows) -> None:
        index = np.zeros(len(rows["sightlines"]), INDEX)
        index["sightline"] = rows["sightlines"]["sightline"]
        for name in PER_SIGHTLINE:
            target = self._bulk[name] if name in POOLS else self._spools[name]
            index[name] = end_to_end(target.size, counts(rows, name))
            if name not in POOLS:
                target.append(rows[name])
            if "flags" in (rows[name].dtype.names or ()):
                self._flags_seen.update(rows[name]["flags"].tolist())
        self._index.append(index)
        self.append_bulk(rows)

    def _end_tables(self) -> None:
        outputs = {
            name: _Growing(self._file, name, merged_dtype(name, spool.widths, self._flags_seen))
            for name, spool in self._spools.items()
        }
        final_index = _Growing(self._file, "index", INDEX)
        for index in self._sorted_index():
            for name, output in outputs.items():
                table = self._spools[name].read(index[name], output.dtype)
                spell_flags(table)
                index[name] = end_to_end(output.size, index[name][:, 1])
                output.append(table)
            final_index.append(index)
            self._sink.check()
        for output in (*outputs.values(), final_index):
            output.flush()

    def _sorted_index(self) -> Iterator[NDArray[Any]]:
        spool = self._index
        keys = np.empty(spool.size, dtype=np.int64)
        for start in range(0, spool.size, SIGHTLINES_AT_ONCE):
            size = min(SIGHTLINES_AT_ONCE, spool.size - start)
            keys[start : start + size] = spool.read(np.array([[start, size]]))["sightline"]
        order = np.argsort(keys)
        keys.sort()
        if (twice := np.flatnonzero(keys[1:] == keys[:-1])).size:
            raise ValueError(f"sightline {keys[twice[0]]} was appended twice")
        text_bytes = sum(self._spools["sightlines"].widths.values())
        step = max(1, min(SIGHTLINES_AT_ONCE, BUFFER_BYTES // text_bytes))
        for start in range(0, len(order), step):
            chosen = order[start : start + step]
            yield spool.read(np.column_stack([chosen, np.ones_like(chosen)]))


_spelled = cache(flag_names)


def merged_dtype(table: str, widths: dict[str, int], flags: Iterable[int]) -> np.dtype[Any]:
    """A table's type, given the widths of its text and every value of `flags` in the catalogue."""
    dtype = table_dtype(table, widths)
    if "flags" not in (dtype.names or ()):
        return dtype
    width = max(1, *(len(_spelled(value)) for value in flags))
    return np.dtype([*dtype.descr, (FLAG_NAMES.name, f"S{width}")])


def spell_flags(table: NDArray[Any]) -> None:
    """Fill in the names of a table's flags, if it has any."""
    if FLAG_NAMES.name in (table.dtype.names or ()):
        values, which = np.unique(table["flags"], return_inverse=True)
        table[FLAG_NAMES.name] = np.array([*map(_spelled, values.tolist())], "S")[which]


def chunk_rows(dtype: np.dtype[Any], size: int) -> int:
    """The entries in one chunk of an array that has at least this many."""
    return max(1, min(size, CHUNK_BYTES // dtype.itemsize))


def create_array(
    file: h5py.File, name: str, dtype: np.dtype[Any], chunk: int, size: int = 0
) -> h5py.Dataset:
    """A dataset with checksums."""
    # Tables are largely NaN and padding. Noisy spectra do not repay compression.
    options = {"compression": "gzip", "compression_opts": 1} if dtype.names else {}
    return file.create_dataset(
        name, (size,), dtype, maxshape=(None,), chunks=(chunk,), fletcher32=True, **options
    )


def end_to_end(first: int, sizes: NDArray[Any]) -> NDArray[np.int64]:
    """Start and size of pieces laid end to end."""
    return np.column_stack([first + np.cumsum(sizes) - sizes, sizes])


def astropy_header(columns: Sequence[Column]) -> NDArray[np.bytes_]:
    """The YAML from which astropy takes units. JSON is YAML, and spares us importing astropy."""
    entries = [
        {"name": c.name, "description": c.description, "meta": {"ucd": c.ucd}}
        | ({"unit": c.unit} if c.unit else {})
        for c in columns
    ]
    return np.array([json.dumps({"datatype": entries})], dtype="S")


class _Spool:
    """An array in a temporary file."""

    def __init__(self, stream: BinaryIO, dtype: np.dtype[Any]) -> None:
        self.stream, self.dtype, self.size = stream, dtype, 0

    def append(self, array: NDArray[Any]) -> None:
        self.stream.write(array.astype(self.dtype, copy=False).tobytes())
        self.size += len(array)

    def read(self, extents: NDArray[Any]) -> NDArray[Any]:
        content = bytearray()
        for start, stop in runs(extents):
            self.stream.seek(start * self.dtype.itemsize)
            content += self.stream.read((stop - start) * self.dtype.itemsize)
        return np.frombuffer(content, dtype=self.dtype)


class _TableSpool:
    """A table in temporary files. Free text lies apart, since its final width is not yet known."""

    def __init__(self, nameless: Callable[[], BinaryIO], columns: Sequence[Column]) -> None:
        self.widths = {column.name: 1 for column in columns if column.dtype == TEXT}
        self.texts = {name: _Spool(nameless(), np.dtype("u1")) for name in self.widths}
        fields = [(c.name, "(2,)<i8" if c.name in self.texts else c.dtype) for c in columns]
        self.rows = _Spool(nameless(), np.dtype(fields))

    @property
    def size(self) -> int:
        return self.rows.size

    def append(self, table: NDArray[Any]) -> None:
        if self.texts:
            given, table = table, np.empty(len(table), self.rows.dtype)
            for name in table.dtype.names or ():
                table[name] = self._put(name, given[name]) if name in self.texts else given[name]
        self.rows.append(table)

    def _put(self, name: str, texts: NDArray[np.bytes_]) -> NDArray[np.int64]:
        extents = end_to_end(self.texts[name].size, np.strings.str_len(texts))
        self.texts[name].append(np.frombuffer(b"".join(texts.tolist()), dtype="u1"))
        self.widths[name] = int(extents[:, 1].max(initial=self.widths[name]))
        return extents

    def read(self, extents: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
        spooled = self.rows.read(extents)
        table = np.zeros(len(spooled), dtype)
        for name in spooled.dtype.names or ():
            table[name] = self._get(name, spooled[name]) if name in self.texts else spooled[name]
        return table

    def _get(self, name: str, extents: NDArray[Any]) -> NDArray[np.bytes_]:
        width = self.widths[name]
        padded = np.zeros((len(extents), width), "u1")
        padded[np.arange(width) < extents[:, 1:]] = self.texts[name].read(extents)
        return padded.view(f"S{width}")[:, 0]


class _Growing:
    """A dataset that is written in large pieces."""

    def __init__(self, file: h5py.File, name: str, dtype: Any) -> None:
        self.file, self.location, self.dtype = file, location(name), np.dtype(dtype)
        self.size = self.written = 0
        self.waiting = [np.empty(0, self.dtype)]

    def append(self, array: NDArray[Any]) -> None:
        if len(array):
            self.waiting.append(array)
            self.size += len(array)
        if (self.size - self.written) * self.dtype.itemsize >= BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        piece = np.concatenate(self.waiting)
        if self.location not in self.file:
            create_array(self.file, self.location, self.dtype, chunk_rows(self.dtype, len(piece)))
        dataset = self.file[self.location]
        dataset.resize((self.size,))
        dataset[self.written :] = piece
        self.written, self.waiting = self.size, [np.empty(0, self.dtype)]


class Sink(io.FileIO):
    """A file that keeps a failed write from HDF5, which would crash on closing, until `check`."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        done = 0
        try:
            while done < len(view) and self.failure is None:
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Report a failed write, rather than the bad checksum that HDF5 then reads back."""
        try:
            yield
        finally:
            self.check()
