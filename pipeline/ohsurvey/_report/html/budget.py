"""Write the fits' files, with the spectra of as many sightlines as the report's size allows."""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._report.html.bundle import Bundle
from ohsurvey._report.html.fits import numbers_of, spectra_of
from ohsurvey._report.html.listing import Listing

# A file is closed at either of these, so that it loads in a few tens of milliseconds.
SIGHTLINES_A_FILE = 200
VALUES_A_FILE = 500_000
_BYTES_A_CHANNEL = (5.0, 40.0)  # what noise alone takes, and a first guess that errs high
_SAMPLE = 100  # sightlines from which the real figure is then measured
_FILL = 0.9  # of the room that is left, in each round, since the figure is an average
_NEGLIGIBLE = 0.05  # of the budget: less room than this does not repay another round


class Spectra(IntEnum):
    """Where a sightline's spectra are."""

    NONE = 0
    DROPPED = 1  # by the run
    LEFT_OUT = 2  # by the report
    HERE = 3


class FitFiles:
    """The files of fits, and for each listed sightline its ``file`` and its ``spectra``.

    ``save`` stores a script under a name, and ``extras`` adds to the entries of some keys.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        listing: Listing,
        extras: Mapping[int, Mapping[str, Any]],
        stamp: str,
        save: Callable[[str, bytes], None],
    ) -> None:
        self._catalogue, self._listing, self._extras = catalogue, listing, extras
        self._stamp, self._save = stamp, save
        self._channels = listing.sightlines["channels"]
        self._files = 0
        self.file = np.full(len(self._channels), np.nan)
        self.spectra = np.where(self._channels > 0, Spectra.LEFT_OUT, Spectra.NONE)
        self.spectra[listing.sightlines["dropped"]] = Spectra.DROPPED

    def write(self, most_bytes: float) -> None:
        """Fill the budget in order of interest. Past it, whatever was found keeps its numbers."""
        s, queue = self._listing.sightlines, self._listing.queue()
        notable = (s["components"] > 0) | (s["masers"] > 0) | (s["flags"] != 0) | s["edited"]
        first = (notable | s["failed"])[queue]
        room = self._write_spectra(queue[first], most_bytes, _NEGLIGIBLE * most_bytes)
        self._write_spectra(queue[~first], room, _NEGLIGIBLE * most_bytes)
        for rows, script in self._scripts(np.flatnonzero(notable & np.isnan(self.file)), False):
            self._keep(rows, script)

    def _write_spectra(self, queue: NDArray[np.intp], room: float, negligible: float) -> float:
        """Write from the head of a queue, and return the room left; none if it did not all fit.

        Rows are slow to read out of order, so each round is read in the catalogue's order.
        """
        (least, cost), most = _BYTES_A_CHANNEL, _SAMPLE
        while len(queue):
            needed = np.cumsum(self._channels[queue]) * max(cost, least)
            if room <= negligible and needed[-1] > room:
                return 0.0
            fitting = np.searchsorted(needed, _FILL * room)
            chosen, queue = np.split(queue, [np.clip(fitting, 1, most)])
            spent = 0
            for rows, script in self._scripts(np.sort(chosen), True):
                if spent + len(script) > room:
                    self.spectra[rows[self.spectra[rows] == Spectra.HERE]] = Spectra.LEFT_OUT
                    return 0.0
                spent += len(script)
                self._keep(rows, script)
            room, cost, most = room - spent, spent / self._channels[chosen].sum(), len(queue)
        return room

    def _scripts(
        self, rows: NDArray[np.intp], with_spectra: bool
    ) -> Iterator[tuple[NDArray[np.intp], bytes]]:
        records = self._catalogue.records(self._listing.sightlines["row"][rows], "leave")
        bundle, entries = Bundle(), {}
        for done, (row, record) in enumerate(zip(rows.tolist(), records, strict=True), 1):
            entry = entries[record.key] = numbers_of(record) | dict(
                self._extras.get(record.key, {})
            )
            if with_spectra:
                settings = self._catalogue.settings_of(record.key)
                entry["spectra"] = spectra_of(record, settings, bundle)
                self.spectra[row] = Spectra.HERE if entry["spectra"] else Spectra.NONE
            if (
                len(entries) == SIGHTLINES_A_FILE
                or bundle.size > VALUES_A_FILE
                or done == len(rows)
            ):
                script = bundle.script(f"fits-{self._files}", self._stamp, entries)
                yield rows[done - len(entries) : done], script
                bundle, entries = Bundle(), {}

    def _keep(self, rows: NDArray[np.intp], script: bytes) -> None:
        self._save(f"fits-{self._files}", script)
        self.file[rows] = self._files
        self._files += 1
