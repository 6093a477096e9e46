"""Many extracted sightlines in one array, and the file that keeps them.

A block file is a line of JSON, its CRC-32, a CRC-32 for each sightline, and then the sightlines
as fixed-size records, so that a worker reads and checks only the few that it will fit.
"""

import base64
import json
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.format import descr_to_dtype
from numpy.lib.recfunctions import assign_fields_by_name
from numpy.typing import NDArray

from ohsurvey._atomic import replacing
from ohsurvey._errors import OHSurveyError
from ohsurvey._model.frames import shifted
from ohsurvey._sightline import POSITION, Array, Kind, Sightline, Spectrum

_FORMATS = ("ohsurvey spectra 1", "ohsurvey spectra 2")  # the second adds noise and continuum
EVEN = 0  # the `noise` of a spectrum that has no ratio
_CRC = np.dtype("<u4")


class DamagedBlockError(OHSurveyError):
    """A file of extracted spectra is missing, cut short or altered."""


class State(IntEnum):
    """Whether a spectrum could be measured. A sightline with none takes its highest state."""

    OK = 0
    NO_POSITION = 1
    OFF_MAP = 2
    BLANK = 3
    NO_RING = 4
    NO_CONTINUUM = 5
    TOO_DEEP = 6


_OUTCOMES = {
    State.NO_POSITION: ("no_position", "the source list gives no position"),
    State.OFF_MAP: ("off_map", "outside the cube"),
    State.BLANK: ("blank", "the cube is blank here"),
    State.NO_RING: ("no_ring", "too little of the ring lies on usable pixels"),
    State.NO_CONTINUUM: ("no_continuum", "no continuum is detected"),
    State.TOO_DEEP: ("no_continuum", "absorption is deeper than the continuum, which is wrong"),
}


@dataclass(frozen=True)
class Layer:
    """One spectrum of every sightline. ``velocity`` is radio km/s in the cube's own frame.

    ``unit`` and ``beam`` (arcsec, arcsec, degrees) are the cube's, and ``kelvin`` is the brightness
    temperature of one such unit.
    """

    line: int
    kind: Kind
    velocity: Array
    has_rms: bool = False
    unit: str = ""
    beam: tuple[float, float, float] = (np.nan, np.nan, np.nan)
    kelvin: float = np.nan

    @property
    def name(self) -> str:
        """Its field in `Block.rows`."""
        return f"{self.kind}_{self.line}"

    @property
    def dtype(self) -> np.dtype:
        """``shift`` is the sightline's own correction to LSRK, km/s.

        ``continuum`` is in the cube's unit, and ``noise`` counts `Block.ratios` from 1.
        """
        spectra = ("value", "rms") if self.has_rms else ("value",)
        arrays = [(name, "<f4", (len(self.velocity),)) for name in spectra]
        numbers = [(name, "<f4") for name in ("shift", "tbg", "continuum")]
        return np.dtype([("state", "<i4"), ("noise", "<i4"), *numbers, *arrays])


@dataclass(frozen=True, eq=False)
class Block:
    """Sightlines that share their channels. Iterating gives (key, sightline, status, reason).

    A status other than ``ok`` means that there is nothing to fit. With ``ok``, the reason names
    any line that had to be left out. ``ratios`` are the runs of the noise along the band, which
    neighbours share, each compressed to text.
    """

    layers: tuple[Layer, ...]
    rows: NDArray[np.void]
    ratios: list[str] = field(default_factory=list)

    @classmethod
    def allocate(
        cls, layers: Sequence[Layer], keys: NDArray[np.int64], names: Sequence[str] = ()
    ) -> "Block":
        """A block to be filled. Sightlines without names are called after their pixels."""
        encoded = [name.encode() for name in names]
        width = 4 * (max(map(len, encoded), default=0) // 4 + 1)  # keeps the spectra aligned
        fields: list[Any] = [("key", "<i8"), *((name, "<f8") for name in POSITION)]
        fields += [("name", f"S{width}"), *((layer.name, layer.dtype) for layer in layers)]
        # Allocated as bytes, because only plain arrays are given huge pages.
        dtype = np.dtype(fields)
        rows = np.zeros(len(keys) * dtype.itemsize, np.uint8).view(dtype)
        rows["key"] = keys
        if encoded:
            rows["name"] = encoded
        return cls(tuple(layers), rows)

    def add_ratio(self, ratio: Array | None) -> int:
        """Keep a run of the noise along the band, and return what a cell's ``noise`` calls it."""
        if ratio is None:
            return EVEN
        self.ratios.append(base64.b64encode(zlib.compress(ratio.astype("<f4").data, 1)).decode())
        return len(self.ratios)

    @property
    def keys(self) -> NDArray[np.int64]:
        """The sightlines' keys: rows of the source list, or y × width + x."""
        return self.rows["key"]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Sequence[int] | NDArray[Any]) -> "Block":
        return replace(self, rows=self.rows[which])

    def __iter__(self) -> Iterator[tuple[int, Sightline, str, str]]:
        beam = max(self.layers, key=lambda layer: (layer.line == 1667, layer.line == 1665)).beam
        for row in self.rows:
            states = {layer.line: State(row[layer.name]["state"]) for layer in self.layers}
            spectra = tuple(
                _spectrum(layer, row[layer.name], self.ratios)
                for layer in self.layers
                if states[layer.line] == State.OK
            )
            name = row["name"].decode() or f"x{row['x']:.0f}_y{row['y']:.0f}"
            ra, dec, glon, glat, x, y = (float(row[key]) for key in POSITION)
            sightline = Sightline(name, spectra, ra, dec, glon, glat, x, y, *beam)
            status = "ok" if spectra else _OUTCOMES[max(states.values())][0]
            yield int(row["key"]), sightline, status, _reason(states)


