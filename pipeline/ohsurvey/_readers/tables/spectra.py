"""A spectrum table as a sightline, with its units settled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._readers.brightness import Unit
from ohsurvey._readers.tables.claims import claims_of
from ohsurvey._readers.tables.columns import Columns, columns_of
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._readers.tables.judge import Judge
from ohsurvey._readers.tables.layout import NoHeaderError
from ohsurvey._readers.tables.spectrum import properties, roles
from ohsurvey._readers.tables.spectrum.axis import Axis, Context
from ohsurvey._readers.tables.spectrum.levels import (
    check_blanks,
    check_level,
    is_padding,
    padded_rows,
    unmeasured,
)
from ohsurvey._readers.tables.spectrum.roles import DEPTHS, EXPECTED, QUANTITIES
from ohsurvey._readers.velocities import MAX_CHANNELS
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import LINES, Array, Kind, Sightline, Spectrum

MAX_TABLE_BYTES = 64 * 2**20

_DEFAULTS = TableSettings()


@dataclass(frozen=True)
class Reading:
    """A sightline as it was read.

    Attributes
    ----------
    error
        Why it has no spectra, or empty.
    notes
        Warnings about its files.
    frame, convention
        ``LSRK`` and ``radio``, or empty where the files do not say and those are only assumed.
    """

    sightline: Sightline
    error: str = ""
    notes: tuple[str, ...] = ()
    frame: str = ""
    convention: str = ""


def stem_of(path: Path) -> str:
    """The name of a file's sightline."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def spectrum_columns(path: Path, settings: TableSettings) -> Columns:
    """The columns of a spectrum table in any format."""
    try:
        return read_columns(
            path,
            "spectrum table",
            MAX_TABLE_BYTES,
            lambda name: roles.known_weight(name, settings),
            settings.encoding,
            max_rows=MAX_CHANNELS,
            rows="channels",
        )
    except NoHeaderError as error:
        raise InputError(f"{error} {EXPECTED}") from None


def read_sightline(path: str | Path, table_settings: TableSettings = _DEFAULTS) -> Sightline:
    """Read a table of one sightline, which is named by the file's stem, without its warnings."""
    columns = spectrum_columns(Path(path), table_settings)
    return reading_of(columns, stem_of(Path(path)), table_settings).sightline


def sightline_from_table(
    table_or_mapping: Any, name: str, table_settings: TableSettings = _DEFAULTS
) -> Sightline:
    """Make a sightline from an astropy Table, or from a mapping of column names to arrays."""
    return reading_of(columns_of(table_or_mapping, name), name, table_settings, "").sightline


def reading_of(
    columns: Columns,
    name: str,
    settings: TableSettings,
    stem: str | None = None,
    strict: bool = True,
) -> Reading:
    """One sightline from its columns. ``stem`` is the file's name, which may tell its line."""
    with np.errstate(all="ignore"):  # absurd numbers become infinite, and are masked or refused
        return _Reader(columns, settings, name if stem is None else stem, strict).reading(name)


