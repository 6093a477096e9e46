"""A table's spectral axis as radio LSRK velocities of each line, or the reason why it cannot be."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._readers import velocities
from ohsurvey._readers.claims import (
    FREQUENCY_UNIT,
    VELOCITY_UNIT,
    Claim,
    Judge,
    Weight,
    claims_about,
    units_for,
)
from ohsurvey._readers.positions import direction
from ohsurvey._readers.tables.columns import Columns
from ohsurvey._readers.velocities import HALFWAY, NEARBY, TO_LSRK, WIDE_BAND, WIDE_REACH
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import LINES, MAIN_LINES, Array

_KILOMETRES_A_SECOND, _METRES_A_SECOND = ("km/s", 1.0), ("km/s", 1e-3)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_UNIT = re.compile(rf"(?i)(?<![a-z])(?:({VELOCITY_UNIT}|kms)|({FREQUENCY_UNIT}))(?![a-z])")
_NO_UNIT = re.compile(r"(?i)[\W_]|lsr[kd]?|(helio|bary|topo)(centric)?|radio|optical")
_METRES_NOT_KILOMETRES = (20.0, 2000.0)  # an axis with wider channels and band is not in km/s
_FEWEST_COUNTED = 20  # whole numbers from 0 or 1, before they look like channel numbers
_SHORTEST_PROFILE = 8  # channels

Scale = tuple[str, float]  # "km/s", "Hz" or "m", and how many of those are in the axis's unit


@dataclass(frozen=True)
class Context:
    """What surrounds an axis: its table, what that claims, and the sightline's ICRS position."""

    columns: Columns
    settings: TableSettings
    claims: list[Claim]
    judge: Judge
    position: tuple[float, float] | None


