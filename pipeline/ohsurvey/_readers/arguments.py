"""What `ohsurvey.fit` is given, as one sightline: files, a table, arrays or Amoeba's dictionary."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ohsurvey._errors import InputError
from ohsurvey._readers.amoeba import amoeba_columns, is_amoeba
from ohsurvey._readers.tables.batch import read_table, read_tables
from ohsurvey._readers.tables.spectra import Reading
from ohsurvey._settings.inputs import TableSettings

_UNITS = {"ra": "deg", "dec": "deg", "glon": "deg", "glat": "deg", "beam": "arcsec"}
_KEYWORDS = (*_UNITS, "continuum", "continuum_unit", "line", "quantity")


def with_table_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """Settings, with the keywords that describe the sightline moved into ``table``."""
    own = {key: given[key] for key in _KEYWORDS if given.get(key) is not None}
    settings = {key: value for key, value in given.items() if key not in _KEYWORDS}
    try:
        for key in own.keys() & _UNITS.keys():
            own[key] = _plain(own[key], _UNITS[key])
        levels = own.get("continuum")
        first = next(iter(levels.values()), None) if isinstance(levels, Mapping) else levels
        if (unit := getattr(first, "unit", None)) is not None:
            own |= {"continuum": _plain(levels, unit), "continuum_unit": str(unit)}
    except (ValueError, TypeError) as error:
        raise InputError(f"a position, beam or continuum has the wrong unit: {error}") from None
    table = settings.get("table") or {}
    if own:
        table = table.model_dump(exclude_unset=True) if isinstance(table, TableSettings) else table
        settings["table"] = {**table, **own}
    return settings


def _plain(value: Any, unit: Any) -> Any:
    """Numbers in place of astropy quantities."""
    if hasattr(value, "major"):  # a radio-beam Beam
        return [*_plain([value.major, value.minor], unit), _plain(value.pa, "deg")]
    if isinstance(value, Mapping):
        return {key: _plain(each, unit) for key, each in value.items()}
    if isinstance(value, list | tuple):  # a beam's third number is its position angle
        return [_plain(each, "deg" if n == 2 else unit) for n, each in enumerate(value)]
    return value.to_value(unit).tolist() if hasattr(value, "to_value") else value


def one_reading(spectra: Any, name: str | None, settings: TableSettings) -> Reading:
    """The sightline that is to be fitted. ``name`` names it, or chooses it from a table of many."""
    paths = [spectra] if isinstance(spectra, str | os.PathLike) else spectra
    notes: list[str] = []
    if is_amoeba(spectra):
        own, spectra, notes = amoeba_columns(spectra)
        name = name or own
    settings = settings.model_copy(update={"name": name or settings.name})
    if isinstance(paths, list | tuple) and all(isinstance(p, str | os.PathLike) for p in paths):
        joined = settings.model_copy(update={"together": settings.together or len(paths) > 1})
        readings = list(read_tables([Path(path) for path in paths], joined, skip_bad=True))
    else:
        readings = read_table(spectra, settings.name or "sightline", settings)
    if len(readings) != 1:
        names = ", ".join(reading.sightline.name for reading in readings[:8])
        raise InputError(
            f"This makes {len(readings)} sightlines ({names}). Give `name`, to choose a row of a "
            "table or to join files; or fit them all with the command `ohsurvey fit`."
        )
    if readings[0].error:
        raise InputError(readings[0].error)
    return replace(readings[0], notes=(*notes, *readings[0].notes))
