"""A cube's spectral axis as radio velocities of one line, and what turns them into LSRK."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._readers.cubes import axis_cards
from ohsurvey._readers.cubes.anchor import anchored
from ohsurvey._readers.cubes.axis_cards import SI_UNITS, AxisSettings
from ohsurvey._readers.cubes.cards import SPECTRAL_AXIS, Keywords, numeric, quoted
from ohsurvey._readers.positions import direction
from ohsurvey._readers.velocities import NEARBY, TO_LSRK, line_at, odd_channels, rounding_note
from ohsurvey._settings.inputs import LineInput
from ohsurvey._sightline import Array

_UNIT_SPELLINGS = {unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "m/s", "km/s")}
_NEGLIGIBLE = 0.05  # channels: a doubt that can move no velocity further earns no warning
_SAME_STEP = 0.01  # the share by which two statements of a channel's width may differ


@dataclass(frozen=True)
class SpectralAxis:
    """``velocity`` is radio km/s, in the file's order and frame.

    ``tuned_to`` is the OH line that the header's rest frequency belongs to, if it gives one.
    """

    velocity: Array
    rest_frequency: float
    to_lsrk: tuple[float, float, float]
    constant: float
    tuned_to: int | None
    ctype: str
    frame: str
    notes: tuple[str, ...]

    def shift(self, ra: Array, dec: Array) -> Array:
        """What must be added, km/s, to reach LSRK towards these positions."""
        if not any(self.to_lsrk):
            return np.full(np.shape(ra), self.constant)
        return self.constant + np.array(self.to_lsrk) @ direction(ra, dec)


def spectral_axis(
    keywords: Keywords,
    axis: int,
    line: int,
    settings: AxisSettings,
    path: Path,
    shared: bool = False,
) -> SpectralAxis:
    """Read an axis for one line. ``shared`` says that another line uses the same cube."""
    where = f"[lines.{line}]" if isinstance(settings, LineInput) else "[table]"
    try:
        with np.errstate(all="ignore"):  # absurd cards overflow, and are then refused
            return _read_axis(keywords, axis, line, settings, path, shared, where)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _read_axis(
    keywords: Keywords,
    axis: int,
    line: int,
    settings: AxisSettings,
    path: Path,
    shared: bool,
    where: str,
) -> SpectralAxis:
    ctype, doubts = str(keywords.get(f"CTYPE{axis}", "")), list[str]()
    if not SPECTRAL_AXIS.match(ctype.upper()):
        raise InputError(
            f"the axis of its spectrum, CTYPE{axis} = {ctype!r}, is not a velocity or a frequency. "
            "Correct that card, as to 'VRAD' or 'FREQ'."
        )
    letter, frame = axis_cards.description(keywords, axis, settings, where, doubts)
    suffix = f"{axis}{letter}"
    kind, algorithm = axis_cards.kind_of(keywords, suffix, settings)
    origin = axis_cards.offset_origin(keywords, suffix)
    relative = bool(origin) or SI_UNITS[kind or "VRAD"] in ("m/s", "")
    # The header's rest frequency only undoes a velocity axis. Ours is always the laboratory's.
    rest = 1e6 * settings.rest_frequency if settings.rest_frequency else rest_frequency(line)
    stated = axis_cards.stated_rest_frequency(
        keywords, letter, settings, where, doubts if relative else []
    )
    tuned_to = line_at(stated)
    if relative and not stated:
        if shared:
            raise InputError(
                "two lines share this cube, but it has no RESTFRQ to say which its velocities are "
                f"for. Set `cube_rest_frequency` (MHz) in {where}."
            )
        tuned_to = line
        if not settings.rest_frequency:
            doubts.append(
                f"no rest frequency, so its velocities are taken as those of {line} MHz. If they "
                f"are not, set `cube_rest_frequency` in {where}."
            )
    elif relative and tuned_to and not (settings.cube_rest_frequency or settings.rest_frequency):
        doubts += rounding_note(stated, tuned_to, f"`cube_rest_frequency` in {where}")
    zero = stated or rest
    frequency = _frequencies(keywords, suffix, kind or "VRAD", algorithm, zero, settings, doubts)
    corrected, notes = settings.lsrk_correction is not None, list[str]()
    if origin:
        frequency -= zero * numeric(keywords, origin) / (1e3 * SPEED_OF_LIGHT)
        doubts += _offset_doubts(keywords, suffix, origin, zero)
    elif kind == "FREQ" and stated and not (letter or settings.frame or corrected):
        frequency, notes = anchored(frequency, keywords, axis, stated, path, where)
    velocity = SPEED_OF_LIGHT * (1 - frequency / rest)
    if not settings.convention:
        doubts += _convention_doubts(keywords, suffix, kind, frequency / zero, where)
    if not (settings.spectral_unit or settings.rest_frequency):
        doubts += odd_channels(velocity, f"`spectral_unit` in {where}")
    far = np.abs(velocity).min() > NEARBY and tuned_to != line
    if far and not (settings.rest_frequency or settings.velocity_range):
        hint = f" (the header has {stated / 1e6:.10g})" if stated else ""
        raise InputError(
            f"covers {frequency.min() / 1e6:.7g} to {frequency.max() / 1e6:.7g} MHz, far from the "
            f"{line} MHz line. Check the file, or to treat another transition as this line set "
            f"`rest_frequency` in {where}, in MHz{hint}."
        )
    return SpectralAxis(
        velocity=velocity,
        rest_frequency=rest,
        to_lsrk=tuple(TO_LSRK["lsrk" if corrected else frame].tolist()),
        constant=settings.lsrk_correction or 0.0,
        tuned_to=line if settings.rest_frequency else tuned_to,
        ctype=f"{keywords[f'CTYPE{suffix}']}" + (f" (alternate WCS {letter})" if letter else ""),
        frame=frame,
        notes=(*(f"{path}: {doubt}" for doubt in doubts), *notes),
    )


def _convention_doubts(
    keywords: Keywords, suffix: str, kind: str | None, ratio: Array, where: str
) -> list[str]:
    """Radio is usual for the old spellings, and is assumed while the choice hardly matters."""
    at_stake = SPEED_OF_LIGHT * np.max((1 - ratio) ** 2)
    channel = SPEED_OF_LIGHT * abs(ratio[1] - ratio[0])
    remedy = f"Conventions differ by up to {at_stake:.2g} km/s here: set `convention` in {where}."
    if kind is not None:
        doubt = axis_cards.convention_doubt(keywords, suffix, kind)
        return [f"{doubt}. {remedy}"] if doubt and at_stake > _NEGLIGIBLE * channel else []
    doubt = f"{quoted(keywords, f'CTYPE{suffix}')} does not say if velocities are radio or optical"
    if at_stake > max(0.5, channel):
        raise InputError(f"{doubt}. {remedy}")
    return [f"{doubt}; radio is assumed. {remedy}"]


def _offset_doubts(keywords: Keywords, suffix: str, origin: str, zero: float) -> Iterator[str]:
    """CLASS gives the width of a channel twice, and its velocities in m/s."""
    if origin == "VLSR" and 0 < abs(numeric(keywords, origin)) < 1e3:
        yield f"{quoted(keywords, origin)} is taken in m/s. If it is in km/s, mend the header."
    step = -1e3 * SPEED_OF_LIGHT * numeric(keywords, f"CDELT{suffix}") / zero
    if abs((numeric(keywords, "DELTAV", 0.0) or step) / step - 1) > _SAME_STEP:
        yield f"{quoted(keywords, f'CDELT{suffix}', 'DELTAV')} disagree. The first is used."


def _step(keywords: Keywords, suffix: str, doubts: list[str]) -> float:
    """The width of a channel. As in wcslib, PC outranks CD, and CD outranks CDELT alone."""
    axis = suffix[0]
    spellings = (f"PC{axis}_{suffix}", f"PC0{axis}_0{axis}", f"PC00{axis}00{axis}")
    pc = next((key for key in spellings if key in keywords), "")
    cdelt, cd = f"CDELT{suffix}", f"CD{axis}_{suffix}"
    by_cdelt = numeric(keywords, cdelt) * numeric(keywords, pc, 1.0)
    by_cd = numeric(keywords, cd, 0.0)
    step = by_cd if by_cd and (pc != spellings[0] or np.isnan(by_cdelt)) else by_cdelt
    apart = abs(by_cd - by_cdelt) * keywords[f"NAXIS{axis}"]
    if by_cd and by_cdelt != 1 and apart > _NEGLIGIBLE * abs(step):
        doubts.append(f"{quoted(keywords, cd, cdelt, pc)} disagree. The step is taken as {step:g}.")
    return step


def _frequencies(
    keywords: Keywords,
    suffix: str,
    kind: str,
    algorithm: str,
    zero: float,
    settings: AxisSettings,
    doubts: list[str],
) -> Array:
    """Each channel's frequency, Hz. ``zero`` is that at which a velocity axis is zero."""
    value, pixel = (numeric(keywords, key + suffix) for key in ("CRVAL", "CRPIX"))
    step, ctype = _step(keywords, suffix, doubts), quoted(keywords, f"CTYPE{suffix}")
    if not np.isfinite([value, pixel, step]).all() or step == 0 or algorithm == "-TAB":
        raise InputError(
            f"the spectral axis needs CRVAL{suffix}, CRPIX{suffix} and a CDELT{suffix} that is not "
            "zero. Mend the header."
        )
    if axis_cards.unknown_ending(keywords[f"CTYPE{suffix}"]):
        doubts.append(f"the ending of {ctype} is not known, and the axis is taken as linear.")
    unit = settings.spectral_unit or str(keywords.get(f"CUNIT{suffix}", ""))
    if axis_cards.offset_origin(keywords, suffix):
        value += zero
    scale = _to_si(unit, kind, value, step)
    cards = {"CTYPE1": kind + algorithm, "CRVAL1": value * scale, "CDELT1": step * scale}
    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header(cards | {"CRPIX1": pixel, "RESTFRQ": zero}), fix=False)
            if kind == "AWAV":
                wcs.wcs.sptr("FREQ-???")
                kind = "FREQ"
                doubts.append(
                    f"{ctype} is converted with the standard's refractive index of air, which is "
                    "for light, and moves velocities by 86 km/s. If it is in vacuum, make it WAVE."
                )
            world = wcs.wcs_pix2world(np.arange(keywords[f"NAXIS{suffix[0]}"]), 0)[0]
            frequency = _as_frequency(kind, world, zero)
        if not (frequency > 0).all() or not np.isfinite(frequency).all():
            raise ValueError("it gives impossible frequencies")
        if not np.diff(frequency).all():
            raise ValueError("its channels have no width")
    except ValueError as error:
        cause = str(error).strip().split("\n")[-1]
        raise InputError(
            f"unusable spectral axis ({cause}). Check `spectral_unit`, or mend the header."
        ) from None
    return frequency


