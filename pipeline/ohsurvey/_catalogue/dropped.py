"""Spectra that a run did not keep, read from its cubes again."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ohsurvey._catalogue.records import Record, value_check
from ohsurvey._errors import InputError, SpectraNotKeptError
from ohsurvey._sightline import Sightline, Spectrum

if TYPE_CHECKING:
    from ohsurvey._extraction.tiles import Survey

Settings = Mapping[str, Any]

SAME_VALUES = 1e-3  # of the scatter of `value_check`: allows for another processor's rounding
_READ = ("lines", "sightlines", "reading", "output")  # the settings that decide what is extracted
_FILES = ("cube", "continuum", "noise", "catalogue")


class CubeReader:
    """Gives the records of one catalogue their spectra back. Each field is opened once."""

    def __init__(self, path: Path, settings_of: Callable[[int], Settings]) -> None:
        self._path, self._settings_of = path, settings_of
        self._surveys: dict[str, Survey | InputError] = {}

    def restored(self, records: Sequence[Record], required: bool = True) -> list[Record]:
        """The records with all their spectra.

        If the cubes are gone or changed, `SpectraNotKeptError` is raised. When spectra are not
        ``required``, those records are left as they are instead.
        """
        result, by_field = list(records), defaultdict(list)
        for place, record in enumerate(records):
            if not record.has_spectra:
                by_field[record.field].append(place)
        for places in by_field.values():
            own = [records[place] for place in places]
            try:
                for place, record in zip(places, self._read(own), strict=True):
                    result[place] = record
            except InputError as error:
                if required:
                    raise SpectraNotKeptError(
                        f"{self._path} has no spectra of {own[0].sightline.name}, because its run "
                        'had storage.spectra = "detections", and they cannot be read from the '
                        f"cubes again. {error} Put the run's input files back as they were."
                    ) from None
        return result

    def _read(self, records: list[Record]) -> list[Record]:
        from ohsurvey._extraction.extract import extract_again  # astropy.wcs is slow to import.

        survey = self.survey(self._settings_of(records[0].key))
        again = extract_again(survey, [record.sightline for record in records])
        return [
            replace(record, sightline=_filled(record.sightline, sightline))
            for record, sightline in zip(records, again, strict=True)
        ]

    def survey(self, settings: Settings) -> "Survey":
        """The cubes that a run with these settings read."""
        from ohsurvey._extraction.field import open_field
        from ohsurvey._settings.load import RunConfig, validated

        key = json.dumps([settings.get(name) for name in _READ], default=str)
        if key not in self._surveys:
            try:
                given = {name: settings[name] for name in _READ if name in settings}
                given["noise"] = {"varying": settings.get("noise", {}).get("varying", True)}
                old = Path(given.get("output", ""))
                found = _relocated(given, old, _moved_runs(old, self._path.absolute().parent))
                self._surveys[key] = open_field(validated(RunConfig, found, self._path)).survey
            except InputError as error:
                self._surveys[key] = error
        if isinstance(survey := self._surveys[key], InputError):
            raise survey
        return survey


def _moved_runs(old: Path, folder: Path) -> list[Path]:
    """Where a run's folder may now be, if it has moved with the catalogue that lies in ``folder``.

    A catalogue from `refit` or `combine` lies outside its runs, usually above or beside them.
    """
    tails = [Path(*old.parts[start:]) for start in range(1, len(old.parts))]
    beside = [base / tail for tail in tails for base in (folder, *folder.parents[:2])]
    return [folder, *filter(Path.is_dir, beside)]


def _relocated(settings: Settings, old: Path, new: Sequence[Path]) -> dict[str, Any]:
    """The settings, with each missing file looked for as if it had moved with the run's folder."""
    result = dict(settings)
    for name, value in settings.items():
        if isinstance(value, Mapping):
            result[name] = _relocated(value, old, new)
        elif name in _FILES and isinstance(value, str) and not Path(value).exists():
            moved = (os.path.normpath(run / os.path.relpath(value, old)) for run in new)
            result[name] = next((path for path in moved if Path(path).exists()), value)
    return result


def _filled(stored: Sightline, again: Sightline) -> Sightline:
    found = {spectrum.name: spectrum for spectrum in again.spectra}
    return replace(stored, spectra=tuple(_checked(s, found.get(s.name)) for s in stored.spectra))


def _checked(stored: Spectrum, again: Spectrum | None) -> Spectrum:
    if stored.dropped is None:
        return stored
    if again is not None and len(again.value) == len(stored.value):
        scatter = np.sqrt(np.nansum(again.value**2))
        if abs(value_check(again.value) - stored.dropped) <= SAME_VALUES * scatter:
            return replace(stored, value=again.value, rms=again.rms, tbg=again.tbg, dropped=None)
    raise InputError(f"The values of {stored.line} MHz there are not those that were fitted.")