class _Reader:
    def __init__(self, columns: Columns, settings: TableSettings, stem: str, strict: bool) -> None:
        self.columns, self.settings, self.stem = columns, settings, stem
        self.judge = Judge(columns.source)
        self.claims = claims_of(columns, self.judge)
        self.names = roles.recognise(columns, settings, self.judge, stem, strict)
        self.position = properties.position_of(columns, settings, self.claims, self.judge)
        self.beam = properties.beam_of(columns, settings, self.claims, self.judge)
        self.axes: dict[tuple[str, int], Axis] = {}

    def reading(self, name: str) -> Reading:
        self.lines = roles.named_lines(self.names)
        if self.lines is None:
            self.lines = self._unnamed_lines()
        self.names = roles.with_lines(self.names, self.lines)
        spectra = tuple(spectrum for line in LINES for spectrum in self._spectra(line))
        if not self.lines:
            titles = self.columns.titles()
            raise self.judge.refusal(f"no spectrum among the columns {titles}. {EXPECTED}")
        # An empty column stands for a line that was not observed.
        observed = tuple(s for s in spectra if np.isfinite(s.value).any())
        if not observed:
            raise self.judge.refusal("no usable channel: every value is empty, NaN or masked.")
        sightline = Sightline(name, observed, **self.position)
        if beam := self.beam:
            sightline = replace(
                sightline, beam_major=beam.major, beam_minor=beam.minor, beam_pa=beam.angle
            )
        axes = [axis for (_, line), axis in self.axes.items() if line in {s.line for s in observed}]
        return Reading(
            sightline,
            notes=tuple(dict.fromkeys((*self.columns.notes, *self.judge.notes))),
            frame=min(axis.frame for axis in axes),
            convention=min(axis.convention for axis in axes),
        )

    def _unnamed_lines(self) -> list[int]:
        """The line of a spectrum whose name gives none. A band of frequencies may hold several."""
        if self.settings.line:
            return [self.settings.line]
        axis, named = self._axis(0, None), roles.line_in_name(self.stem)
        stated = axis.lines()
        if named and (self.settings.together or stated == [named]):
            return [named]
        covered = axis.covered_lines()
        if len(covered) > 1 and not named:
            return covered
        if len(stated) == 1 and not named:
            if covered not in ([], stated):
                self.judge.warn(
                    f"its line is taken to be {stated[0]} MHz, from its rest frequency, though its "
                    f"band is nearer to {covered[0]} MHz. If it is not, set `table.line` (--line)."
                )
            return stated
        if not (named or covered):
            raise self.judge.refusal(
                "nothing says which line its spectrum is of. Set `table.line` (--line), or name "
                "its column like tb_1667."
            )
        lines = [named] if named else covered
        if not (named and named in covered):
            source = "the file's name" if named else "its frequencies"
            self.judge.warn(
                f"its line is taken to be {lines[0]} MHz, from {source}. If it is not, set "
                "`table.line` (--line)."
            )
        return lines

    def _axis_name(self, line: int) -> str:
        for ours in (f"velocity_{line}", f"frequency_{line}", "velocity", "frequency"):
            if ours in self.names:
                return ours
        if "crval1" in self.columns.by_name or "crval1" in map(str.lower, self.columns.meta):
            raise self.judge.refusal(
                "its axis is given only by CRVAL1, as in SDFITS. Export the spectrum against "
                "velocity or frequency, as GBTIDL's write_ascii does."
            )
        own = f" or velocity_{line}" if line else ""
        raise self.judge.refusal(f"it needs a column velocity{own}. Add one. {EXPECTED}")

    def _axis(self, line: int, value: Array | None) -> Axis:
        ours = self._axis_name(line)
        numbers = self._numbers(ours)
        if numbers.ndim != 1 or (value is not None and value.shape != numbers.shape):
            raise self.judge.refusal(f"{ours} and its spectrum must be columns of the same length.")
        if self.columns.spectral_axis is None:
            numbers[padded_rows(numbers, 0 * numbers if value is None else value)] = np.nan
        at = (self.position["ra"], self.position["dec"]) if self.position else None
        context = Context(self.columns, self.settings, self.claims, self.judge, at)
        return Axis(ours, self.names[ours], numbers, context)

    def _spectra(self, line: int) -> Iterator[Spectrum]:
        found = [q for q in QUANTITIES if f"{q}_{line}" in self.names]
        for quantity in QUANTITIES:
            if f"{quantity}_{line}_rms" in self.names and quantity not in found:
                name = f"{quantity}_{line}"
                raise self.judge.refusal(f"{name}_rms needs a column {name}. Add it.")
        if len(depths := [f"{q}_{line}" for q in found if q in DEPTHS]) > 1:
            raise self.judge.refusal(
                f"{' and '.join(depths)} say the same thing. Keep one of them."
            )
        for quantity in found:
            if spectrum := self._spectrum(line, quantity):
                yield spectrum

    def _spectrum(self, line: int, quantity: str) -> Spectrum | None:
        name = f"{quantity}_{line}"
        value = self._numbers(name)
        if not np.isfinite(value).any():
            return None
        axis = self.axes[quantity, line] = self._axis(line, value)
        if not np.isfinite(axis.given).any():
            raise self.judge.refusal(f"no usable channel: {axis.ours} is empty.")
        sharing = [n for n in self.lines or () if self._axis_name(n) == axis.ours]
        velocity = axis.velocity(line, alone=len(sharing) == 1)
        rows = self._order(axis, velocity, value)
        rms = self._companion(f"{name}_rms", value)
        value[unmeasured(value, rms)] = np.nan
        value[rows[is_padding(value[rows])]] = np.nan
        if rms is not None and (bad := np.isfinite(value) & (rms <= 0))[rows].any():
            raise self.judge.refusal(
                f"{name}_rms is zero or negative at {self.columns.place(int(bad.argmax()))}. "
                "Give the noise, or remove the column to have it estimated."
            )
        if self.settings.check_levels:
            check_blanks(name, value, quantity not in DEPTHS, self.judge)
        unit = self._unit(name, quantity not in DEPTHS)
        continuum = self._continuum(line, unit)
        scale = self._scale(name, unit, velocity, continuum)
        value = value * scale
        if quantity == "transmission" and isinstance(properties.meaning(unit), Unit):
            value += self.settings.continuum_subtracted
        if rms is not None:
            own, same = self._own_unit(f"{name}_rms"), self._own_unit(name)
            if not own and quantity not in DEPTHS:
                noise = self.columns.by_name[self.names[f"{name}_rms"]]
                properties.question_noise(noise, unit, self.claims, self.judge)
            differs = own and own != same
            rms = rms * (self._scale(name, own, velocity, continuum) if differs else scale)
        value[~np.isfinite(value)] = np.nan
        if self.settings.check_levels and quantity in DEPTHS:
            check_level(name, value[rows], self.settings, self.judge)
        if quantity == "transmission":
            quantity, value = "absorption", 1 - value
        tbg = self._background(line, value, velocity) if quantity == "texp" else None
        for companion in (rms, tbg):
            if companion is not None:
                usable = np.isfinite(companion) & ((companion > 0) | (companion is tbg))
                value[~usable] = np.nan
                companion[~usable] = np.median(companion[usable]) if usable.any() else 1.0
        rms, tbg = (None if c is None else c[rows] for c in (rms, tbg))
        spectrum = Spectrum(line, cast(Kind, quantity), velocity[rows], value[rows], rms, tbg)
        if quantity in DEPTHS:
            return replace(spectrum, continuum=continuum[0], unit=continuum[1])
        own_unit = continuum[1] or unit
        per_kelvin = np.nan
        if isinstance(properties.meaning(own_unit), Unit) and (self.beam or "K" in own_unit):
            per_kelvin = 1 / float(self._scale(name, own_unit, np.zeros(()), continuum))
        return replace(spectrum, continuum=continuum[0], unit=own_unit, per_kelvin=per_kelvin)

    def _numbers(self, name: str) -> Array:
        values = self.columns.numbers(self.names[name])
        if values.ndim == 2 and len(values) == 1:
            values = values[0]  # a FITS table that keeps each spectrum in one cell
        if values.size > MAX_CHANNELS:
            raise self.judge.refusal(
                f"{values.size} channels, over the limit of {MAX_CHANNELS}. Cut it."
            )
        blank = ~np.isfinite(values) | np.isin(values, self.settings.missing)
        return np.where(blank, np.nan, values)

    def _companion(self, name: str, value: Array) -> Array | None:
        """A column of noise or background, which may give one number for all channels."""
        if name not in self.names:
            return None
        values = np.atleast_1d(self._numbers(name))
        if np.isnan(values).all():
            return None
        if values.ndim == 1 and np.isnan(values[1:]).all():
            return np.full(value.shape, values[0])
        if values.shape != value.shape:
            raise self.judge.refusal(f"{name} must hold one number, or one for each channel.")
        return values

    def _background(self, line: int, value: Array, velocity: Array) -> Array:
        name = f"tbg_{line}"
        if (column := self._companion(name, value)) is not None:
            return column * self._scale(name, self._own_unit(name) or "K", velocity, (np.nan, ""))
        if level := properties.level_of("tbg", self.settings.tbg, line, self.claims, self.judge):
            scale = self._scale(name, level[1] or "K", velocity, (np.nan, ""))
            return np.full(value.shape, level[0]) * scale
        raise self.judge.refusal(
            f"texp_{line} needs a column {name} of background temperatures in K, or `table.tbg`."
        )

    def _unit(self, name: str, temperature: bool) -> str:
        column, settings = self.columns.by_name[self.names[name]], self.settings
        if not temperature and not column.unit and settings.continuum is None:
            settings = settings.model_copy(update={"unit": None})  # it is meant for the others
        properties.question_kind(column, temperature, self.claims, self.judge)
        return properties.unit_of(column, temperature, settings, self.claims, self.judge)

    def _own_unit(self, name: str) -> str:
        return properties.own_unit(self.columns.by_name[self.names[name]], self.claims)

    def _continuum(self, line: int, unit: str) -> tuple[float, str]:
        given = self.settings.continuum
        level = properties.level_of("continuum", given, line, self.claims, self.judge)
        if level is None:
            return np.nan, ""
        intensity = isinstance(properties.meaning(unit), Unit)
        return level[0], self.settings.continuum_unit or level[1] or (unit if intensity else "")

    def _scale(self, name: str, unit: str, velocity: Array, continuum: tuple[float, str]) -> Any:
        """What turns values in ``unit`` into kelvin, or into a pure number."""
        meaning, quantity = properties.meaning(unit), name.split("_")[0]
        if quantity in DEPTHS and isinstance(meaning, float):
            return meaning
        if quantity == "transmission" and isinstance(meaning, Unit):
            level = properties.meaning(continuum[1])
            if continuum[0] > 0 and isinstance(level, Unit) and level.base == meaning.base:
                return meaning.scale / (level.scale * continuum[0])
            raise self.judge.refusal(
                f"{name} is in {unit}, so it must be divided by its continuum. Give that in "
                f'`table.continuum`, in {unit}; or if the unit is wrong set `table.unit = ""`.'
            )
        if quantity in DEPTHS or not isinstance(meaning, Unit):
            wanted = "a pure number" if quantity in DEPTHS else "in K or Jy/beam"
            raise self.judge.refusal(
                f"{name} is in {unit or 'no unit'}, but must be {wanted}. Convert it, or if that "
                "unit is wrong set `table.unit`."
            )
        if meaning.base == "K":
            return meaning.scale
        if meaning.base == "Jy/beam" and not self.beam:
            raise self.judge.refusal(
                f"{name} is in {unit}, and no beam is given to turn that into K. Set `table.beam` "
                '(arcsec); or for absorption set `table.quantity = "transmission"` and '
                "`table.continuum`."
            )
        nominal = self.settings.rest_frequency
        rest = 1e6 * nominal if nominal else rest_frequency(int(name[-4:]))
        return meaning.kelvin(rest * (1 - velocity / SPEED_OF_LIGHT), self.beam and self.beam.area)

    def _order(self, axis: Axis, velocity: Array, value: Array) -> Any:
        """The rows that have a velocity, from the lowest velocity to the highest."""
        rows = np.flatnonzero(np.isfinite(velocity))
        rows = rows[np.argsort(velocity[rows], kind="stable")]
        lost = np.isnan(axis.given) & np.isfinite(value) & (value != 0)
        if len(rows) < 2 or lost.sum() > np.isfinite(axis.given).sum():
            chosen = " in `table.velocity_range`" if self.settings.velocity_range else ""
            raise self.judge.refusal(
                f"no usable channels: {axis.ours} has only {len(rows)} values{chosen}."
            )
        if lost.any():
            self.judge.warn(f"{lost.sum()} values have no {axis.ours}, and are left out.")
        if (same := np.diff(velocity[rows]) == 0).any():
            first, second = rows[same.argmax() :][:2]
            raise self.judge.refusal(
                f"{axis.ours} is {axis.given[first]:g} at both {self.columns.place(first)} and "
                f"{self.columns.place(second)}. Give each channel once, with enough digits."
            )
        return rows
