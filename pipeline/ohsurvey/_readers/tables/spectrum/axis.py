"""A table's spectral axis as radio LSRK velocities of each line, or the reason why it cannot be."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._readers import velocities
from ohsurvey._readers.positions import direction
from ohsurvey._readers.tables.claims import claims_about
from ohsurvey._readers.tables.columns import Columns
from ohsurvey._readers.tables.judge import Claim, Judge, Weight
from ohsurvey._readers.tables.spectrum.axis_unit import AxisUnit
from ohsurvey._readers.velocities import HALFWAY, NEARBY, TO_LSRK, WIDE_BAND, WIDE_REACH
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import LINES, MAIN_LINES, Array

_SPECFLUX = {"number_of_unmasked_pixels", "frequency"}  # columns of CASA's log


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
        self.given = values  # km/s, or Hz if it is the frequency
        if context.columns.spectral_axis is None and np.isfinite(values).any():
            unit = AxisUnit(ours, self.column, self.settings, self.claims, self.judge)
            base, self.given = unit.scaled(values)
            self.frequency = self.given if base == "Hz" else None
            if base != "Hz" and context.columns.by_name.keys() >= _SPECFLUX:
                self.claims += self._implied_rest()

    def _implied_rest(self) -> list[Claim]:
        """The rest frequency that ties the velocities to the frequencies beside them."""
        frequency = self.context.columns.numbers("frequency")
        if frequency.shape != self.given.shape:
            return []
        implied = frequency / (1 - self.given / SPEED_OF_LIGHT)
        rest = float(np.median(implied[np.isfinite(implied)])) if np.isfinite(implied).any() else 0
        rest *= velocities.hertz_per_unit(rest) or 0
        if not (line := velocities.line_at(rest)):
            return []
        rest = rest if velocities.rounding_note(rest, line, "") else rest_frequency(line)
        return [Claim("rest frequency", rest, Weight.STATED, "its column of frequencies")]

    def lines(self) -> list[int]:
        """The lines whose rest frequencies the file gives."""
        found = [c for c in self.claims if c.topic == "rest frequency"]
        stated = [c.value for c in found if c.weight and velocities.line_at(c.value)]
        stated = stated or [c.value for c in found if not c.quote.startswith("HISTORY")]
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
                self._question_rest_frame(remedy)
                frame = self.judge.settle(self.claims, "frame", "lsrk", remedy, "LSRK")
        if shift := self._shift(frame):
            velocity = velocity + shift * (1 - velocity / SPEED_OF_LIGHT)
        return np.where(self._own(velocity, line, absolute), velocity, np.nan)

    def _question_rest_frame(self, remedy: str) -> None:
        """In the source's own frame, frequencies have lost the source's velocity."""
        found = [c for c in self.claims if c.topic == "rest frame"]
        if self.frequency is None or not found:
            return
        surest = max(found, key=lambda claim: claim.weight)
        doubt = (
            f"{surest.quote!r} suggests frequencies in the source's rest frame, and not LSRK. "
            f"Use the LSRK frequencies or velocities, or set {remedy} (the source's velocity)."
        )
        if surest.weight:
            raise self.judge.refusal(doubt)
        self.judge.warn(doubt)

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
        if alone and any(c.weight for c in stated) and not any(c.weight for c in own):
            own = stated  # a mention of this line does not hide a statement of another
        if settings.cube_rest_frequency:
            zero = 1e6 * settings.cube_rest_frequency
            if not alone and velocities.line_at(zero) not in (line, None):
                judge.warn(f"{remedy} is applied to every line, as to a band that holds them all.")
        else:
            found = [replace(c, value=round(c.value)) for c in own or (stated if alone else [])]
            slight = velocities.SLIGHT_SHIFT / SPEED_OF_LIGHT
            found = [c for c in found if c.weight or abs(c.value / rest - 1) > slight]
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
