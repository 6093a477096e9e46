"""A cube's spectral axis as radio velocities of one line, and what turns them into LSRK."""

import re
import string
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._readers.cubes.anchor import VELREF_RADIO, anchored
from ohsurvey._readers.cubes.fitsfile import Keywords, numeric
from ohsurvey._readers.cubes.sky import direction
from ohsurvey._settings.inputs import LineInput
from ohsurvey._sightline import LINES, Array

# The Sun's velocity in ICRS axes, km/s. Through the LSRK it is 20 km/s towards 18h +30° (B1900),
# and through the LSRD (9, 12, 7) km/s in Galactic axes.
_SUN_IN_LSRK = np.array([0.289997, -17.317265, 10.001412])
_SUN_IN_LSRD = np.array([-0.638231, -14.585424, 7.801157])
_TO_LSRK = {"lsrk": np.zeros(3), "barycentric": _SUN_IN_LSRK, "lsrd": _SUN_IN_LSRK - _SUN_IN_LSRD}

_FRAMES = {
    **dict.fromkeys(("LSRK", "LSR", "VLSR"), "lsrk"),
    **dict.fromkeys(("LSRD", "LSD"), "lsrd"),
    **dict.fromkeys(("BARYCENT", "BARY", "BAR", "HELIOCEN", "HELIO", "HEL", "VHEL"), "barycentric"),
    **dict.fromkeys(("TOPOCENT", "TOPO", "TOP", "OBS"), "topocentric"),
    **dict.fromkeys(("GEOCENTR", "GEO", "EAR"), "geocentric"),
}
_VELREF_FRAMES = {1: "lsrk", 2: "barycentric", 3: "topocentric", 4: "lsrd", 5: "geocentric"}
_CONVENTIONS = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}
_SI_UNITS = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "ENER": "J", "WAVN": "/m"}
_SI_UNITS |= {"VRAD": "m/s", "VOPT": "m/s", "VELO": "m/s", "ZOPT": "", "BETA": ""}
_UNIT_SPELLINGS = {unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "m/s", "km/s")}
_NEARBY = 3000.0  # km/s: a band further than this from a line was not meant for it
_SAME_LINE = 1e3  # Hz: published values of an OH line's frequency agree within this
_NEAR_LINE = 0.9e6  # Hz: a rounded value, still nearer to its own line than to any other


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
    keywords: Keywords, axis: int, line: int, settings: LineInput, path: Path, shared: bool = False
) -> SpectralAxis:
    """Read an axis for one line. ``shared`` says that another line uses the same cube."""
    where, notes = f"[lines.{line}]", list[str]()
    letter, frame = _description(keywords, axis, settings, f"{path}: ", where)
    suffix = f"{axis}{letter}"
    kind, algorithm = _kind(keywords, suffix, settings)
    rest = 1e6 * settings.rest_frequency if settings.rest_frequency else rest_frequency(line)
    stated = _stated_rest_frequency(keywords, letter, settings)
    if stated and not settings.rest_frequency and abs(stated - rest) < _SAME_LINE:
        rest = stated
    relative = _SI_UNITS[kind or "VRAD"] in ("m/s", "")
    tuned_to = next((n for n in LINES if abs(stated - rest_frequency(n)) < _NEAR_LINE), None)
    if relative and not stated:
        if shared:
            raise InputError(
                f"{path}: two lines share this cube, but it has no RESTFRQ to say which its "
                f"velocities are for. Set `cube_rest_frequency` (MHz) in {where}."
            )
        tuned_to = line
        if not settings.rest_frequency:
            notes.append(
                f"{path}: no rest frequency, so its velocities are taken as those of {line} MHz. "
                f"If they are not, set `cube_rest_frequency` in {where}."
            )
    zero = (stated or rest) if relative else rest
    frequency = _frequencies(
        keywords, axis, letter, kind or "VRAD", algorithm, zero, settings, path
    )
    corrected = settings.lsrk_correction is not None
    if kind == "FREQ" and stated and not (letter or settings.frame or corrected):
        frequency, remarks = anchored(frequency, keywords, axis, stated, path, where)
        notes += remarks
    velocity = SPEED_OF_LIGHT * (1 - frequency / rest)
    if kind is None:
        notes.append(_assume_radio(keywords[f"CTYPE{suffix}"], frequency / zero, path, where))
    far = np.abs(velocity).min() > _NEARBY and tuned_to != line
    if far and not (settings.rest_frequency or settings.velocity_range):
        hint = f" (the header has {stated / 1e6:.10g})" if stated else ""
        raise InputError(
            f"{path}: covers {frequency.min() / 1e6:.7g} to {frequency.max() / 1e6:.7g} MHz, "
            f"far from the {line} MHz line. Check the file, or to treat another transition as "
            f"this line set `rest_frequency` in {where}, in MHz{hint}."
        )
    return SpectralAxis(
        velocity=velocity,
        rest_frequency=rest,
        to_lsrk=tuple(_TO_LSRK["lsrk" if corrected else frame].tolist()),
        constant=settings.lsrk_correction or 0.0,
        tuned_to=line if settings.rest_frequency else tuned_to,
        ctype=f"{keywords[f'CTYPE{suffix}']}" + (f" (alternate WCS {letter})" if letter else ""),
        frame=frame,
        notes=tuple(notes),
    )


