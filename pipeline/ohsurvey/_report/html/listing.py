"""What the report lists of a catalogue, gathered piece by piece, and in what order of interest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import INTEGRALS
from ohsurvey._flags import Flag
from ohsurvey._report.html.fits import maser_texts
from ohsurvey._report.overview import DOUBTFUL, Overview

Columns = dict[str, NDArray[Any]]

MOST_ROWS = 200_000  # a browser slows beyond this
MOST_MASERS = 20_000
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)  # multiples of it scatter consecutive keys evenly
_PLACES = {"glon": 4, "glat": 4, "velocity": 2, "snr": 1, "chi2": 2, "probability": 2}


class Listing:
    """The `MOST_ROWS` sightlines of most interest, in the catalogue's order, and their contents.

    ``edits`` holds the rows of the catalogue's `edits` table, by sightline.
    """

    def __init__(self, edits: dict[int, list[dict[str, Any]]]) -> None:
        self._edited = list(edits)
        self._checked = [key for key, own in edits.items() if any(e["checked"] for e in own)]
        self.sightlines: Columns = {}
        self.components: Columns = {}
        self.masers: Columns = {}

    def add(
        self, catalogue: Catalogue, overview: Overview, features: NDArray[Any], masers: NDArray[Any]
    ) -> None:
        """Take in the next piece of the catalogue."""
        new = self._sightline_columns(catalogue, overview, features, masers)
        self.sightlines = _best(_joined(self.sightlines, new), "interest", MOST_ROWS)
        found = {name: overview.components[name] for name in ("sightline", "velocity", "snr")}
        self.components = self._of_listed(_joined(self.components, found))
        peaks = {name: masers[name] for name in masers.dtype.names or ()}
        with np.errstate(all="ignore"):
            peaks["snr"] = masers["peak"] / masers["peak_err"]
        self.masers = _best(self._of_listed(_joined(self.masers, peaks)), "snr", MOST_MASERS)

    def _sightline_columns(
        self, catalogue: Catalogue, overview: Overview, features: NDArray[Any], masers: NDArray[Any]
    ) -> Columns:
        sightlines, segments = overview.sightlines, overview.segments
        keys, has_fit = sightlines["sightline"], sightlines["model"] != b""
        spectra = catalogue.array("spectra", ["sightline", "n_channels"], overview.rows)
        dropped = np.isin(keys, catalogue.dropped_keys(overview.rows))

        def total(table: NDArray[Any], values: NDArray[Any] | None = None) -> NDArray[Any]:
            return np.bincount(overview.owner(table), values, len(keys))

        chi2 = segments["chi2"] / np.maximum(segments["n_channels"], 1)
        columns = {
            "key": keys.copy(),
            "row": np.arange(overview.rows.start, overview.rows.stop),
            **{name: sightlines[name].copy() for name in ("name", "glon", "glat", "flags")},
            **{axis: sightlines[axis].astype(np.float32) for axis in "xy"},
            **{name: _shared_texts(sightlines[name]) for name in ("status", "reason", "field")},
            "features": np.where(has_fit, total(features), np.nan),
            "components": np.where(has_fit, sightlines["n_components"], np.nan),
            "masers": total(masers),
            "channels": np.where(dropped, 0, total(spectra, spectra["n_channels"])),
            "dropped": dropped,
            "velocity": overview.strongest(overview.components["velocity"]),
            "snr": overview.strongest(overview.components["snr"]),
            "chi2": overview.worst_segment(chi2, np.fmax),
            "probability": overview.worst_segment(segments["probability"], np.fmin),
            "checked": np.isin(keys, self._checked).astype(np.int8),
            "edited": np.isin(keys, self._edited),
            "failed": overview.failed,
        }
        for name in (column.name for column in INTEGRALS):
            # A sum that lacks one feature would mislead, so NaN is left to blank it.
            summed = total(features, features[name]).astype(np.float32)
            columns[name] = np.where(columns["features"] > 0, summed, np.float32("nan"))
        found = overview.detected | (columns["masers"] > 0)
        kinds = [columns["edited"], found, overview.doubtful | overview.failed, has_fit]
        scatter = (keys.astype(np.uint64) * _FIBONACCI) / 2.0**64
        within = np.where(overview.detected, 1 - 1 / (1 + np.nan_to_num(columns["snr"])), scatter)
        return columns | {"interest": np.select(kinds, [8, 6, 4, 2], 0) + within}

    def _of_listed(self, columns: Columns) -> Columns:
        return _taken(columns, np.isin(columns["sightline"], self.sightlines["key"]))

    def queue(self) -> NDArray[np.intp]:
        """The rows that have spectra, from the most interesting to the least.

        The edited come first. Then the most doubtful and the strongest detections take turns.
        """
        s = self.sightlines
        doubts = s["flags"] & int(DOUBTFUL)
        weight = np.bitwise_count(doubts) + 2 * ((doubts & int(Flag.POOR_FIT)) > 0)
        ordered = np.argsort(-s["interest"], kind="stable")
        ordered = ordered[s["channels"][ordered] > 0]
        doubtful = ordered[(doubts[ordered] > 0) & ~s["failed"][ordered]]
        turns = [
            (ordered[s["failed"][ordered]], 5),  # failures tend to be alike, so fewer will do
            (doubtful[np.argsort(-weight[doubtful].astype(int), kind="stable")], 1),
            (ordered[(s["components"][ordered] > 0) | (s["masers"][ordered] > 0)], 1),
        ]
        place = np.full(len(s["key"]), np.inf)
        for rows, stride in turns:
            place[rows] = np.minimum(place[rows], stride * np.arange(len(rows)))
        place[s["edited"]] = -1
        return ordered[np.argsort(place[ordered], kind="stable")]

    @property
    def integral(self) -> str:
        """The integral that most sightlines have; a main line's if there is a choice."""
        names = [f"int_{kind}_{n}" for kind in ("tau", "tb") for n in (1667, 1665, 1612, 1720)]
        return max(names, key=lambda name: np.isfinite(self.sightlines[name]).sum())

    def sightlines_document(self, fields: list[str]) -> Columns:
        """The columns of the page's list."""
        s = self.sightlines
        plain = ("key", "name", "status", "reason", "flags", "masers", "checked")
        numbers = {name: number for number, name in enumerate(fields)}
        return {
            **{name: s[name] for name in (*plain, "features", "components")},
            **{name: s[name].round(places) for name, places in _PLACES.items()},
            "integral": s[self.integral].astype(float).round(8),
            "field": np.array([numbers.get(name, -1) for name in s["field"]]),
        }

    def clouds_document(self) -> Columns:
        """The components, for the map of longitude and velocity."""
        numbers = {name: self.components[name].round(2) for name in ("velocity", "snr")}
        return numbers | {"row": self.rows_of(self.components["sightline"])}

    def masers_document(self) -> dict[str, Any]:
        """The columns of the page's list of masers."""
        masers = self.masers
        numbers = ("line", "velocity", "v_min", "v_max", "peak", "integrated", "snr")
        rows = zip(*(column.tolist() for column in masers.values()), strict=True)
        texts = [maser_texts(decoded(dict(zip(masers, row, strict=True)))) for row in rows]
        rows_listed = self.rows_of(masers["sightline"])
        return {name: masers[name] for name in numbers} | {"row": rows_listed, "texts": texts}

    def rows_of(self, keys: NDArray[Any]) -> NDArray[np.intp]:
        """Where the list has these sightlines."""
        return np.searchsorted(self.sightlines["key"], keys)


def decoded(row: dict[str, Any]) -> dict[str, Any]:
    """A row of a stored table, with its text as strings."""
    return {name: x.decode() if isinstance(x, bytes) else x for name, x in row.items()}


def _shared_texts(texts: NDArray[np.bytes_]) -> NDArray[np.object_]:
    """Strings that repeat, each held once: one long reason would otherwise widen every row."""
    known: dict[bytes, str] = {}
    return np.array([known.setdefault(text, text.decode()) for text in texts.tolist()], object)


def _joined(old: Columns, new: Columns) -> Columns:
    """Empties ``old`` as it goes, so that the list is never held twice."""
    return {name: np.append(old.pop(name), new[name]) for name in new} if old else new


def _taken(columns: Columns, rows: NDArray[Any]) -> Columns:
    return {name: columns.pop(name)[rows] for name in list(columns)}


def _best(columns: Columns, by: str, most: int) -> Columns:
    if len(columns[by]) <= most:
        return columns
    return _taken(columns, np.sort(np.argsort(-columns[by], kind="stable")[:most]))
