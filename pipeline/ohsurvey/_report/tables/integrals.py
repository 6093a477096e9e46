"""The `integrals` table: every sightline's data, summed over one range of velocity."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column, conformed, per_line
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record
from ohsurvey._catalogue.schema import FLAG_NAMES, INTEGRALS, LIMITS, TABLES
from ohsurvey._errors import InputError
from ohsurvey._flags import Flag, flag_names
from ohsurvey._inference.summaries.integrals import LIMIT_SIGMA, integrals
from ohsurvey._report.tables.text import own_flags

_KNOWN = {column.name: column for table in ("segments", "sightlines") for column in TABLES[table]}
INTEGRAL_COLUMNS = (
    *(_KNOWN[name] for name in ("sightline", "status", "v_min", "v_max")),
    *(
        column
        for value, limit in zip(INTEGRALS, LIMITS, strict=True)
        for column in (
            value,
            Column(f"{value.name}_err", "<f8", f"Error of {value.name}", "stat.error", value.unit),
            limit,
        )
    ),
    *per_line("coverage_LINE", "Share of the range with usable data at LINE MHz", "arith.ratio"),
    replace(_KNOWN["n_features"], description="Number of features that reach into the range"),
    _KNOWN["flags"],
    FLAG_NAMES,
)


def check_range(catalogue: Catalogue, lo: float, hi: float) -> None:
    """Refuse a range (km/s) that is empty, or that no spectrum of the catalogue reaches."""
    if not (np.isfinite([lo, hi]).all() and lo < hi):
        raise InputError(
            f"The range {lo:g} to {hi:g} km/s is empty. Give the lower velocity first."
        )
    first, last = np.inf, -np.inf
    for spectra in catalogue.chunks("spectra", ["v_min", "v_max"]):
        if ((spectra["v_min"] < hi) & (spectra["v_max"] > lo)).any():
            return
        first = np.fmin.reduce(spectra["v_min"], initial=first)
        last = np.fmax.reduce(spectra["v_max"], initial=last)
    if first < last:
        raise InputError(
            f"The range {lo:g} to {hi:g} km/s is outside the band of every spectrum in "
            f"{catalogue.label}. They run from {first:.1f} to {last:.1f} km/s."
        )


def integral_rows(
    catalogue: Catalogue, lo: float, hi: float, sightlines: slice
) -> dict[str, NDArray[Any]]:
    """The INTEGRAL_COLUMNS of these consecutive rows of `sightlines`, over a range in km/s."""
    known = catalogue.array("sightlines", ["sightline", "status", "model"], sightlines)
    table = conformed(known, INTEGRAL_COLUMNS)
    rows = {column.name: table[column.name] for column in INTEGRAL_COLUMNS}
    rows["v_min"][:], rows["v_max"][:] = lo, hi
    fitted = np.flatnonzero(known["model"] != b"")
    records = catalogue.records(fitted + sightlines.indices(len(catalogue))[0])
    for row, record in zip(fitted.tolist(), records, strict=True):
        spectra = record.channels(catalogue.settings_of(record.key))
        for name, (value, error, coverage, _) in integrals(spectra, lo, hi).items():
            rows[name][row], rows[f"{name}_err"][row] = value, error
            share = rows[f"coverage_{name[-4:]}"]
            share[row] = np.fmin(share[row], coverage)
        rows["n_features"][row], rows["flags"][row] = _found_within(record, lo, hi)
    for column in INTEGRALS:
        rows[f"{column.name}_limit"] = LIMIT_SIGMA * rows[f"{column.name}_err"]
    rows["flag_names"] = np.array([flag_names(flags) for flags in rows["flags"].tolist()], "S")
    return rows


def _found_within(record: Record, lo: float, hi: float) -> tuple[int, int]:
    """How many features reach into a range, and the flags of whatever does."""
    assert record.fit is not None
    features = [f for f in record.fit.features if f.v_min < hi and f.v_max > lo]
    flags = 0
    for feature in features:
        flags |= feature.flags
    if any(maser.v_min < hi and maser.v_max > lo for maser in record.fit.masers):
        flags |= Flag.MASER
    for segment in record.fit.segments:
        if segment.v_min < hi and segment.v_max > lo:
            flags |= own_flags(segment)
    return len(features), int(flags)
