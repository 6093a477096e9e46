"""The maps of a catalogue. Memory holds two images at most, however many sightlines there are."""

import pickle
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.fields import FieldRows, fields_of
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._report.maps.images import (
    Layer,
    map_header,
    older_maps,
    parsed,
    refuse_others,
    write_image,
)
from ohsurvey._report.maps.layers import Values, fitted_layers, integral_layers
from ohsurvey._report.overview import Overview
from ohsurvey._report.plots.longitude_velocity import Components, plot_longitude_velocity
from ohsurvey._report.plots.style import save
from ohsurvey._report.tables.integrals import check_range
from ohsurvey._sightline import Array
from ohsurvey._survey.state.folder import disk_errors

LARGEST_SPARSE_SIDE = 2048  # pixels; a few sources on a larger grid would be invisible, and huge
SPARSE = 0.01
NOT_FITTED = "not fitted (see status.fits), or is blank in this line"
NOT_MEASURED = "not fitted, or has too few usable channels in the range"


@dataclass
class Written:
    """The files of one sky grid, and what the user should know of them."""

    folder: Path
    binning: int
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def write_maps(
    catalogue: Catalogue,
    folder: Path,
    binning: int | None = None,
    velocity: Sequence[float] | None = None,
) -> list[Written]:
    """Write the maps of the components, or those of the data in a range of velocity (km/s).

    Fields on unlike grids each get a folder of their own.
    """
    grids: dict[str, list[FieldRows]] = {}
    fields = fields_of(catalogue)
    for own in fields:
        if own.metadata.sky_header.strip():
            grids.setdefault(own.metadata.sky_header, []).append(own)
    if not grids:
        raise InputError(
            f"{catalogue.label} was fitted from spectrum tables, so it has no sky grid. "
            "Maps need a catalogue made from cubes by `ohsurvey run`."
            + " For a table of its integrals, use `ohsurvey export --table integrals`."
            * bool(velocity)
        )
    if binning is not None and binning < 1:
        raise InputError("--bin must be 1 or more.")
    if velocity is not None:
        check_range(catalogue, *velocity)
    written: list[Written] = []
    for group in grids.values():
        place = folder if len(grids) == 1 else _own_folder(folder, group, written)
        with disk_errors(place):
            place.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=place) as scratch:
                written.append(_Grid(group, place, binning, scratch).write(catalogue, velocity))
    if not any(own.files for own in written):
        raise InputError(
            f"No sightline of {catalogue.label} has enough usable channels in that range."
        )
    if tables := [own.name for own in fields if not own.metadata.sky_header.strip()]:
        written[-1].notes.append(f"Fitted from tables, and so in no map: {', '.join(tables)}.")
    return written


def _own_folder(folder: Path, group: list[FieldRows], taken: list[Written]) -> Path:
    name = (
        re.sub(r"[^\w+.-]+", "_", "+".join(own.name for own in group))[:100].strip(".-") or "field"
    )
    while name.casefold() in {own.folder.name.casefold() for own in taken}:
        name += "_"
    return folder / name


