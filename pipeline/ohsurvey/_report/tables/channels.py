"""One spectrum and its fit as a table, a row for each channel."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ohsurvey._catalogue.columns import VELOCITY_UCD, Column
from ohsurvey._catalogue.reader import as_table
from ohsurvey._catalogue.records import Record
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from astropy.table import Table

MEASURED = {
    "tau": "Optical depth",
    "absorption": "1 - exp(-tau)",
    "texp": "Expected brightness temperature",
    "tb": "Brightness temperature",
}


def channel_table(
    record: Record, settings: Mapping[str, Any], line: int, kind: str | None = None
) -> "Table":
    """The channels of a line. Of an on-off pair, the absorption is given unless ``kind`` says."""
    spectra = sorted(record.channels(settings), key=lambda own: own.spectrum.kind == "texp")
    for channels in spectra:
        spectrum = channels.spectrum
        if str(spectrum.line) == str(line) and kind in (None, spectrum.kind):
            break
    else:
        held = ", ".join(f"({c.spectrum.line}, {c.spectrum.kind!r})" for c in spectra)
        raise InputError(
            f"{record.sightline.name} has no {f'{kind} ' if kind else ''}spectrum at {line} MHz. "
            + (f"It has {held}." if held else f"It has no spectra: its status is {record.status}.")
        )
    unit = "K" if spectrum.kind in ("tb", "texp") else ""
    columns = (
        Column("velocity", "<f8", "Centre of the channel", VELOCITY_UCD, "km / s"),
        Column("data", "<f8", MEASURED[spectrum.kind], "stat.value", unit),
        Column("rms", "<f8", "Noise, as the fit used it", "stat.stdev", unit),
        Column("masked", "?", "Whether the fit left the channel out", "meta.code"),
        Column("baseline", "<f8", "Baseline", "stat.value;meta.modelled", unit),
        Column("model", "<f8", "Baseline and all components", "stat.value;meta.modelled", unit),
    )
    table = as_table([(column, np.array(getattr(channels, column.name))) for column in columns])
    table.meta.update(name=record.sightline.name, line=spectrum.line, kind=spectrum.kind)
    return table
