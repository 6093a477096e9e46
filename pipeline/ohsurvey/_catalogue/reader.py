"""Read a merged catalogue."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ohsurvey._catalogue.records import Record, each_draw_set, encode, unpack
from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows
from ohsurvey._catalogue.schema import GRIDS, TABLES, Column, check_version, merged_columns
from ohsurvey._errors import InputError
from ohsurvey._version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

SIGNATURE = "ohsurvey catalogue"
# For each row of `sightlines`: where its entries start in each array, and how many there are.
INDEX = np.dtype([("sightline", "<i8"), *((name, "<i8", (2,)) for name in PER_SIGHTLINE)])


@dataclass(frozen=True)
class Metadata:
    """How a catalogue was made.

    Attributes
    ----------
    settings
        Every setting, as JSON values, with those of the fit at the top level.
    inputs
        The files that were read, as JSON values.
    sky_header
        FITS header of the grid to which ``x`` and ``y`` refer; empty if there is none.
    partial
        Whether the run was merged before it had finished.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Any = ()
    sky_header: str = ""
    partial: bool = False
    software_version: str = __version__

    def as_attributes(self) -> dict[str, Any]:
        """The attributes of the file's root group."""
        return {
            "format": SIGNATURE,
            "software_version": self.software_version,
            "settings": json.dumps(dict(self.settings), default=str),
            "inputs": json.dumps(self.inputs, default=str),
            "sky_header": encode(self.sky_header or "").decode(),
            "partial": bool(self.partial),
        }


class Catalogue:
    """A catalogue on disk. No file stays open between calls.

    ``label`` is what the user calls it, if that is not its path.
    """

    def __init__(self, path: str | Path, label: Path | None = None) -> None:
        self.path = Path(path)
        self.label = label or self.path
        with self._open() as file:
            attrs = file.attrs
            if str(attrs.get("format")) != SIGNATURE:
                raise InputError(
                    f"{self.path} is not an ohsurvey catalogue. Give the file that `ohsurvey fit` "
                    "wrote, or a run's catalogue.h5."
                )
            self.format_version = int(attrs["format_version"])
            check_version(self.path, self.format_version)
            self.metadata = Metadata(
                json.loads(attrs["settings"]),
                json.loads(attrs["inputs"]),
                attrs["sky_header"],
                bool(attrs["partial"]),
                attrs["software_version"],
            )
            self._length = len(file["sightlines"])

    def __len__(self) -> int:
        return self._length

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        if not self.path.is_file():
            raise InputError(f"{self.path}: there is no such catalogue. Check the path.")
        try:
            # Locks hang on some cluster filesystems, and the file is never changed in place.
            with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(
                f"{self.path} cannot be read as a catalogue: {error}. Give the .h5 file that "
                "ohsurvey wrote; if it is damaged, merge or fit again."
            ) from None

    def array(self, table: str, columns: Sequence[str] | None = None) -> NDArray[Any]:
        """A table, or some of its columns, as a structured array whose text is UTF-8 bytes."""
        if table not in TABLES:
            raise InputError(f"A catalogue has no table {table!r}. Choose: {', '.join(TABLES)}.")
        with self._open() as file:
            return file[table][()] if columns is None else file[table].fields(list(columns))[()]

    def table(self, name: str) -> "Table":
        """A table with its units, descriptions and UCDs."""
        array = self.array(name)
        return as_table([(column, array[column.name]) for column in merged_columns(name)])

    def find(self, which: str | int) -> int:
        """The row of `sightlines` that has this name or, given an integer, this key."""
        known = self.array("sightlines", ["sightline", "name"])
        by_name = isinstance(which, str)
        wanted = encode(which) if isinstance(which, str) else which
        rows = np.flatnonzero(known["name" if by_name else "sightline"] == wanted)
        if len(rows) == 1:
            return int(rows[0])
        if len(rows) > 1:
            keys = ", ".join(map(str, known["sightline"][rows[:10]]))
            raise InputError(f"{self.label} has several sightlines {which!r}. Give a key: {keys}.")
        names = [name.decode() for name in known["name"][:20_000].tolist()]
        like = (get_close_matches(str(which), names) if by_name else []) or names[:3]
        hint = f"Its names include {', '.join(map(repr, like))}." if like else "It is empty."
        raise InputError(f"{self.label} has no sightline {which!r}. {hint}")

    def record(self, which: str | int) -> Record:
        """One sightline with its spectra and fit, by name or key."""
        return next(self.records([self.find(which)]))

    def records(self, rows: ArrayLike | None = None) -> Iterator[Record]:
        """The sightlines at these rows of `sightlines`, in ascending order; by default all."""
        chosen = np.arange(len(self)) if rows is None else np.unique(rows).astype(np.int64)
        for start in range(0, len(chosen), 256):
            yield from unpack(self._rows(chosen[start : start + 256]))

    def _rows(self, chosen: NDArray[np.int64]) -> Rows:
        with self._open() as file:
            index = _gather(file, "index", np.column_stack([chosen, np.ones_like(chosen)]))
            rows = {name: _gather(file, name, index[name]) for name in PER_SIGHTLINE}
            grids = file[location("grids")][()]
            grids = grids[np.isin(grids["grid"], rows["channel_sets"]["grid"])]
            extents = np.column_stack([grids["start"], grids["size"]])
            rows["velocities"] = _gather(file, "velocities", extents)
        return rows | {"grids": grids[["grid", "size"]].astype(GRIDS)}

    def draws(self) -> Iterator[dict[str, NDArray[np.float32]]]:
        """The posterior draws for each row of `components` in turn, by column."""
        for start in range(0, len(self), 1024):
            with self._open() as file:
                index = file[location("index")][start : start + 1024]
                layout = _gather(file, "draw_sets", index["draw_sets"])
                values = _gather(file, "draws", index["draws"])
            yield from each_draw_set(layout, values)


def as_table(columns: Sequence[tuple[Column, NDArray[Any]]]) -> "Table":
    """An astropy table of these values, described by the schema, with text decoded."""
    from astropy import table

    return table.Table(
        [
            table.Column(
                np.strings.decode(values, "utf-8") if values.dtype.kind == "S" else values,
                name=column.name,
                unit=column.unit or None,
                description=column.description,
                meta={"ucd": column.ucd},
            )
            for column, values in columns
        ],
        copy=False,
    )


def location(name: str) -> str:
    """Where an array lies in the file."""
    return name if name in TABLES else f"store/{name}"


def runs(extents: NDArray[Any]) -> list[tuple[int, int]]:
    """(start, size) pairs as (start, stop) ranges, with those that touch joined."""
    start, size = extents[extents[:, 1] > 0].T
    if len(start) == 0:
        return []
    stop = start + size
    gap = start[1:] != stop[:-1]
    first, last = np.append(True, gap), np.append(gap, True)
    return list(zip(start[first].tolist(), stop[last].tolist(), strict=True))


def _gather(file: h5py.File, name: str, extents: NDArray[Any]) -> NDArray[Any]:
    dataset = file[location(name)]
    pieces = [dataset[start:stop] for start, stop in runs(extents)]
    return np.concatenate(pieces) if pieces else np.empty(0, dataset.dtype)
