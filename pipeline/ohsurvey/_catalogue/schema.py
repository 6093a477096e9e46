"""The catalogue's tables, and each column's type, unit, meaning and UCD.

To add a column, list it here and give its name a value in `records.py`; a field of the same name
in the result's dataclass is stored and read back without more ado. To add a table, list it here,
with `sightline` first. Older files then read as the defaults, unless `migrations.py` knows better.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ohsurvey._catalogue.columns import (
    TAU_UCD,
    TEXT,
    VELOCITY_UCD,
    Column,
    per_line,
    row_dtype,
    with_interval,
)
from ohsurvey._errors import InputError
from ohsurvey._sightline import MAIN_LINES

FORMAT_VERSION = 2
BASELINE_TERMS = 8
NOT_RECORDED = -1  # in `channel_sets`, the size of a noise that format 1 did not keep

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

INTEGRALS = (
    *per_line("int_tau_LINE", "Integrated optical depth at LINE MHz", TAU_UCD, "km / s"),
    *per_line("int_tb_LINE", "Integrated brightness at LINE MHz", "spect.line.intensity", "K km/s"),
)
LIMITS = tuple(
    Column(f"{c.name}_limit", "<f8", f"3 sigma limit on {c.name}", f"{c.ucd};stat.max", c.unit)
    for c in INTEGRALS
)
COLUMNS_PER_TEX = per_line(
    "n_oh_per_tex_LINE",
    "N(OH)/Tex from the LINE MHz line",
    "phys.columnDensity;arith.ratio",
    "1 / (K cm2)",
    MAIN_LINES,
)

# What a feature may have an estimate of.
FEATURE_QUANTITIES = (
    Column("velocity", "<f8", "Mean radio velocity, weighted by strength", VELOCITY_UCD, "km / s"),
    Column("fwhm", "<f8", "FWHM of a Gaussian of equal dispersion", "spect.line.width", "km / s"),
    *INTEGRALS,
    *per_line(
        "ratio_LINE_1665",
        "Ratio of the integrals at LINE and 1665 MHz",
        "spect.line.intensity;arith.ratio",
        lines=(1667,),
    ),
    *per_line(
        "ratio_LINE_1667",
        "Ratio of the integrals at LINE and 1667 MHz",
        "spect.line.intensity;arith.ratio",
        lines=(1612, 1720),
    ),
    Column(
        "sum_rule_residual",
        "<f8",
        "Integral of tau_1612 + tau_1720 - tau_1665/5 - tau_1667/9",
        "stat.fit.residual",
        "km / s",
    ),
    *COLUMNS_PER_TEX,
    Column("log_n_oh", "<f8", "log10 of N(OH) in cm-2, from on-off data", "phys.columnDensity"),
)

_FLUX_UCD, _BEAM_UCD = "phot.flux.density", "phys.angSize;instr.beam"
_SIGHTLINE = Column("sightline", "<i8", "Key of the sightline, the same in every table", "meta.id")
_SEGMENT = Column("segment", "<i4", "Number of the segment in its sightline, from 0", "meta.id")
_FEATURE = Column("feature", "<i4", "Number of the feature in its sightline", "meta.id", default=-1)
_COUNT = Column("n_components", "<i4", "Number of components", "meta.number")
_LINE = Column("line", "<i4", "1612, 1665, 1667 or 1720", "meta.id;spect.line")
_KIND = Column("kind", "S10", "tau, absorption (1 - exp(-tau)), texp (K) or tb (K)", "meta.code")
_RANGE = (
    Column("v_min", "<f8", "Lowest velocity", f"{VELOCITY_UCD};stat.min", "km / s"),
    Column("v_max", "<f8", "Highest velocity", f"{VELOCITY_UCD};stat.max", "km / s"),
)
_FLAGS = Column("flags", "<i4", "Sum of the bits of the flags raised", "meta.code.qual")
_SNR = Column("snr", "<f8", "Signal-to-noise ratio over all channels and spectra", "stat.snr")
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
        Column("status", TEXT, "ok, incomplete, failed, or why not fitted", "meta.code.status"),
        Column("n_components", "<i4", "Number of components; 0 if not fitted", "meta.number"),
        Column("model", "S13", "optical_depth, on_off or brightness", "meta.code.class"),
        *per_line("rms_tau_LINE", "Noise in one channel of tau at LINE MHz", "stat.stdev"),
        *per_line("rms_tb_LINE", "Noise in one channel of tb or texp, LINE MHz", "stat.stdev", "K"),
        Column("reason", TEXT, "What went wrong, if the status is not ok", "meta.note"),
        _FLAGS,
        Column("n_features", "<i4", "Number of features", "meta.number"),
        *per_line("continuum_LINE", "Continuum at LINE MHz, in continuum_unit", _FLUX_UCD),
        Column("continuum_unit", TEXT, "Unit of the continuum: the cube's own", "meta.unit"),
        Column("beam_major", "<f8", "FWHM of the beam's major axis", _BEAM_UCD, "arcsec"),
        Column("beam_minor", "<f8", "FWHM of the beam's minor axis", _BEAM_UCD, "arcsec"),
        Column("beam_pa", "<f8", "Position angle of the beam", "pos.posAng;instr.beam", "deg"),
        Column("field", TEXT, "Its field, where several were combined", "meta.id;obs.field"),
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
        *with_interval(*QUANTITIES),
        _SNR,
        Column("delta_chi2", "<f8", "Rise in chi2 when refitted without it", "stat.fit.chi2"),
        _FLAGS,
        _FEATURE,
    ),
    "features": (
        _SIGHTLINE,
        _FEATURE,
        *_RANGE,
        _COUNT,
        *with_interval(*FEATURE_QUANTITIES),
        *LIMITS,
        Column("p_flip", "<f8", "Probability of a satellite-line flip", "stat.probability"),
        Column("flip", "S9", "1612_blue or 1720_blue: which is inverted at lower v", "meta.code"),
        _SNR,
        _FLAGS,
    ),
    "masers": (
        _SIGHTLINE,
        _LINE,
        _KIND,
        Column("velocity", "<f8", "Radio velocity of the peak", VELOCITY_UCD, "km / s"),
        Column("velocity_err", "<f8", "Standard error of velocity", "stat.error", "km / s"),
        *_RANGE,
        Column("peak", "<f8", "Brightest channel above the baseline, in unit", _FLUX_UCD),
        Column("peak_err", "<f8", "Standard error of peak", "stat.error"),
        Column("integrated", "<f8", "Integral from v_min to v_max, in unit x km/s", "phot.flux"),
        Column("integrated_err", "<f8", "Standard error of integrated", "stat.error"),
        Column("unit", TEXT, "The cube's own; else K, or continuum for a share of it", "meta.unit"),
        Column("masked", "?", "Whether it was masked, rather than fitted", "meta.code"),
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
        Column(
            "ripple_amplitude",
            "<f8",
            "Of a standing wave, cos(2 pi (v - crest) / period), in the baseline; 0 if none",
            "stat.fit.param",
            default=0.0,
        ),
        Column("ripple_period", "<f8", "Its period", "stat.fit.param", "km/s", default=0.0),
        Column(
            "ripple_crest",
            "<f8",
            "The velocity of one of its crests",
            "stat.fit.param",
            "km/s",
            default=0.0,
        ),
        Column("unit", TEXT, "Unit of the cube that it came from", "meta.unit"),
        Column("continuum", "<f8", "Continuum at the line, in unit", _FLUX_UCD),
        Column("per_kelvin", "<f8", "One kelvin of tb or texp, in unit", "arith.factor"),
        Column(
            "velocity_offset",
            "<f8",
            "Velocity at which the clouds appear here, less their own",
            "spect.dopplerVeloc.radio;arith.diff",
            "km / s",
            default=0.0,
        ),
    ),
    "masks": (
        _SIGHTLINE,
        _LINE,
        _KIND,
        Column(
            "reason",
            "S16",
            "spike, interference, maser, image (of a main line) or user",
            "meta.code",
        ),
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
LAYOUTS: dict[str, tuple[Column, ...]] = {
    "draw_sets": (
        _SIGHTLINE,
        Column("present", "<u4", "Bit i says that QUANTITIES[i] has draws"),
        Column("size", "<i8", "Number of values in all"),
    ),
    # The values come first, and then these three. Each is empty if it is absent, and has one value
    # if it is constant. A spectrum that was dropped has only the last.
    "channel_sets": (
        _SIGHTLINE,
        Column("grid", "<u8", "Which velocities it has"),
        Column("rms", "<i8", "Number of values of the rms that was given"),
        Column("tbg", "<i8", "Number of values of the background temperature"),
        Column("noise", "<i8", "Number of values of the noise's factor", default=NOT_RECORDED),
        Column("shift", "<f8", "Shift that takes its grid to LSRK, km/s", default=0.0),
        Column("ratio", "<u8", "Which grid lists its uneven channels, then their noise; or 0"),
        Column("dropped", "<f8", "A check on the values if they were not kept, or NaN"),
        Column("size", "<i8", "Number of values in all"),
    ),
}
POOLS = {"draws": "draw_sets", "channels": "channel_sets"}  # flat float32, and their layouts
GRIDS = np.dtype([("grid", "<u8"), ("size", "<i8")])  # cuts up `velocities`, flat float64


def stored_columns(table: str) -> tuple[Column, ...]:
    """The columns of a table or a layout, as parts hold them."""
    return LAYOUTS[table] if table in LAYOUTS else TABLES[table]


def table_dtype(table: str, widths: dict[str, int] | None = None) -> np.dtype[Any]:
    """The type of a table's rows, given the widths in bytes of its columns of free text."""
    return row_dtype(stored_columns(table), widths)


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