class Axis:
    """One column of velocities, frequencies or wavelengths.

    ``frame`` and ``convention`` are those of `velocity`, and empty where the file does not say.
    """

    def __init__(self, ours: str, name: str, values: Array, context: Context) -> None:
        self.ours, self.column, self.context = ours, context.columns.by_name[name], context
        self.settings, self.judge = context.settings, context.judge
        self.claims = context.claims + claims_about(self.column)
        self.frame = self.convention = ""
        self.frequency: Array | None = None  # Hz
        self.given = values  # km/s, if there is no frequency
        if context.columns.spectral_axis is None and np.isfinite(values).any():
            self._scale(values)

    def lines(self) -> list[int]:
        """The lines whose rest frequencies the file gives."""
        stated = [c.value for c in self.claims if c.topic == "rest frequency"]
        if self.settings.cube_rest_frequency:
            stated = [1e6 * self.settings.cube_rest_frequency]
        return sorted({line for line in map(velocities.line_at, stated) if line})

    def covered_lines(self) -> list[int]:
        """The lines that lie in the band, if it is given in frequency; or else the nearest."""
        frequency, axis = self.frequency, self.context.columns.spectral_axis
        if axis and str(self.context.columns.meta.get(f"CTYPE{axis}")).upper().startswith("FREQ"):
            anywhere = self.settings.model_copy(update={"velocity_range": (0, 0)})
            seen = self._from_header(1667, anywhere)[0]
            frequency = rest_frequency(1667) * (1 - seen / SPEED_OF_LIGHT)
        if frequency is None:
            return []
        low, high = np.nanmin(frequency), np.nanmax(frequency)
        gaps = {n: max(low - rest_frequency(n), rest_frequency(n) - high, 0) for n in LINES}
        return [line for line, gap in gaps.items() if gap == min(gaps.values())]

    def velocity(self, line: int, alone: bool) -> Array:
        """Radio LSRK km/s, NaN where not the line's. If ``alone``, no other line uses this axis."""
        frame: str | None
        absolute = self.frequency is not None or self.context.columns.spectral_axis is not None
        if self.context.columns.spectral_axis is not None:
            velocity, frame = self._from_header(line, self.settings)
            self.convention = "radio"
        else:
            if self.frequency is not None:
                velocity = self._from_frequency(self.frequency, line)
            else:
                velocity, absolute = self._from_velocity(line, alone)
            frame = self.settings.frame
            if not frame and self.settings.lsrk_correction is None:
                remedy = "`table.frame` or `table.lsrk_correction`"
                frame = self.judge.settle(self.claims, "frame", "lsrk", remedy, "LSRK")
        if shift := self._shift(frame):
            velocity = velocity + shift * (1 - velocity / SPEED_OF_LIGHT)
        return np.where(self._own(velocity, line, absolute), velocity, np.nan)

    def _scale(self, values: Array) -> None:
        scale = self._stated_scale()
        finite = values[np.isfinite(values)]
        hertz = velocities.hertz_per_unit(float(np.median(finite)))
        mentioned = (_parse(c.value[1]) for c in self.claims if c.topic == "unit")
        said = self.ours.startswith("frequency") or ("Hz", hertz or 0.0) in mentioned
        if scale is None and said and hertz:
            scale = "Hz", hertz  # near the OH lines a frequency's size shows its unit
        elif scale is None and self.ours.startswith("frequency"):
            raise self.judge.refusal(
                f"{self.column.title} has no unit, and is not near the OH lines in any. Set "
                "`table.spectral_unit`."
            )
        if scale is None or scale[0] == "km/s":
            self.given = values * (scale[1] if scale else 1.0)
            self._question(self.given[np.isfinite(values)], stated=scale is not None)
        elif (finite <= 0).any():
            raise self.judge.refusal(
                f"{self.column.title} is taken to be in {self.column.unit or scale[0]}, but is not "
                "positive. Velocities must be in km/s: correct its unit, or set "
                "`table.spectral_unit`."
            )
        else:
            scaled = values * scale[1]
            self.frequency = scaled if scale[0] == "Hz" else 1e3 * SPEED_OF_LIGHT / scaled

    def _stated_scale(self) -> Scale | None:
        settings, column = self.settings, self.column
        if settings.spectral_unit:
            return self._known_scale(settings.spectral_unit)
        about = f"{column.title} {column.unit} {column.label}"
        if re.search(r"(?i)\b(chan(nel)?s?|pixels?|redshift|air wave\w*)\b", about) and not (
            _UNIT.search(about)
        ):
            raise self.judge.refusal(
                f"its axis, {about.strip()[:60]!r}, cannot be turned into velocities. Export it "
                "against radio velocity or frequency, or if it is one set `table.spectral_unit`."
            )
        if not _NO_UNIT.sub("", column.unit):  # as in "velocity (LSR)"
            in_title = _UNIT.search(column.title.replace("_", " "))
            column = replace(column, unit=in_title[0] if in_title else "")
        if settings.velocity_unit and not column.unit and self.ours.startswith("velocity"):
            return self._known_scale(settings.velocity_unit)
        scales, wanted = [], "Hz" if self.ours.startswith("frequency") else "km/s"
        for claim in units_for(column, ["axis"], self.claims):
            own = claim.weight == Weight.COLUMN
            scale = self._known_scale(claim.value) if own else _parse(claim.value)
            # Comments speak of frequencies for many reasons, and the numbers will tell.
            if scale and (own or scale[0] == wanted or (claim.weight and column.title == "x")):
                scales.append(replace(claim, value=scale))
        if wanted == "Hz":
            scales = [claim for claim in scales if claim.weight]
        return self.judge.settle(
            scales, "unit", _KILOMETRES_A_SECOND, "`table.spectral_unit`", "km/s"
        )

    def _known_scale(self, unit: str) -> Scale:
        if scale := _parse(unit):
            return scale
        from astropy import units

        with warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(unit, parse_strict="silent")
        for base in ("km/s", "Hz", "m"):
            # A bare km or m is a slip for a velocity more often than a wavelength.
            length = base == "m" and not re.search(
                "(?i)wave", self.column.label + self.column.title
            )
            if parsed.is_equivalent(base) and not length:
                return base, float(parsed.to(base))
        raise self.judge.refusal(
            f"{self.ours} is in {unit}, but must be in km/s or another unit of velocity or "
            "frequency. Correct its unit, or set `table.spectral_unit`."
        )

    def _question(self, velocity: Array, stated: bool) -> None:
        """Doubt numbers that do not look like velocities in km/s."""
        title, steps = self.column.title, np.diff(np.unique(velocity))
        if np.abs(velocity).max() < SPEED_OF_LIGHT and len(steps) == 0:
            return
        hertz = {velocities.hertz_per_unit(float(end)) for end in (velocity.min(), velocity.max())}
        if not stated and len(hertz) == 1 and None not in hertz:
            unit = {1.0: "Hz", 1e3: "kHz", 1e6: "MHz", 1e9: "GHz"}[hertz.pop() or 1.0]
            raise self.judge.refusal(
                f"{title} runs from {velocity.min():.7g} to {velocity.max():.7g}, like the "
                f'frequency of an OH line in {unit}. Set `table.spectral_unit` to "{unit}" or '
                '"km/s".'
            )
        if np.abs(velocity).max() >= SPEED_OF_LIGHT and (stated or len(steps) == 0):
            raise self.judge.refusal(f"{title} exceeds the speed of light. Give it in km/s.")
        width, band = _METRES_NOT_KILOMETRES
        if not stated and np.median(steps) > width and np.ptp(velocity) > band:
            raise self.judge.refusal(
                f"{title} has channels {np.median(steps):g} km/s wide. If it is in m/s, name it "
                f'"{title} (m/s)" or set `table.velocity_unit`.'
            )
        if np.abs(velocity).max() >= SPEED_OF_LIGHT:
            raise self.judge.refusal(f"{title} exceeds the speed of light. Give it in km/s.")
        self.judge.warn(*velocities.odd_channels(np.unique(velocity), "`table.spectral_unit`"))
        counted = len(steps) >= _FEWEST_COUNTED and velocity.min() in (0, 1) and (steps == 1).all()
        if counted and not stated:
            self.judge.warn(
                f"{title} counts from {velocity.min():g} in ones, like channel numbers. If it is "
                'in km/s, set `table.velocity_unit = "km/s"`.'
            )
        turns = np.count_nonzero(np.diff(np.sign(np.diff(velocity))))
        spanned = np.abs(np.diff(velocity)).sum() / np.ptp(velocity)
        if 0 < turns < len(velocity) / _SHORTEST_PROFILE and spanned > 2.5:
            self.judge.warn(
                f"{title} crosses its range more than once, as if several spectra followed each "
                "other. They are fitted as one: give each a file of its own."
            )

    def _from_header(self, line: int, settings: TableSettings) -> tuple[Array, str]:
        from ohsurvey._readers.cubes.spectral import spectral_axis

        columns = self.context.columns
        assert columns.spectral_axis is not None
        axis = spectral_axis(
            columns.meta, columns.spectral_axis, line, settings, Path(columns.source)
        )
        if settings is self.settings:
            self.judge.notes += axis.notes
        return axis.velocity, axis.frame

    def _from_frequency(self, frequency: Array, line: int) -> Array:
        nominal = self.settings.rest_frequency
        rest = 1e6 * nominal if nominal else rest_frequency(line)
        velocity = SPEED_OF_LIGHT * (1 - frequency / rest)
        if np.nanmin(np.abs(velocity)) > NEARBY and not self.settings.velocity_range:
            raise self.judge.refusal(
                f"it covers {np.nanmin(frequency) / 1e6:.7g} to {np.nanmax(frequency) / 1e6:.7g} "
                f"MHz, far from the {line} MHz line. Check the file and `table.spectral_unit`, or "
                "to treat another transition as this line set `table.rest_frequency`, in MHz."
            )
        self.convention = "radio"
        return velocity

    def _from_velocity(self, line: int, alone: bool) -> tuple[Array, bool]:
        """The velocities, and whether they were given for another line."""
        settings, judge, remedy = self.settings, self.judge, "`table.cube_rest_frequency`"
        convention = settings.convention or judge.settle(
            self.claims, "convention", "radio", "`table.convention`"
        )
        self.convention = "radio" if convention else ""
        velocity = velocities.as_radio(self.given, convention or "radio")
        rest = 1e6 * settings.rest_frequency if settings.rest_frequency else rest_frequency(line)
        stated = [c for c in self.claims if c.topic == "rest frequency"]
        own = [c for c in stated if velocities.line_at(c.value) == line]
        if settings.cube_rest_frequency:
            zero = 1e6 * settings.cube_rest_frequency
            if not alone and velocities.line_at(zero) not in (line, None):
                judge.warn(f"{remedy} is applied to every line, as to a band that holds them all.")
        else:
            found = [replace(c, value=round(c.value)) for c in own or (stated if alone else [])]
            zero = judge.settle(found, "rest frequency", round(rest), remedy, "the laboratory's")
        if not zero:
            return velocity, False
        moved, tuned = velocities.rereferred(velocity, zero, rest), velocities.line_at(zero)
        if settings.cube_rest_frequency or settings.rest_frequency:
            return moved, tuned not in (line, None)
        quoted = f"its rest frequency is {zero / 1e6:.10g} MHz"
        if tuned == line:
            judge.warn(*velocities.rounding_note(zero, line, remedy))
            return moved, False
        if tuned is None:
            judge.warn(
                f"{quoted}, which is no OH line's, and its velocities are taken as those of {line} "
                "MHz. If it is another transition, set `table.rest_frequency`."
            )
            return velocity, False
        if np.nanmin(np.abs(moved)) > HALFWAY and not settings.velocity_range:
            raise judge.refusal(
                f"{quoted}, but its spectrum is called {line} MHz. Check the line, or set {remedy}."
            )
        judge.warn(f"{quoted}, so its velocities are converted to those of {line} MHz.")
        return moved, True

    def _shift(self, frame: str | None) -> float:
        """What must be added, km/s, to reach LSRK."""
        correction, position = self.settings.lsrk_correction, self.context.position
        self.frame = "LSRK" if frame or correction is not None else ""
        if correction is not None or frame in (None, "lsrk"):
            return correction or 0.0
        if frame in TO_LSRK and position:
            return float(TO_LSRK[frame] @ direction(*np.array(position)))
        remedy = "its position in `table.ra` and `table.dec`, or " if frame in TO_LSRK else ""
        raise self.judge.refusal(
            f"its velocity frame is {frame}, not LSRK. Export it in LSRK, or give {remedy}"
            "`table.lsrk_correction` (km/s). If the file is wrong, set `table.frame`."
        )

    def _own(self, velocity: Array, line: int, absolute: bool) -> NDArray[np.bool_]:
        """Leave out the far parts of a band of frequencies, and what is the other main line's."""
        if limits := self.settings.velocity_range:
            return (velocity >= limits[0]) & (velocity <= limits[1])
        keep = np.isfinite(velocity)
        if not absolute or self.settings.rest_frequency:
            return keep
        low, high = np.nanmin(velocity), np.nanmax(velocity)
        if high - low > WIDE_BAND:
            keep &= np.abs(velocity) <= WIDE_REACH
        if line in MAIN_LINES:
            own = (velocity if line == 1667 else -velocity) < HALFWAY
            partner = 2 * HALFWAY * (1 if line == 1667 else -1)
            if low < partner < high and own.any():
                keep &= own
            elif not own.any() and line not in self.lines():
                self.judge.warn(
                    f"for {line} MHz it covers {low:.1f} to {high:.1f} km/s, nearer to the other "
                    "main line. Check that it is called the right one."
                )
        if keep.any() and (keep != np.isfinite(velocity)).any():
            self.judge.warn(
                f"of {low:.1f} to {high:.1f} km/s, {line} MHz keeps {velocity[keep].min():.1f} to "
                f"{velocity[keep].max():.1f}. `table.velocity_range` changes that."
            )
        return keep if keep.any() else np.isfinite(velocity)


def _parse(unit: str) -> Scale | None:
    """The usual units, without the slow import of astropy."""
    plain = re.sub(r"[$^{}]|\*\*|\\,", "", unit)
    match = _UNIT.search(plain)
    if not match or _NO_UNIT.sub("", plain.replace(match[0], "")):
        return None
    if match[2]:
        return "Hz", _HERTZ[match[2].lower()]
    return _KILOMETRES_A_SECOND if match[1].lower().startswith("k") else _METRES_A_SECOND
