"""A catalogue reduced to one row a sightline, for the maps and the report."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._flags import DOUBTFUL
from ohsurvey._sightline import LINES, Array

PEAKS = [f"{kind}_{line}" for kind in ("tau", "tb") for line in (1667, 1665, 1612, 1720)]
SIGHTLINES_AT_ONCE = 16_384  # some 10 MB, however large the catalogue


@dataclass(frozen=True)
class Overview:
    """The tables' main columns, and ways to carry a component's value to its sightline.

    It covers the ``rows`` of the catalogue's `sightlines`. Pass them to `Catalogue.array` to read
    another table for the same sightlines.
    """

    sightlines: NDArray[Any]
    segments: NDArray[Any]
    components: NDArray[Any]
    rows: slice

    @classmethod
    def of(cls, catalogue: Catalogue, rows: slice | None = None) -> "Overview":
        """Read what is needed, which leaves out the spectra, the draws and the intervals."""
        rows = slice(*(rows or slice(None)).indices(len(catalogue))[:2])
        # A catalogue of format 1 would have to compute its features to count them.
        own = [c.name for c in catalogue.columns("sightlines") if c.name != "n_features"]
        segments = ["sightline", "probability", "chi2", "n_channels"]
        components = ["sightline", "snr", "flags", "velocity", "fwhm", "log_n_oh", *PEAKS]
        return cls(
            catalogue.array("sightlines", own, rows),
            catalogue.array("segments", segments, rows),
            catalogue.array("components", components, rows),
            rows,
        )

    @classmethod
    def chunks(cls, catalogue: Catalogue) -> Iterator["Overview"]:
        """The whole catalogue in at least one piece, so that memory stays flat."""
        for start in range(0, max(len(catalogue), 1), SIGHTLINES_AT_ONCE):
            yield cls.of(catalogue, slice(start, start + SIGHTLINES_AT_ONCE))

    @cached_property
    def fitted(self) -> NDArray[np.bool_]:
        """For each sightline, whether it has a whole fit."""
        return self.sightlines["status"] == b"ok"

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        """For each sightline, whether its fit failed, in whole or in some segment."""
        return np.isin(self.sightlines["status"], [b"failed", b"incomplete"])

    @cached_property
    def detected(self) -> NDArray[np.bool_]:
        """For each sightline, whether it has a component."""
        return self.sightlines["n_components"] > 0

    @cached_property
    def doubtful(self) -> NDArray[np.bool_]:
        """For each sightline, whether a flag asks for a look."""
        return (self.sightlines["flags"] & int(DOUBTFUL)) != 0

    def observed(self, kind: str) -> list[int]:
        """The lines that some sightline measured as ``tau`` or as ``tb``."""
        return [n for n in LINES if np.isfinite(self.sightlines[f"rms_{kind}_{n}"]).any()]

    def owner(self, table: NDArray[Any]) -> NDArray[np.intp]:
        """For each row of another table, its row of `sightlines`."""
        return np.searchsorted(self.sightlines["sightline"], table["sightline"])

    def total(self, values: Array) -> Array:
        """For each sightline, the sum over its components."""
        return np.bincount(self.owner(self.components), values, len(self.sightlines)).astype(float)

    def strongest(self, values: Array, strength: Array | None = None) -> Array:
        """For each sightline, the value of its strongest component (by S/N); NaN if it has none."""
        order = np.argsort(self.components["snr"] if strength is None else strength)[::-1]
        owners, first = np.unique(self.owner(self.components)[order], return_index=True)
        result = np.full(len(self.sightlines), np.nan)
        result[owners] = values[order[first]]
        return result

    def worst_segment(self, values: Array, pick: np.ufunc) -> Array:
        """For each sightline, `numpy.fmin` or `numpy.fmax` over its segments."""
        result = np.full(len(self.sightlines), np.nan)
        pick.at(result, self.owner(self.segments), values)
        return result