def _to_si(unit: str, kind: str, value: float, step: float) -> float:
    wanted = SI_UNITS[kind]
    if not unit:
        # The standard says SI, but some programs write km/s or MHz and leave the unit out.
        if (wanted == "m/s" and abs(step) < 10) or (wanted == "Hz" and value < 1e7):
            raise InputError(
                f"the spectral axis has no unit, and {value:g} in steps of {step:g} does "
                f'not look like {wanted}. Set `spectral_unit`, such as "km/s" or "MHz".'
            )
        return 1.0
    plain = re.sub(r"[ .]?s\^?-1$|/sec$", "/s", unit.lower())
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(_UNIT_SPELLINGS.get(plain, unit)).to(wanted))
    except ValueError:
        raise InputError(
            f"{unit!r} is not a unit for a {kind} axis. Set `spectral_unit`."
        ) from None


def _as_frequency(kind: str, world: Array, zero: float) -> Array:
    if kind in ("ZOPT", "BETA"):
        kind, world = "VOPT" if kind == "ZOPT" else "VELO", 1e3 * SPEED_OF_LIGHT * world
    dopplers = {
        "VRAD": units.doppler_radio,
        "VOPT": units.doppler_optical,
        "VELO": units.doppler_relativistic,
    }
    equivalence = dopplers[kind](zero * units.Hz) if kind in dopplers else units.spectral()
    return np.asarray(units.Quantity(world, SI_UNITS[kind]).to_value("Hz", equivalence))
