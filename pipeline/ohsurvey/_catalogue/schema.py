"""Format 1 of the catalogue: its tables, and each column's type, unit, meaning and UCD."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._sightline import LINES

FORMAT_VERSION = 1
BASELINE_TERMS = 8
TEXT = "S"  # UTF-8, as wide as the longest value


@dataclass(frozen=True)
class Column:
    """One column. Descriptions are ASCII, so that they fit in FITS headers."""

    name: str
    dtype: str
    description: str
    ucd: str
    unit: str = ""


def with_interval(column: Column) -> tuple[Column, Column, Column]:
    """A posterior median, followed by its ``_lo`` and ``_hi`` columns."""
    name, ucd, unit = column.name, column.ucd, column.unit
    return (
        column,
        Column(f"{name}_lo", "<f8", f"16th percentile of {name}", f"{ucd};stat.min", unit),
        Column(f"{name}_hi", "<f8", f"84th percentile of {name}", f"{ucd};stat.max", unit),
    )


def per_line(name: str, description: str, ucd: str, unit: str = "") -> tuple[Column, ...]:
    """One column of numbers for each line, which replaces LINE in the name and description."""
    return tuple(
        Column(name.replace("LINE", n), "<f8", description.replace("LINE", n), ucd, unit)
        for n in map(str, LINES)
    )


VELOCITY_UCD = "spect.dopplerVeloc.radio"
TAU_UCD = "phys.absorption.opticalDepth"

# What a component may have an estimate of. The order is part of the format: see `draw_sets`.
QUANTITIES = (
    Column("velocity", "<f8", "Centre, as a radio velocity", VELOCITY_UCD, "km / s"),
    Column("fwhm", "<f8", "Full width at half maximum", "spect.line.width", "km / s"),
    *per_line("tau_LINE", "Peak optical depth at LINE MHz", TAU_UCD),
    *per_line("tb_LINE", "Peak brightness at LINE MHz", "phys.temperature;spect.line", "K"),
    Column("log_n1", "<f8", "log10 of the lowest level's column in cm-2", "phys.columnDensity"),
    Column("log_n_oh", "<f8", "log10 of all four levels' column in cm-2", "phys.columnDensity"),
    *per_line("inv_tex_LINE", "1/Tex at LINE MHz", "phys.temperature;arith.ratio", "1 / K"),
    *per_line("tex_LINE", "Excitation temperature at LINE MHz", "phys.temperature", "K"),
)

_SIGHTLINE = Column("sightline", "<i8", "Key of the sightline, the same in every table", "meta.id")
_SEGMENT = Column("segment", "<i4", "Number of the segment in its sightline, from 0", "meta.id")
_COUNT = Column("n_components", "<i4", "Number of components", "meta.number")
_LINE = Column("line", "<i4", "1612, 1665, 1667 or 1720", "meta.id;spect.line")
_KIND = Column("kind", "S10", "tau, absorption (1 - exp(-tau)), texp (K) or tb (K)", "meta.code")
_RANGE = (
    Column("v_min", "<f8", "Lowest velocity", f"{VELOCITY_UCD};stat.min", "km / s"),
    Column("v_max", "<f8", "Highest velocity", f"{VELOCITY_UCD};stat.max", "km / s"),
)
_FLAGS = Column("flags", "<i4", "Sum of the bits of the flags raised", "meta.code.qual")
FLAG_NAMES = Column("flag_names", TEXT, "The flags raised, separated by commas", "meta.code.qual")

# The tables for users. In the merged catalogue, `flag_names` follows each `flags`.
TABLES: dict[str, tuple[Column, ...]] = {
    "sightlines": (
        _SIGHTLINE,
        Column("name", TEXT, "Name of the source, pixel or spectrum table", "meta.id;meta.main"),
        Column("ra", "<f8", "Right ascension (ICRS)", "pos.eq.ra;meta.main", "deg"),
        Column("dec", "<f8", "Declination (ICRS)", "pos.eq.dec;meta.main", "deg"),
        Column("glon", "<f8", "Galactic longitude", "pos.galactic.lon", "deg"),
        Column("glat", "<f8", "Galactic latitude", "pos.galactic.lat", "deg"),
        Column("x", "<f8", "Pixel along the first sky axis, from 0", "pos.cartesian.x", "pix"),
        Column("y", "<f8", "Pixel along the second sky axis, from 0", "pos.cartesian.y", "pix"),
        Column("status", TEXT, "ok, failed, or why there was nothing to fit", "meta.code.status"),
        Column("n_components", "<i4", "Number of components; 0 if not fitted", "meta.number"),
        Column("model", "S13", "optical_depth, on_off or brightness", "meta.code.class"),
        *per_line("rms_tau_LINE", "Noise in one channel of tau at LINE MHz", "stat.stdev"),
        *per_line("rms_tb_LINE", "Noise in one channel of tb or texp, LINE MHz", "stat.stdev", "K"),
        Column("reason", TEXT, "What went wrong, if the status is not ok", "meta.note"),
        _FLAGS,
    ),
    "segments": (
        _SIGHTLINE,
        _SEGMENT,
        *_RANGE,
        _COUNT,
        Column("probability", "<f8", "Posterior probability of this count", "stat.probability"),
        Column("chi2", "<f8", "Sum of (residual / rms)^2 for the medians", "stat.fit.chi2"),
        Column("n_channels", "<i4", "Channels fitted, over all spectra", "meta.number"),
        _FLAGS,
    ),
    "models": (
        _SIGHTLINE,
        _SEGMENT,
        _COUNT,
        Column("ln_evidence", "<f8", "Natural log of the evidence", "stat.likelihood"),
        Column("ln_evidence_err", "<f8", "Standard error of ln_evidence", "stat.error"),
        Column("accepted", "?", "Whether this is the segment's final model", "meta.code"),
        Column("probability", "<f8", "Probability among the counts tried", "stat.probability"),
        Column("ln_likelihood", "<f8", "At the most probable parameters", "stat.likelihood"),
        Column("ess", "<f8", "Effective number of posterior draws", "meta.number"),
        Column("method", "S16", "How the evidence was computed", "meta.code"),
    ),
    "components": (
        _SIGHTLINE,
        _SEGMENT,
        Column("component", "<i4", "Number in its sightline, by velocity, from 0", "meta.id"),
        *(column for quantity in QUANTITIES for column in with_interval(quantity)),
        Column("snr", "<f8", "Signal-to-noise ratio over all channels and spectra", "stat.snr"),
        Column("delta_chi2", "<f8", "Rise in chi2 when refitted without it", "stat.fit.chi2"),
        _FLAGS,
    ),
    "spectra": (
        _SIGHTLINE,
        _LINE,
        _KIND,
        *_RANGE,
        Column("n_channels", "<i4", "Channels, masked or not", "meta.number"),
        Column("fitted", "?", "Whether the spectrum took part in a fit", "meta.code"),
        Column("rms", "<f8", "Median noise in one channel, in the unit of its kind", "stat.stdev"),
        Column("channel_width", "<f8", "Median width of a channel", "spect.binSize", "km / s"),
        Column("correlation_length", "<f8", "Channels per independent sample", "stat.correlation"),
        Column("baseline_terms", "<i4", "Number of coefficients in the baseline", "meta.number"),
        *(
            Column(f"baseline_{n}", "<f8", f"Legendre coefficient {n}", "stat.fit.param")
            for n in range(BASELINE_TERMS)
        ),
    ),
    "masks": (
        _SIGHTLINE,
        _LINE,
        _KIND,
        Column("reason", "S16", "spike, maser, or image of the other main line", "meta.code"),
        *_RANGE,
        Column("peak", "<f8", "Most extreme value masked, in the unit of its kind", "stat.value"),
    ),
    "timings": (
        _SIGHTLINE,
        Column("cpu_seconds", "<f8", "CPU time of the fit", "time.duration", "s"),
    ),
}

# The tables that say how to cut up the arrays of draws and channels. Row i of `draw_sets` belongs
# to row i of `components`, and row i of `channel_sets` to row i of `spectra`.
LAYOUTS: dict[str, np.dtype[Any]] = {
    # Bit i of `present` says that QUANTITIES[i] has draws; `size` is the number of values in all.
    "draw_sets": np.dtype([("sightline", "<i8"), ("present", "<u4"), ("size", "<i8")]),
    # An rms or tbg has no value if it is absent, and only one if it is constant.
    "channel_sets": np.dtype(
        [("sightline", "<i8"), ("grid", "<u8"), ("rms", "<i8"), ("tbg", "<i8"), ("size", "<i8")]
    ),
}
POOLS = {"draws": "draw_sets", "channels": "channel_sets"}  # flat float32, and their layouts
GRIDS = np.dtype([("grid", "<u8"), ("size", "<i8")])  # cuts up `velocities`, flat float64


def table_dtype(table: str, widths: dict[str, int] | None = None) -> np.dtype[Any]:
    """The type of a table's rows, given the widths in bytes of its columns of free text."""
    if table in LAYOUTS:
        return LAYOUTS[table]
    width = widths or {}
    return np.dtype(
        [
            (c.name, f"S{max(1, width.get(c.name, 1))}" if c.dtype == TEXT else c.dtype)
            for c in TABLES[table]
        ]
    )


def merged_columns(table: str) -> tuple[Column, ...]:
    """A table's columns in the merged catalogue."""
    columns = TABLES[table]
    return (*columns, FLAG_NAMES) if _FLAGS in columns else columns


def check_version(path: Path, version: int) -> None:
    """Refuse a file that a later release wrote in a format unknown to this one."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and this ohsurvey reads only up to format "
            f"{FORMAT_VERSION}. Install a newer ohsurvey."
        )
