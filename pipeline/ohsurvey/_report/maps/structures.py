"""The maps of each structure, cut out of the cubes' grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ohsurvey._report.maps.images import Layer, map_header, older_maps, refuse_others, write_image
from ohsurvey._sightline import LINES
from ohsurvey._structures.file import Structures

OUTSIDE = "outside the structure, or has no usable data"


@dataclass(frozen=True)
class Cutout:
    """The box of pixels that holds a structure. ``corner`` is the cubes' (y, x) of the first."""

    structures: Structures
    number: int
    header: fits.Header
    corner: NDArray[np.int64]
    shape: tuple[int, ...]
    step: int

    @classmethod
    def of(cls, structures: Structures, number: int) -> Self:
        (row,) = structures.array("structures", number)
        field = structures.fields[row["field"].decode()]
        places = (np.array([rows["y"], rows["x"]]) for rows in structures.chunks("members", number))
        ends = np.array([end for own in places for end in (own.min(axis=1), own.max(axis=1))])
        corner, shape = ends.min(axis=0), tuple((np.ptp(ends, axis=0) // field.step + 1).tolist())
        header = map_header(
            field.sky_header, structures.metadata, corner[::-1], field.step, field.beam
        )
        header["OBJECT"] = f"structure {number}"
        return cls(structures, number, header, corner, shape, field.step)

    def images(self, *columns: str) -> dict[str, NDArray[np.float32]]:
        """Columns of `members`, as images."""
        images = {name: np.full(self.shape, np.nan, np.float32) for name in columns}
        for rows in self.structures.chunks("members", self.number):
            at = tuple((np.array([rows["y"], rows["x"]]) - self.corner[:, None]) // self.step)
            for name, image in images.items():
                image[at] = rows[name]
        return images


def measured_lines(row: Any) -> list[str]:
    """Those of a row of `structures`, as in ``tau_1667``."""
    names = (f"{kind}_{line}" for kind in ("tau", "tb") for line in LINES)
    return [name for name in names if np.isfinite(row[f"int_{name}"])]


def _layers(row: Any) -> dict[str, Layer]:
    """By column of `members`."""
    layers = {
        "velocity": Layer("velocity", "Centre, as a radio velocity", "km/s"),
        "fwhm": Layer("fwhm", "FWHM of the line", "km/s"),
        "snr": Layer("snr", "Signal-to-noise ratio over all lines"),
    }
    for name in measured_lines(row):
        unit = "K" if name.startswith("tb") else ""
        layers[name] = Layer(f"peak_{name}", f"Peak {name}, significant or not", unit)
        layers[f"int_{name}"] = Layer(
            f"int_{name}", f"Integrated {name}, significant or not", f"{unit} km/s"
        )
        layers[f"int_{name}_hi"] = Layer(
            f"int_{name}_err", f"Standard error of int_{name}", f"{unit} km/s"
        )
    return layers


def write_structure_maps(structures: Structures, folder: Path) -> list[Path]:
    """Write ``structure_N_LAYER.fits`` for each, and return our other maps in the folder."""
    rows = structures.array("structures")
    paths = [
        {
            column: folder / f"structure_{row['structure']}_{layer.name}.fits"
            for column, layer in _layers(row).items()
        }
        for row in rows
    ]
    written = [path for own in paths for path in own.values()]
    refuse_others(written)
    for row, own in zip(rows, paths, strict=True):
        cutout, layers = Cutout.of(structures, int(row["structure"])), _layers(row)
        images = cutout.images(*layers)
        for column, layer in layers.items():
            image = (
                images[column] - images[column[:-3]] if column.endswith("_hi") else images[column]
            )
            write_image(own[column], image, cutout.header, layer, OUTSIDE)
    return [path for path in older_maps(folder, written) if path.name.startswith("structure_")]
