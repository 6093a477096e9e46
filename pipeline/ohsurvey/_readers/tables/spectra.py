"""Spectrum tables: one sightline a file, with its units settled."""

import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, cast

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers.tables.columns import Columns, columns_of, only_once, plain_name
from ohsurvey._readers.tables.delimited import REMARKS, NoHeaderError
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._readers.tables.padding import is_padding
from ohsurvey._settings.inputs import SPECTRUM_COLUMN, TableSettings
from ohsurvey._sightline import LINES, Array, Kind, Sightline, Spectrum

MAX_TABLE_BYTES = 64 * 2**20
MAX_CHANNELS = 200_000

_DEPTHS = ("tau", "absorption", "transmission")
_QUANTITIES = (*_DEPTHS, "texp", "tb")
_NOT_DATA = ("", "unnamed:_0", "index", "channel", *REMARKS)
_EXPECTED = (
    "Name the columns like velocity and tau_1667, or map them under [table.columns] in a "
    "--config file."
)
_COMMON_UNITS = {
    "km/s": {"km/s": 1.0, "kms-1": 1.0, "kms": 1.0, "m/s": 1e-3, "ms-1": 1e-3},
    "K": {"k": 1.0, "kelvin": 1.0},
    "": {"%": 0.01, "none": 1.0, "dimensionless": 1.0, "unitless": 1.0},
}
_DEFAULTS = TableSettings()


def read_sightline(path: str | Path, table_settings: TableSettings = _DEFAULTS) -> Sightline:
    """Read a spectrum table. The sightline is named by the file's stem."""
    path = Path(path)
    theirs = {plain_name(title)[0] for title in table_settings.columns.values()}

    def known(name: str) -> bool:
        return name in theirs or bool(SPECTRUM_COLUMN.fullmatch(_spelt_out(name)))

    try:
        columns = read_columns(
            path, "spectrum table", MAX_TABLE_BYTES, known, table_settings.encoding
        )
    except NoHeaderError as error:
        raise InputError(f"{error} {_EXPECTED}") from None
    name = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    return _Reader(columns, table_settings).sightline(name)


def sightline_from_table(
    table_or_mapping: Any, name: str, table_settings: TableSettings = _DEFAULTS
) -> Sightline:
    """Make a sightline from an astropy Table, or from a mapping of column names to arrays."""
    return _Reader(columns_of(table_or_mapping, name), table_settings).sightline(name)


def _spelt_out(name: str) -> str:
    """``tau1667`` and ``tau_1667_mhz`` mean ``tau_1667``."""
    return re.sub(r"_?(\d{4})_?(mhz)?_?", r"_\1_", name).rstrip("_")