def _description(
    keywords: Keywords, axis: int, settings: LineInput, prefix: str, where: str
) -> tuple[str, str]:
    """The letter of the WCS to use (empty for the primary one), and its frame."""
    frame = settings.frame or _frame(keywords, axis)
    if frame in _TO_LSRK or settings.lsrk_correction is not None:
        return "", frame or "unstated"
    for letter in string.ascii_uppercase:
        other = _FRAMES.get(keywords.get(f"SPECSYS{letter}", ""))
        if other in _TO_LSRK and str(keywords.get(f"CTYPE{axis}{letter}"))[:4] in _SI_UNITS:
            return letter, other
    if frame is None:
        raise InputError(
            f"{prefix}the header does not give the velocity frame (no SPECSYS or VELREF). "
            f'Set `frame` in {where} to "lsrk", "barycentric" or "lsrd".'
        )
    raise InputError(
        f"{prefix}the spectral axis is {frame}, and the header does not fix its relation to LSRK. "
        f"Set `lsrk_correction` (km/s) in {where}, or `frame` if the header is wrong."
    )


def _frame(keywords: Keywords, axis: int) -> str | None:
    if system := str(keywords.get("SPECSYS", "")).upper():
        return _FRAMES.get(system, system)
    ending = re.split("[-_ ]", keywords[f"CTYPE{axis}"].upper())[-1]
    velref = numeric(keywords, "VELREF", 0.0)
    gildas = "lsrk" if "VELO-LSR" in keywords or "VLSR" in keywords else None
    return _FRAMES.get(ending) or _VELREF_FRAMES.get(int(velref) % VELREF_RADIO) or gildas


def _kind(keywords: Keywords, suffix: str, settings: LineInput) -> tuple[str | None, str]:
    """The axis's standard name (None for a velocity of no stated convention), and its ending."""
    ctype = keywords[f"CTYPE{suffix}"].upper()
    kind = ctype[:4]
    algorithm = ctype[4:] if re.fullmatch(r"-([FWVA]2[FWVA]|LOG|TAB|GR[AI])", ctype[4:]) else ""
    if not kind.startswith(("V", "FELO")):
        return kind, algorithm
    if settings.convention:
        in_frequency = kind == "FELO" or algorithm.startswith("-F2")
        endings = {"optical": "-F2W", "relativistic": "-F2V"} if in_frequency else {}
        return _CONVENTIONS[settings.convention], endings.get(settings.convention, "")
    if kind == "FELO":
        return "VOPT", "-F2W"
    if kind in ("VRAD", "VOPT") or algorithm:
        return kind, algorithm
    velref, definition = numeric(keywords, "VELREF", 0.0), str(keywords.get("VELDEF", "")).upper()
    if velref >= VELREF_RADIO or definition.startswith("RADI"):
        return "VRAD", ""
    if definition.startswith("OPTI") or (velref > 0 and ctype != "VELO"):
        return "VOPT", ""
    return ("VELO" if ctype == "VELO" and "SPECSYS" in keywords else None), ""


