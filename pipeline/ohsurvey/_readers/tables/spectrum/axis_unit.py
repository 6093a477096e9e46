"""The unit of a table's spectral axis, and whether its numbers can be what that unit says."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers import velocities
from ohsurvey._readers.tables.claims import units_for
from ohsurvey._readers.tables.columns import Column
from ohsurvey._readers.tables.judge import Claim, Judge, Weight
from ohsurvey._readers.tables.phrases.values import FREQUENCY_UNIT, VELOCITY_UNIT
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import Array

_KILOMETRES_A_SECOND, _METRES_A_SECOND = ("km/s", 1.0), ("km/s", 1e-3)
_UNIT = re.compile(rf"(?i)(?<![a-z])(?:({VELOCITY_UNIT}|kms)|({FREQUENCY_UNIT}))(?![a-z])")
_NO_UNIT = re.compile(r"(?i)[\W_]|lsr[kd]?|(helio|bary|topo)(centric)?|radio|optical")
_METRES_NOT_KILOMETRES = (20.0, 2000.0)  # an axis with wider channels and band is not in km/s
_FEWEST_COUNTED = 20  # whole numbers from 0 or 1, before they look like channel numbers
_SHORTEST_PROFILE = 8  # channels

Scale = tuple[str, float]  # "km/s", "Hz" or "m", and how many of those are in the axis's unit


@dataclass(frozen=True)
class AxisUnit:
    """``ours`` is our name for the column."""

    ours: str
    column: Column
    settings: TableSettings
    claims: list[Claim]
    judge: Judge

    def scaled(self, values: Array) -> tuple[str, Array]:
        """Whether the axis is best given in km/s or in Hz, and its values in that."""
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
            velocity = values * (scale[1] if scale else 1.0)
            self._question(velocity[np.isfinite(values)], stated=scale is not None)
            return "km/s", velocity
        if (finite <= 0).any():
            raise self.judge.refusal(
                f"{self.column.title} is taken to be in {self.column.unit or scale[0]}, but is not "
                "positive. Velocities must be in km/s: correct its unit, or set "
                "`table.spectral_unit`."
            )
        scaled = values * scale[1]
        return "Hz", scaled if scale[0] == "Hz" else 1e3 * SPEED_OF_LIGHT / scaled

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
        scales, wanted = [], "Hz" if self.ours.startswith("frequency") else "km/s"
        for claim in units_for(column, ["axis"], self.claims):
            own = claim.weight == Weight.COLUMN
            scale = self._known_scale(claim.value) if own else _parse(claim.value)
            # Comments speak of frequencies for many reasons, and the numbers will tell.
            if scale and (own or scale[0] == wanted or (claim.weight and column.title == "x")):
                scales.append(replace(claim, value=scale))
        if wanted == "Hz":
            scales = [claim for claim in scales if claim.weight]
        default = settings.velocity_unit if wanted == "km/s" else None
        assumed = _parse(default or "km/s")
        stated = self.judge.settle(
            scales, "unit", assumed, "`table.spectral_unit`", default or "km/s"
        )
        return stated or (assumed if default else None)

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
        if not len(steps):
            return
        hertz = {velocities.hertz_per_unit(float(end)) for end in (velocity.min(), velocity.max())}
        if not stated and len(hertz) == 1 and None not in hertz:
            unit = {1.0: "Hz", 1e3: "kHz", 1e6: "MHz", 1e9: "GHz"}[hertz.pop() or 1.0]
            raise self.judge.refusal(
                f"{title} runs from {velocity.min():.7g} to {velocity.max():.7g}, like the "
                f'frequency of an OH line in {unit}. Set `table.spectral_unit` to "{unit}" or '
                '"km/s".'
            )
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


def _parse(unit: str) -> Scale | None:
    """The usual units, without the slow import of astropy."""
    plain = re.sub(r"[$^{}]|\*\*|\\,", "", unit)
    match = _UNIT.search(plain)
    if not match or _NO_UNIT.sub("", plain.replace(match[0], "")):
        return None
    if match[2]:
        return "Hz", velocities.HERTZ[match[2].lower()]
    return _KILOMETRES_A_SECOND if match[1].lower().startswith("k") else _METRES_A_SECOND