class _Grid:
    """The maps of the fields on one grid. Their values wait in a file until each is drawn."""

    def __init__(
        self, fields: list[FieldRows], folder: Path, binning: int | None, scratch: IO[bytes]
    ) -> None:
        self.fields, self.metadata, self.scratch = fields, fields[0].metadata, scratch
        original = parsed(self.metadata.sky_header)
        size = np.array([original["NAXIS1"], original["NAXIS2"]])
        if binning is None:
            sparse = sum(len(own.rows) for own in fields) < SPARSE * size.prod()
            binning = ceil(size.max() / LARGEST_SPARSE_SIDE) if sparse else 1
        self.written, self.step = Written(folder, binning), min(own.step for own in fields)
        self.first = np.full(2, (binning - 1) / 2)
        if binning == self.step:  # each pixel is centred on its one sightline
            region = self.metadata.settings.get("sightlines", {}).get("region", {})
            self.first = np.array([(region.get(axis) or [0])[0] % binning for axis in "xy"])
        self.nx, self.ny = (
            (-(-(size - (self.first if binning == self.step else 0)) // binning))
            .astype(int)
            .tolist()
        )
        self.beams: set[tuple[float, ...]] = set()
        self.hidden = 0  # sightlines whose pixel shows another

    def write(self, catalogue: Catalogue, velocity: Sequence[float] | None) -> Written:
        written, components = self.written, Components()
        best = np.full(self.nx * self.ny, -np.inf, np.float32)
        chunks = (Overview.of(catalogue, rows) for own in self.fields for rows in own.slices())
        pixels = []  # where in the file each chunk's pixels are
        for overview in chunks:
            if velocity is None:
                values, merit = fitted_layers(catalogue, overview)
                components.add(overview)
            else:
                values, merit = integral_layers(catalogue, overview, *velocity)
            pixels.append(self._keep(overview, values, merit, best))
        del best
        beam = self.beams.pop() if len(self.beams) == 1 else ()
        header = map_header(
            self.metadata.sky_header, self.metadata, self.first.tolist(), written.binning, beam
        )
        header["CREATOR"] = f"ohsurvey {catalogue.metadata.software_version}"
        header["PARTIAL"] = any(own.metadata.partial for own in self.fields)
        if velocity is not None:
            header.update(
                VMIN=(velocity[0], "[km/s] of the integral"), VMAX=(velocity[1], "[km/s]")
            )
        layers = dict.fromkeys(layer for _, starts in pixels for layer in starts)
        written.files = [written.folder / f"{layer.name}.fits" for layer in layers]
        refuse_others(written.files)
        for layer, path in zip(layers, written.files, strict=True):
            image = np.full((self.ny, self.nx), np.nan, ">f4")
            for start, starts in pixels:
                image.flat[self._load(start)] = (
                    self._load(starts[layer]) if layer in starts else np.nan
                )
            write_image(path, image, header, layer, NOT_MEASURED if velocity else NOT_FITTED)
            del image
        if velocity is None:
            written.files.append(written.folder / "longitude_velocity.png")
            save(plot_longitude_velocity(components), written.files[-1])
        written.notes += self._notes()
        return written

    def _keep(
        self, overview: Overview, values: Values, merit: Array, best: NDArray[Any]
    ) -> tuple[int, dict[Layer, int]]:
        """Store the sightlines that are the best so far in their pixels."""
        own, merit = overview.sightlines, np.nan_to_num(merit).clip(max=1e30).astype(np.float32)
        x, y = (
            np.floor((own[a] - first) / self.written.binning + 0.5)
            for a, first in zip("xy", self.first, strict=True)
        )
        rows = np.flatnonzero((x >= 0) & (x < self.nx) & (y >= 0) & (y < self.ny))
        rows = rows[np.argsort(-merit[rows], kind="stable")]
        pixels, first = np.unique((y[rows] * self.nx + x[rows]).astype(np.int64), return_index=True)
        self.hidden += len(rows) - int(np.isneginf(best[pixels]).sum())
        better = merit[rows[first]] > best[pixels]
        rows, pixels = rows[first][better], pixels[better]
        best[pixels] = merit[rows]
        beams = np.array([own["beam_major"], own["beam_minor"], np.nan_to_num(own["beam_pa"])]).T
        if len(self.beams) < 2:
            self.beams |= set(map(tuple, np.unique(beams[beams[:, 0] > 0], axis=0)[:2].tolist()))
        starts = {layer: self._store(own[rows].astype(np.float32)) for layer, own in values.items()}
        return self._store(pixels), starts

    def _store(self, array: NDArray[Any]) -> int:
        start = self.scratch.tell()
        pickle.dump(array, self.scratch)
        return start

    def _load(self, start: int) -> NDArray[Any]:
        self.scratch.seek(start)
        return pickle.load(self.scratch)

    def _notes(self) -> Iterator[str]:
        binning, step = self.written.binning, self.step
        if binning < step:
            yield (
                f"The run took one pixel in {step} along each axis, so "
                f"{1 - (binning / step) ** 2:.0%} "
                f"of each map is NaN. --bin {step} gives maps without the gaps."
            )
        elif binning > step:
            yield f"Each pixel joins {binning} x {binning} of the cube's; --bin 1 keeps them apart."
        if self.hidden and binning <= step:
            yield (
                f"A pixel shows only one sightline, which hides {self.hidden:,} more."
                + " To see a field whole, map its own catalogue." * (len(self.fields) > 1)
            )
        if older := older_maps(self.written.folder, self.written.files):
            names = ", ".join(path.name for path in older)
            yield f"Left from an earlier catalogue or range: {names}"
