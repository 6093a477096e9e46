"""The file that `link` writes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ohsurvey._atomic import replacing
from ohsurvey._catalogue.columns import conformed, row_dtype
from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import DESCRIPTIONS
from ohsurvey._catalogue.records import encode
from ohsurvey._catalogue.writer import Sink, astropy_header
from ohsurvey._errors import InputError
from ohsurvey._structures.schema import FORMAT_VERSION, SIGNATURE, TABLES, StructureFlag, flag_names

ROWS_IN_CHUNK = 512
ROWS_AT_ONCE = 8192
# For each structure, the first row and the number of rows that it has in the two long tables.
INDEX = np.dtype([("members", "<i8", (2,)), ("spectra", "<i8", (2,))])


@dataclass(frozen=True)
class LinkedField:
    """What `link` learnt of one field.

    Attributes
    ----------
    beam
        Major and minor FWHM in arcsec, and position angle in degrees.
    noise_width
        Of the correlation of the noise across the sky, in beams.
    expected_false
        The number of structures that noise is estimated to have given.
    """

    name: str
    sky_header: str
    step: int
    beam: Sequence[float]
    noise_width: float
    expected_false: float


class StructuresWriter:
    """Takes each structure's rows in turn. Use `writing_structures`."""

    def __init__(self, file: h5py.File, sink: Sink, fields: Sequence[LinkedField]) -> None:
        self._file, self._sink = file, sink
        widths = {"field": max(len(encode(field.name)) for field in fields)}
        widths["flag_names"] = len(flag_names(~StructureFlag(0)))
        dtypes = {name: row_dtype(columns, widths) for name, columns in TABLES.items()}
        options = {"compression": "gzip", "compression_opts": 1, "fletcher32": True}
        self._tables = {
            name: file.create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(ROWS_IN_CHUNK,), **options
            )
            for name, dtype in (dtypes | {"store/index": INDEX}).items()
        }
        for name, columns in TABLES.items():
            file[name + DESCRIPTIONS] = astropy_header(columns)

    def add(self, row: Mapping[str, Any], **long: Iterator[Mapping[str, Any]]) -> None:
        """Add a structure, with its `members` and `spectra` in pieces."""
        number, index = len(self._tables["structures"]), np.zeros(1, INDEX)
        for name, pieces in long.items():
            first = len(self._tables[name])
            for piece in pieces:
                self._put(name, len(piece["velocity"]), {**piece, "structure": number})
            index[name] = first, len(self._tables[name]) - first
        self._put("structures", 1, {**row, "structure": number, "field": encode(row["field"])})
        self._append("store/index", index)

    def _put(self, table: str, size: int, values: Mapping[str, Any]) -> None:
        rows = np.empty(size, self._tables[table].dtype)
        for column in TABLES[table]:
            rows[column.name] = values.get(column.name, column.blank)
        self._append(table, rows)

    def _append(self, table: str, rows: NDArray[Any]) -> None:
        dataset = self._tables[table]
        dataset.resize((len(dataset) + len(rows),))
        dataset[len(dataset) - len(rows) :] = rows
        self._sink.check()


@contextmanager
def writing_structures(
    path: Path, metadata: Metadata, origin: Mapping[str, Any], fields: Sequence[LinkedField]
) -> Iterator[StructuresWriter]:
    """The file appears only when the block ends without an error. A full disk raises OSError."""
    with (
        replacing(path) as temporary,
        Sink(temporary, "w+") as sink,
        sink.checked(),
        h5py.File(sink, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs.update(metadata.as_attributes(), format=SIGNATURE, format_version=FORMAT_VERSION)
        file.attrs["origin"] = json.dumps(origin)
        file.attrs["linked_fields"] = json.dumps([asdict(field) for field in fields])
        file.attrs["expected_false"] = sum(field.expected_false for field in fields)
        yield StructuresWriter(file, sink, fields)


def is_structures(path: Path) -> bool:
    """Whether this is a file that `link` wrote."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return str(file.attrs.get("format")) == SIGNATURE
    except (OSError, RuntimeError):
        return False


class Structures:
    """A file of structures. No file stays open between calls.

    ``metadata`` is that of the catalogue that was linked, and ``origin`` has its `path`, its number
    of `sightlines` and the options of `link`.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        with self._open() as file:
            attrs = file.attrs
            if str(attrs.get("format")) != SIGNATURE:
                raise InputError(f"{path} holds no structures. Give the file that `link` wrote.")
            if attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} is from a later ohsurvey. Install a newer one.")
            self.metadata = Metadata.from_attributes(attrs)
            self.origin: dict[str, Any] = json.loads(attrs["origin"])
            fields = (LinkedField(**own) for own in json.loads(attrs["linked_fields"]))
            self.fields = {field.name: field for field in fields}
            self.expected_false = float(attrs["expected_false"])
            self._length = len(file["structures"])

    def __len__(self) -> int:
        return self._length

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(
                f"{self.path} cannot be read as structures: {error}. Check the path, or link again."
            ) from None

    def chunks(self, table: str, structure: int | None = None) -> Iterator[NDArray[Any]]:
        """A table, or one structure's rows of it, in at least one piece. Text is UTF-8 bytes."""
        if table not in TABLES:
            raise InputError(f"{self.path} has no table {table!r}. Choose: {', '.join(TABLES)}.")
        if structure is not None and not 0 <= structure < len(self):
            known = f"They run from 0 to {len(self) - 1}." if len(self) else "It has none."
            raise InputError(f"{self.path} has no structure {structure}. {known}")
        with self._open() as file:
            first, size = 0, len(file[table])
            if structure is not None:
                first, size = (
                    (structure, 1)
                    if table == "structures"
                    else file["store/index"][structure][table]
                )
            for start in range(first, first + max(size, 1), ROWS_AT_ONCE):
                yield conformed(
                    file[table][start : min(start + ROWS_AT_ONCE, first + size)], TABLES[table]
                )

    def array(self, table: str, structure: int | None = None) -> NDArray[Any]:
        """`chunks`, joined."""
        return np.concatenate(list(self.chunks(table, structure)))