class _Reader:
    def __init__(self, columns: Columns, settings: TableSettings) -> None:
        self.columns, self.settings = columns, settings
        self.names = self._recognise()  # ours -> the table's

    def sightline(self, name: str) -> Sightline:
        spectra = tuple(spectrum for line in LINES for spectrum in self._spectra(line))
        if not spectra:
            raise self._error(f"no spectrum among the columns {self.columns.titles()}. {_EXPECTED}")
        # An empty column stands for a line that was not observed.
        observed = tuple(s for s in spectra if np.isfinite(s.value).any())
        if not observed:
            raise self._error("no usable channel: every value is empty, NaN or masked.")
        meta = {str(key).lower(): value for key, value in self.columns.meta.items()}
        keys = ("ra", "dec", "glon", "glat")
        position = {k: float(meta[k]) for k in keys if isinstance(meta.get(k), int | float)}
        return Sightline(name, observed, **position)

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.columns.source}: {message}")

    def _recognise(self) -> dict[str, str]:
        present = self.columns.by_name
        names = {ours: plain_name(title)[0] for ours, title in self.settings.columns.items()}
        for ours, name in names.items():
            if name not in present:
                raise self._error(
                    f"no column {self.settings.columns[ours]}, which `table.columns` names. "
                    f"It has {self.columns.titles()}."
                )
        skipped = {*names.values(), *(plain_name(title)[0] for title in self.settings.ignore)}
        for name, column in present.items():
            ours = _spelt_out(name)
            if name.rstrip("*") in skipped or name.endswith("*") or ours in self.settings.columns:
                continue
            if ours in names:
                raise self._error(f"two columns hold {ours}. Remove one.")
            if SPECTRUM_COLUMN.fullmatch(ours):
                names[ours] = name
            elif not self.settings.columns and name not in _NOT_DATA:
                raise self._unknown(column.title, ours)
        for name in names.values():
            only_once(self.columns, name)
        return names

    def _unknown(self, title: str, name: str) -> InputError:
        options = ["velocity", *(f"{q}_{n}" for q in ("velocity", "tbg") for n in LINES)]
        options += [f"{q}_{n}{end}" for q in _QUANTITIES for n in LINES for end in ("", "_rms")]
        close = get_close_matches(name, options, n=1, cutoff=0.75)
        guess = f" Did you mean {close[0]}?" if close else ""
        return self._error(
            f"unknown column {title[:40]!r}.{guess} Rename it, or in a --config file map it with "
            "`table.columns` or leave it out with `table.ignore`."
        )

    def _spectra(self, line: int) -> Iterator[Spectrum]:
        found = [q for q in _QUANTITIES if f"{q}_{line}" in self.names]
        needs = {f"{q}_{line}_rms": f"{q}_{line}" for q in _QUANTITIES}
        needs |= {f"texp_{line}": f"tbg_{line}"}
        for column, needed in needs.items():
            if column in self.names and needed not in self.names:
                raise self._error(f"{column} needs a column {needed}. Add it.")
        if len(depths := [f"{q}_{line}" for q in found if q in _DEPTHS]) > 1:
            raise self._error(f"{' and '.join(depths)} say the same thing. Keep one of them.")
        for quantity in found:
            yield self._spectrum(line, quantity)

    def _spectrum(self, line: int, quantity: str) -> Spectrum:
        name, unit = f"{quantity}_{line}", "" if quantity in _DEPTHS else "K"
        axis = f"velocity_{line}" if f"velocity_{line}" in self.names else "velocity"
        if axis not in self.names:
            raise self._error(f"{name} needs a column velocity or velocity_{line}. Add one.")
        velocity, value = self._values(axis, "km/s"), self._values(name, unit)
        if velocity.ndim != 1 or value.shape != velocity.shape:
            raise self._error(f"{axis} and {name} must be plain columns of the same length.")
        rms = self._companion(f"{name}_rms", unit, value)
        tbg = self._companion(f"tbg_{line}", "K", value) if quantity == "texp" else None
        if quantity == "texp" and tbg is None and np.isfinite(value).any():
            raise self._error(f"tbg_{line} is empty. Give the background temperature in K.")
        if rms is not None and (bad := np.isfinite(value) & (rms <= 0)).any():
            raise self._error(
                f"{name}_rms is zero or negative at {self.columns.place(int(bad.argmax()))}. "
                "Give the noise, or remove the column to have it estimated."
            )
        rows = self._order(axis, velocity, value)
        value[rows[is_padding(value[rows])]] = np.nan
        if quantity in _DEPTHS and self.settings.check_levels:
            self._check_level(name, value)
        if quantity == "transmission":
            quantity, value = "absorption", 1 - value
        for companion in (rms, tbg):
            if companion is not None:
                usable = np.isfinite(companion) & ((companion > 0) | (companion is tbg))
                value[~usable] = np.nan
                companion[~usable] = np.median(companion[usable]) if usable.any() else 1.0
        rms, tbg = (None if c is None else c[rows] for c in (rms, tbg))
        return Spectrum(line, cast(Kind, quantity), velocity[rows], value[rows], rms, tbg)

    def _values(self, name: str, unit: str) -> Array:
        values = self.columns.numbers(self.names[name])
        if values.ndim == 2 and len(values) == 1:
            values = values[0]  # a FITS table that keeps each spectrum in one cell
        if values.size > MAX_CHANNELS:
            raise self._error(f"{values.size} channels, over the limit of {MAX_CHANNELS}. Cut it.")
        blank = ~np.isfinite(values) | np.isin(values, self.settings.missing)
        return np.where(blank, np.nan, values) * self._scale(name, unit)

    def _companion(self, name: str, unit: str, value: Array) -> Array | None:
        """A column of noise or background, which may give one number for all channels."""
        if name not in self.names:
            return None
        values = np.atleast_1d(self._values(name, unit))
        if np.isnan(values).all():
            return None
        if np.isnan(values[1:]).all():
            return np.full(value.shape, values[0])
        if values.shape != value.shape:
            raise self._error(f"{name} must hold one number, or one for each channel.")
        return values

    def _stated_unit(self, name: str) -> str:
        given = self.columns.by_name[self.names[name]].unit.strip("- ")
        if not given and name.startswith("velocity"):
            return self.settings.velocity_unit or ""
        if not given and name.endswith("_rms"):
            return self._stated_unit(name.removesuffix("_rms"))
        return given

    def _scale(self, name: str, unit: str) -> float:
        given = self._stated_unit(name)
        squeezed = re.sub(r"[\s.^*{}$]", "", given.lower())
        if not given or squeezed in _COMMON_UNITS[unit]:
            return _COMMON_UNITS[unit].get(squeezed, 1.0)
        from astropy import units

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return float(units.Unit(given).to(unit))
        except (ValueError, TypeError):
            raise self._error(
                f"{name} is in {given}, but must be {'in ' + unit if unit else 'a pure number'}. "
                "Convert it, or correct its unit."
            ) from None

    def _order(self, axis: str, velocity: Array, value: Array) -> Any:
        """The rows that have a velocity, from the lowest velocity to the highest."""
        if (lost := np.isnan(velocity) & np.isfinite(value)).all():
            raise self._error(f"no usable channel: {axis} is empty.")
        rows = np.argsort(velocity, kind="stable")[: np.isfinite(velocity).sum()]
        steps = np.diff(velocity[rows])
        if not np.isfinite(value).any():
            return rows
        if len(rows) < 2 or lost.sum() > len(rows):
            raise self._error(f"no usable channels: {axis} has only {len(rows)} values.")
        if (steps == 0).any():
            at = int(np.argmin(steps))
            raise self._error(
                f"{axis} is {velocity[rows[at]]:g} at both {self.columns.place(rows[at])} and "
                f"{self.columns.place(rows[at + 1])}. Give each channel once, with enough digits."
            )
        if not self._stated_unit(axis) and np.median(steps) > 20 and np.ptp(velocity[rows]) > 2000:
            raise self._error(
                f"{axis} has channels {np.median(steps):g} km/s wide. If it is in m/s, name it "
                f'"{axis} (m/s)" or set `table.velocity_unit`.'
            )
        if np.abs(velocity[rows]).max() >= SPEED_OF_LIGHT:
            raise self._error(f"{axis} exceeds the speed of light. Give radio velocities in km/s.")
        return rows

    def _check_level(self, name: str, value: Array) -> None:
        """Most channels hold no line, so their level shows what a column really is."""
        finite = value[np.isfinite(value)]
        if not len(finite):
            return
        if len(sentinels := finite[np.isin(finite, (-99, -999, -9999, -99999))]):
            raise self._error(
                f"{name} holds {sentinels[0]:g}. If that marks a blank, empty those cells or set "
                f"`table.missing = [{sentinels[0]:g}]`."
            )
        level, line = float(np.median(finite)), name[-4:]
        ends = np.median(np.r_[finite[: len(finite) // 10 + 1], finite[-len(finite) // 10 :]])
        if name.startswith("transmission"):
            wrong = abs(level - 1) > 0.5 and abs(ends - 1) > 0.5
            advice = f"not 1. If it is τ or 1 − exp(−τ), call it tau_{line} or absorption_{line}"
        else:
            wrong = abs(level - 1) < 0.3 and abs(ends - 1) < 0.3
            advice = f"not 0. If it is exp(−τ), call it transmission_{line}"
        if wrong:
            raise self._error(
                f"{name} sits near {level:.2g}, {advice}. If it is right as it is, set "
                "`table.check_levels = false`."
            )
