"""Counts and histograms of a whole catalogue, gathered piece by piece."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._flags import Flag
from ohsurvey._report.overview import PEAKS, Overview
from ohsurvey._sightline import Array

MOST_REASONS = 1000  # reasons that name a pixel may all differ
_BINS_A_DECADE = 200
_BINS_A_KM_S = 20


class Histogram:
    """Counts in fine bins, which are joined once the range of the values is known."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def __len__(self) -> int:
        return self._counts.total()

    def add(self, scaled: Array) -> None:
        """Count values that are given in units of a fine bin."""
        bins, counts = np.unique(np.floor(scaled[np.isfinite(scaled)]), return_counts=True)
        self._counts.update(dict(zip(map(int, bins), counts.tolist(), strict=True)))

    def joined(self) -> tuple[Array, list[int]]:
        """The edges, in units of a fine bin, and the counts."""
        fine = np.array(list(self._counts))
        wanted = int(np.clip(2 * np.sqrt(len(self)), 8, 60))
        width = np.ptp(fine) // wanted + 1
        counts = np.bincount((fine - fine.min()) // width, list(self._counts.values()))
        return fine.min() + width * np.arange(len(counts) + 1.0), counts.astype(int).tolist()


class Totals:
    """What the report says of the catalogue as a whole, whether or not it lists every row.

    ``identity`` is a digest of the sightlines and their components. The browser keeps a
    reviewer's marks under it.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.flagged_sightlines: Counter[int] = Counter()
        self.flagged_components: Counter[int] = Counter()
        self.reasons: Counter[tuple[bytes, bytes]] = Counter()
        self.cpu_seconds = 0.0
        self.identity = hashlib.sha256()
        self._histograms: dict[str, Histogram] = defaultdict(Histogram)

    def add(
        self, catalogue: Catalogue, overview: Overview, features: NDArray[Any], masers: NDArray[Any]
    ) -> None:
        """Take in the next piece of the catalogue."""
        sightlines, segments = overview.sightlines, overview.segments
        components = overview.components
        self.counts.update(
            sightlines=len(sightlines),
            detected=int(overview.detected.sum()),
            features=len(features),
            components=len(components),
            masers=len(masers),
            doubtful=int(overview.doubtful.sum()),
            failed=int(overview.failed.sum()),
            unfitted=int((~overview.fitted & ~overview.failed).sum()),
        )
        for bit in map(int, Flag):
            self.flagged_sightlines[bit] += int(np.count_nonzero(sightlines["flags"] & bit))
            self.flagged_components[bit] += int(np.count_nonzero(components["flags"] & bit))
        self.reasons.update(sightlines[["status", "reason"]][~overview.fitted].tolist())
        self.reasons = Counter({why: self.reasons[why] for why in self._ordered()[:MOST_REASONS]})
        timings = catalogue.array("timings", ["cpu_seconds"], overview.rows)
        self.cpu_seconds += float(timings["cpu_seconds"].sum())
        for column in (sightlines["name"], components["sightline"], components["velocity"]):
            self.identity.update(column.tobytes())

        self._histograms["velocity"].add(_BINS_A_KM_S * components["velocity"])
        positive = {name: np.abs(components[name]) for name in ("fwhm", "snr", *PEAKS)}
        positive |= {f"rms_{name}": sightlines[f"rms_{name}"] for name in PEAKS}
        positive["chi2"] = segments["chi2"] / np.maximum(segments["n_channels"], 1)
        for name, values in positive.items():
            self._histograms[name].add(_BINS_A_DECADE * np.log10(values[values > 0]))

    def _ordered(self) -> list[tuple[bytes, bytes]]:
        failures = (b"failed", b"incomplete")
        return sorted(self.reasons, key=lambda why: (why[0] not in failures, -self.reasons[why]))

    def failures(self) -> list[tuple[str, str, int]]:
        """Each status and reason with its count: the failures first, and the commonest first."""
        return [(why[0].decode(), why[1].decode(), self.reasons[why]) for why in self._ordered()]

    def histograms(self) -> Iterator[dict[str, Any]]:
        """Those that have something in them, as the page draws them."""
        peak = max(PEAKS, key=lambda name: len(self._histograms[name]))
        noise = max(PEAKS, key=lambda name: len(self._histograms[f"rms_{name}"]))
        for name, title, noun in (
            ("velocity", "Velocity (km/s)", "Components"),
            ("fwhm", "FWHM (km/s)", "Components"),
            (peak, _titled(peak, "Peak |{}|"), "Components"),
            ("snr", "S/N", "Components"),
            (f"rms_{noise}", _titled(noise, "rms of {}"), "Sightlines"),
            ("chi2", "χ² per channel", "Segments"),
        ):
            if len(self._histograms[name]):
                edges, counts = self._histograms[name].joined()
                log = name != "velocity"
                edges = 10 ** (edges / _BINS_A_DECADE) if log else edges / _BINS_A_KM_S
                labels = {"title": title, "noun": noun, "log": log}
                yield labels | {"edges": edges.tolist(), "counts": counts}


def _titled(column: str, form: str) -> str:
    kind, line = column.split("_")
    symbol, unit = ("τ", "") if kind == "tau" else ("T", " (K)")
    return f"{form.format(symbol)} at {line} MHz{unit}"
