"""The `integrals` table: every sightline's data, summed over one range of velocity."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column, conformed, per_line
from ohsurvey._catalogue.reader import SIGHTLINES_AT_ONCE, Catalogue
from ohsurvey._catalogue.records import Record
from ohsurvey._catalogue.rows import Rows, select
from ohsurvey._catalogue.schema import FLAG_NAMES, INTEGRALS, LIMITS, TABLES
from ohsurvey._catalogue.unpacking import empty_stacks, unpack
from ohsurvey._errors import InputError
from ohsurvey._flags import Flag, flag_names
from ohsurvey._inference.preparation.robust import runs
from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._inference.summaries.integrals import (
    LIMIT_SIGMA,
    integral_name,
    integrate_stack,
    stacked,
)
from ohsurvey._report.tables.text import own_flags
from ohsurvey._sightline import Array

WHOLE = 0.999  # a coverage that lacks nothing but rounding
# A line that the model lacks reaches this many σ in a sum over one of these numbers of channels.
STRAY_SIGMA, STRAY_CHANNELS = 4.5, (1, 3, 9, 27)

_spelled = cache(flag_names)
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
    table = conformed(
        catalogue.array("sightlines", ["sightline", "status"], sightlines), INTEGRAL_COLUMNS
    )
    table["v_min"], table["v_max"] = lo, hi
    first = sightlines.indices(len(catalogue))[0]
    for at in range(0, len(table), SIGHTLINES_AT_ONCE):
        some = table[at : at + SIGHTLINES_AT_ONCE]
        _fill(some, catalogue, catalogue.rows(first + at + np.arange(len(some))), lo, hi)
    rows = {column.name: table[column.name] for column in INTEGRAL_COLUMNS}
    for column in INTEGRALS:
        rows[f"{column.name}_limit"] = LIMIT_SIGMA * rows[f"{column.name}_err"]
    rows["flag_names"] = np.array([*map(_spelled, rows["flags"].tolist())], "S")
    return rows


def _fill(table: NDArray[Any], catalogue: Catalogue, stored: Rows, lo: float, hi: float) -> None:
    """Put the integrals of some stored sightlines into their rows of the table."""
    cuts = [catalogue.settings_of(key).get("segments", "") for key in table["sightline"].tolist()]
    empty, others = empty_stacks(stored, np.array([not isinstance(own, str) for own in cuts]))
    for chosen, stack in empty:
        spectra = stored["spectra"][chosen][["sightline", "line", "kind"]].tolist()
        labels = [(key, line, kind.decode()) for key, line, kind in spectra]
        _put(table, labels, integrate_stack(stack, lo, hi))
    others &= stored["sightlines"]["model"] != b""
    records = catalogue.cubes.restored(list(unpack(select(stored, others))), required=True)
    labels, channels = [], []
    for row, record in zip(np.flatnonzero(others), records, strict=True):
        table["n_features"][row], table["flags"][row] = _found_within(record, lo, hi)
        fitted = [own for own in record.channels(catalogue.settings_of(record.key)) if own.adopted]
        labels += [(record.key, own.spectrum.line, own.spectrum.kind) for own in fitted]
        channels += fitted
    for places, stack in stacked(channels):
        step = stack.step[:, None]
        outside = (stack.velocity < lo - step) | (stack.velocity > hi + step)
        stray = outside & np.array([_stray_lines(channels[i]) for i in places])
        found = integrate_stack(
            stack._replace(residual=np.where(stray, np.nan, stack.residual)), lo, hi
        )
        _put(table, [labels[i] for i in places], found)


def _stray_lines(channels: Channels) -> NDArray[np.bool_]:
    """The channels of lines that the fit was not free to model, and that must not be a baseline.

    Such a line lies outside the segments that the user chose, or lost its component to an edit.
    """
    assert channels.fit is not None and channels.adopted is not None
    velocity, stray = channels.velocity, np.zeros(len(channels.velocity), bool)
    unsearched = ~channels.masked
    for segment in channels.fit.segments:
        # A ladder that was free to climb has tried a rung above the one that it accepted.
        if not (Flag.EDITED in segment.flags and segment.rungs[-1].accepted):
            unsearched &= (velocity < segment.v_min) | (velocity > segment.v_max)
    if not unsearched.any():
        return stray
    scaled = (channels.residual - np.nanmedian(channels.residual)) / channels.rms
    for width in (n for n in STRAY_CHANNELS if n < len(velocity)):
        sums = np.convolve(np.where(unsearched & ~stray, scaled, 0.0), np.ones(width), "same")
        high = np.abs(sums) > STRAY_SIGMA * np.sqrt(width * channels.adopted.correlation_length)
        for start, stop in runs(high):
            wing = (stop - start + width) // 2
            stray[max(start - wing, 0) : stop + wing] = True
    return stray


def _put(table: NDArray[Any], labels: list[tuple[int, int, str]], found: Array) -> None:
    """Enter the integrals of a stack, whose spectra have these keys, lines and kinds."""
    keys, lines, kinds = map(np.array, zip(*labels, strict=True))
    for line, kind in {label[1:] for label in labels}:
        own, name = (lines == line) & (kinds == kind), integral_name(line, kind)
        rows, (value, error, coverage, _) = (
            np.searchsorted(table["sightline"], keys[own]),
            found[:, own],
        )
        table[name][rows], table[f"{name}_err"][rows] = value, error
        table[f"coverage_{line}"][rows] = np.fmin(table[f"coverage_{line}"][rows], coverage)
        table["flags"][rows[np.isfinite(value) & (coverage < WHOLE)]] |= int(Flag.MASKED)


def _found_within(record: Record, lo: float, hi: float) -> tuple[int, int]:
    """How many features reach into a range, and the flags of whatever does."""
    assert record.fit is not None
    features = [f for f in record.fit.features if f.v_min < hi and f.v_max > lo]
    flags = 0
    for feature in features:
        flags |= feature.flags
    if any(mask.v_min < hi and mask.v_max > lo for mask in record.fit.masks):
        flags |= Flag.MASKED
    if any(maser.v_min < hi and maser.v_max > lo for maser in record.fit.masers):
        flags |= Flag.MASER
    for segment in record.fit.segments:
        flags |= segment.flags & Flag.EDITED
        if segment.v_min < hi and segment.v_max > lo:
            flags |= own_flags(segment) & ~(Flag.MASER | Flag.MASKED)  # which may lie far away
    return len(features), int(flags)