def _assume_radio(ctype: str, ratio: Array, path: Path, where: str) -> str:
    """Radio is usual for the old spellings, and is assumed while the choice hardly matters."""
    at_stake = SPEED_OF_LIGHT * np.max((1 - ratio) ** 2)
    doubt = f"{path}: CTYPE {ctype} does not say whether velocities are radio or optical"
    if at_stake > max(0.5, SPEED_OF_LIGHT * abs(ratio[1] - ratio[0])):
        raise InputError(
            f"{doubt}, which differ by up to {at_stake:.2g} km/s. Set `convention` in {where}."
        )
    return (
        f"{doubt}; radio is assumed. They differ by up to {at_stake:.2g} km/s: set `convention` "
        f"in {where} to be sure."
    )


def _stated_rest_frequency(keywords: Keywords, letter: str, settings: LineInput) -> float:
    """Hz, or zero if there is none."""
    if settings.cube_rest_frequency:
        return 1e6 * settings.cube_rest_frequency
    for key in (f"RESTFRQ{letter}", "RESTFRQ", "RESTFREQ", f"RESTWAV{letter}"):
        if (value := numeric(keywords, key, 0.0)) > 0:
            if key.startswith("RESTWAV"):
                return 1e3 * SPEED_OF_LIGHT / value
            # Some programs write MHz or GHz, which near an OH line cannot be mistaken.
            return next((value * k for k in (1e6, 1e9) if 1.6e9 < value * k < 1.73e9), value)
    return 0.0


def _frequencies(
    keywords: Keywords,
    axis: int,
    letter: str,
    kind: str,
    algorithm: str,
    zero: float,
    settings: LineInput,
    path: Path,
) -> Array:
    """Each channel's frequency, Hz. ``zero`` is that at which a velocity axis is zero."""
    suffix = f"{axis}{letter}"
    value, pixel = (numeric(keywords, key + suffix) for key in ("CRVAL", "CRPIX"))
    spellings = (f"PC{axis}_{suffix}", f"PC0{axis}_0{axis}", f"PC00{axis}00{axis}")
    factor = next((numeric(keywords, key) for key in spellings if key in keywords), 1.0)
    step = numeric(keywords, f"CDELT{suffix}") * factor
    if f"CD{axis}_{suffix}" in keywords and spellings[0] not in keywords:
        step = numeric(keywords, f"CD{axis}_{suffix}") or step
    if not np.isfinite([value, pixel, step]).all() or step == 0 or algorithm == "-TAB":
        raise InputError(
            f"{path}: the spectral axis needs CRVAL{axis}, CRPIX{axis} and a CDELT{axis} that is "
            "not zero. Mend the header."
        )
    unit = settings.spectral_unit or str(keywords.get(f"CUNIT{suffix}", ""))
    scale = _to_si(unit, kind, value, step, path)
    cards = {"CTYPE1": kind + algorithm, "CRVAL1": value * scale, "CDELT1": step * scale}
    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header(cards | {"CRPIX1": pixel, "RESTFRQ": zero}), fix=False)
            world = wcs.wcs_pix2world(np.arange(keywords[f"NAXIS{axis}"]), 0)[0]
            frequency = _as_frequency(kind, world, zero)
        if not (frequency > 0).all() or not np.isfinite(frequency).all():
            raise ValueError("it gives impossible frequencies")
    except ValueError as error:
        cause = str(error).strip().split("\n")[-1]
        raise InputError(
            f"{path}: unusable spectral axis ({cause}). Check `spectral_unit`, or mend the header."
        ) from None
    return frequency


def _to_si(unit: str, kind: str, value: float, step: float, path: Path) -> float:
    wanted = _SI_UNITS[kind]
    if not unit:
        # The standard says SI, but some programs write km/s or MHz and leave the unit out.
        if (wanted == "m/s" and abs(step) < 10) or (wanted == "Hz" and value < 1e7):
            raise InputError(
                f"{path}: the spectral axis has no unit, and {value:g} in steps of {step:g} does "
                f'not look like {wanted}. Set `spectral_unit`, such as "km/s" or "MHz".'
            )
        return 1.0
    plain = re.sub(r"[ .]?s\^?-1$|/sec$", "/s", unit.lower())
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(_UNIT_SPELLINGS.get(plain, unit)).to(wanted))
    except ValueError:
        raise InputError(
            f"{path}: {unit!r} is not a unit for a {kind} axis. Set `spectral_unit`."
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
    return np.asarray(units.Quantity(world, _SI_UNITS[kind]).to_value("Hz", equivalence))