def _spectrum(layer: Layer, cell: Any, ratios: list[str]) -> Spectrum:
    axis = layer.velocity, float(cell["shift"])
    velocity = shifted(*axis)
    rms = cell["rms"].astype(float) if layer.has_rms else None
    tbg = np.full(len(velocity), float(cell["tbg"])) if layer.kind == "texp" else None
    ratio = None if cell["noise"] == EVEN else _expanded(ratios[cell["noise"] - 1])
    return Spectrum(
        layer.line,
        layer.kind,
        velocity,
        cell["value"].astype(float),
        rms,
        tbg,
        noise_ratio=ratio,
        cube_axis=axis,
        unit=layer.unit,
        continuum=float(cell["continuum"]),
        per_kelvin=np.nan if layer.kind == "absorption" else 1 / layer.kelvin,
    )


@lru_cache(maxsize=64)
def _expanded(text: str) -> Array:
    ratio = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f4").astype(float)
    ratio.flags.writeable = False
    return ratio


def _reason(states: dict[int, State]) -> str:
    faults = sorted(set(states.values()) - {State.OK})
    return "; ".join(
        f"{', '.join(str(line) for line in states if states[line] == fault)} MHz: "
        + _OUTCOMES[fault][1]
        for fault in faults
    )


def _checksums(rows: NDArray[np.void]) -> NDArray[np.uint32]:
    records = rows.view(np.uint8).reshape(len(rows), rows.itemsize)
    return np.fromiter((zlib.crc32(record.data) for record in records), _CRC, len(rows))


def write_block(path: str | Path, block: Block, label: str = "") -> None:
    """Save a block, with a ``label`` that says whose it is. It appears whole or not at all."""
    path, rows = Path(path), np.ascontiguousarray(block.rows)
    about = {"format": _FORMATS[-1], "count": len(rows), "dtype": rows.dtype.descr}
    about |= {"layers": [astuple(layer) for layer in block.layers], "ratios": block.ratios}
    about["label"] = label
    header = json.dumps(about, default=np.ndarray.tolist).encode() + b"\n"
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(header + zlib.crc32(header).to_bytes(_CRC.itemsize, "little"))
        file.write(_checksums(rows).data)
        file.write(rows.view(np.uint8).data)


def read_block(
    path: str | Path, start: int = 0, stop: int | None = None, label: str | None = None
) -> Block:
    """Read sightlines ``start:stop`` of a saved block, or raise `DamagedBlockError`."""
    try:
        with Path(path).open("rb") as file:
            empty, count = _read_header(file, label)
            dtype = empty.rows.dtype
            start, stop, _ = slice(start, stop).indices(count)
            wanted, origin = max(stop - start, 0), file.tell()
            file.seek(origin + start * _CRC.itemsize)
            expected = np.frombuffer(file.read(wanted * _CRC.itemsize), _CRC)
            file.seek(origin + count * _CRC.itemsize + start * dtype.itemsize)
            rows = np.frombuffer(file.read(wanted * dtype.itemsize), dtype)
        if len(rows) != wanted or not np.array_equal(_checksums(rows), expected):
            raise ValueError("a checksum differs")
    except (FileNotFoundError, ValueError) as error:
        raise DamagedBlockError(f"{path}: the extracted spectra are damaged ({error})") from None
    return _in_todays_layout(replace(empty, rows=rows))


def _in_todays_layout(block: Block) -> Block:
    """A block of the first format has no ``noise`` and no ``continuum``."""
    stored = block.rows.dtype
    if all(stored[layer.name] == layer.dtype for layer in block.layers):
        return block
    layers = {layer.name: layer.dtype for layer in block.layers}
    rows = np.zeros(len(block), [(n, layers.get(n, stored[n])) for n in stored.names or ()])
    assign_fields_by_name(rows, block.rows)
    for name in layers:
        rows[name]["continuum"] = np.nan
    return replace(block, rows=rows)


def block_length(path: str | Path, label: str | None = None) -> int:
    """The number of sightlines in a saved block, from its header alone."""
    try:
        with Path(path).open("rb") as file:
            return _read_header(file, label)[1]
    except (FileNotFoundError, ValueError) as error:
        raise DamagedBlockError(f"{path}: the extracted spectra are damaged ({error})") from None


def _read_header(file: BinaryIO, label: str | None) -> tuple[Block, int]:
    """The block without its rows, and their number."""
    header = file.readline()
    if not header or int.from_bytes(file.read(_CRC.itemsize), "little") != zlib.crc32(header):
        raise ValueError("the header's checksum differs")
    about = json.loads(header)
    if about["format"] not in _FORMATS:
        raise OHSurveyError(f"{file.name}: written by a newer ohsurvey. Upgrade to read it.")
    if label is not None and about.get("label", label) != label:
        raise ValueError("they belong to another run or tile")
    layers = tuple(Layer(n, kind, np.array(v), *rest) for n, kind, v, *rest in about["layers"])
    dtype, count = descr_to_dtype(about["dtype"]), about["count"]
    if os.fstat(file.fileno()).st_size != file.tell() + count * (_CRC.itemsize + dtype.itemsize):
        raise ValueError("the file has the wrong size")
    return Block(layers, np.empty(0, dtype), about.get("ratios", [])), count
