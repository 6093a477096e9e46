"""The structures that `link` found, as the report shows them."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._report.html.bundle import Bundle
from ohsurvey._report.html.fits import with_error
from ohsurvey._report.html.listing import Listing
from ohsurvey._report.html.origins import fields_of
from ohsurvey._report.overview import PEAKS
from ohsurvey._structures.file import Structures
from ohsurvey._structures.schema import MEANINGS, flag_names

MOST_STRUCTURES = 1000  # those of highest S/N
STRUCTURES_A_FILE = 20
LONGEST_SIDE = 100  # pixels; a larger structure is drawn from every second, third or later one
_PIXEL_BITS = 24  # room for one coordinate, in a number that also holds the other and the field


def check_belongs(structures: Structures, catalogue: Catalogue) -> None:
    """Refuse structures whose pixels would lead to the wrong fits."""
    grids = {name: metadata.sky_header for name, metadata in fields_of(catalogue).items()}
    same_sky = all(grids.get(name) == own.sky_header for name, own in structures.fields.items())
    if not same_sky or structures.origin["sightlines"] != len(catalogue):
        raise InputError(
            f"{structures.path} was linked from {structures.origin['path']}, whose pixels are not "
            f"those of {catalogue.label}. Link this catalogue, and give that file."
        )


def write_structures(
    structures: Structures, listing: Listing, stamp: str, save: Callable[[str, bytes], None]
) -> dict[str, Any]:
    """Write the list and each structure's maps and spectra. Return what the page must know."""
    table = next(structures.chunks("structures"))[:MOST_STRUCTURES]
    pixels = _Pixels(listing, list(structures.fields))
    members = []
    for file, first in enumerate(range(0, len(table), STRUCTURES_A_FILE)):
        bundle, entries = Bundle(), {}
        for row in table[first : first + STRUCTURES_A_FILE]:
            number, field = int(row["structure"]), row["field"].decode()
            own = structures.array("members", number)
            rows = pixels.rows(field, own["x"], own["y"])
            members.append(rows[rows >= 0])
            entries[number] = _images(row, own, rows, structures.fields[field].step, bundle)
            entries[number]["spectra"] = _spectra(structures.array("spectra", number), bundle)
        save(f"structures-{file}", bundle.script(f"structures-{file}", stamp, entries))

    peak = max(PEAKS, key=lambda name: np.isfinite(table[f"int_{name}"]).sum())
    measured = {name: name for name in ("velocity", "fwhm", "gradient")} | {
        "integral": f"int_{peak}"
    }
    plain = ("field", "glon", "glat", "n_pixels", "size_major", "snr", "flags")
    document: dict[str, Any] = {name: table[name] for name in plain} | {"members": members}
    for name, column in measured.items():
        errors = table[f"{column}_err"].tolist()
        document[name] = table[column]
        document[f"{name}_text"] = list(map(with_error, table[column].tolist(), errors))
    save("structures", Bundle().script("structures", stamp, document))
    return {
        "count": len(structures),
        "listed": len(table),
        "expected_false": structures.expected_false,
        "a_file": STRUCTURES_A_FILE,
        "integral": f"int_{peak}",
        "flags": [
            {"bit": int(flag), "name": flag_names(flag), "meaning": meaning}
            for flag, meaning in MEANINGS.items()
        ],
    }


class _Pixels:
    """Finds the listed sightline at a pixel."""

    def __init__(self, listing: Listing, fields: list[str]) -> None:
        s = listing.sightlines
        self._fields = {name: number for number, name in enumerate(fields)}
        field = np.array([self._fields.get(name, -1) for name in s["field"]])
        codes = self._code(field, *(np.nan_to_num(s[axis], nan=-1).round() for axis in "xy"))
        self._order = np.argsort(codes)
        self._codes = codes[self._order]

    @staticmethod
    def _code(*parts: Any) -> NDArray[np.int64]:
        field, x, y = (np.asarray(part, np.int64) for part in parts)
        return field << 2 * _PIXEL_BITS | y << _PIXEL_BITS | x

    def rows(self, field: str, x: NDArray[Any], y: NDArray[Any]) -> NDArray[np.intp]:
        """The row of each pixel, or -1 where the list has none."""
        wanted = self._code(self._fields[field], x, y)
        at = np.searchsorted(self._codes, wanted).clip(max=len(self._codes) - 1)
        return np.where(self._codes[at] == wanted, self._order[at], -1)


def _images(
    structure: Any, members: NDArray[Any], rows: NDArray[np.intp], step: int, bundle: Bundle
) -> dict[str, Any]:
    """The strongest line's integral, the velocity and the listed row, on a grid of pixels."""
    significance = [abs(structure[f"int_{p}"]) / structure[f"int_{p}_err"] for p in PEAKS]
    column = f"int_{PEAKS[np.nan_to_num(significance).argmax()]}"
    left, bottom = int(members["x"].min()), int(members["y"].min())
    x, y = members["x"] - left, members["y"] - bottom
    step *= ceil((max(x.max(), y.max()) / step + 1) / LONGEST_SIDE)
    on_grid = (x % step == 0) & (y % step == 0)
    shape = (int(y.max()) // step + 1, int(x.max()) // step + 1)

    def image(values: NDArray[Any]) -> Any:
        grid = np.full(shape, np.nan)
        grid[y[on_grid] // step, x[on_grid] // step] = values[on_grid]
        return bundle.add(grid.ravel())

    # Where the continuum is faint, the noise of a few pixels would otherwise set the colours.
    error = members[f"{column}_hi"] - members[column]
    precise = members[column][error <= 2 * np.nanpercentile(error, 25)]
    return {
        "grid": {"left": left, "bottom": bottom, "step": step, "width": shape[1]},
        "column": column,
        "limits": np.percentile(precise, [0.5, 99.8]),
        "strength": image(members[column]),
        "velocity": image(members["velocity"]),
        "rows": image(rows),
    }


def _spectra(table: NDArray[Any], bundle: Bundle) -> list[dict[str, Any]]:
    curves = ("velocity", "data", "own", "model")
    return [
        {"line": int(own["line"][0]), "kind": own["kind"][0].decode()}
        | {name: bundle.add(own[name]) for name in curves}
        for own in (table[table["line"] == line] for line in np.unique(table["line"]))
    ]
