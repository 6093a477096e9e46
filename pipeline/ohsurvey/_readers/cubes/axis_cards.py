"""What a header says of its spectral axis: its frame, its kind and its rest frequency.

Several cards can say each. They are ranked as in wcslib, and a disagreement goes to ``doubts``.
"""

import re
import string

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers.cubes.cards import Keywords, numeric, quoted
from ohsurvey._readers.velocities import (
    FRAMES,
    TO_LSRK,
    VELREF_FRAMES,
    VELREF_RADIO,
    hertz_per_unit,
)
from ohsurvey._settings.inputs import LineInput, TableSettings

SI_UNITS = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "ENER": "J", "WAVN": "/m"}
SI_UNITS |= {"VRAD": "m/s", "VOPT": "m/s", "VELO": "m/s", "ZOPT": "", "BETA": ""}
_CONVENTIONS = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}
_ALGORITHM = re.compile(r"-([FWVA]2[FWVA]|LOG|TAB|GR[AI])")
_SAME_FREQUENCY = 1e-7  # of two statements of one rest frequency: 0.03 km/s
_OFFSETS = 1e7  # Hz: a frequency below this is an offset from the line
_CLASS_VELOCITIES = ("VELO-LSR", "VELO-HEL", "VELO-OBS", "VELO-EAR", "VLSR")

AxisSettings = LineInput | TableSettings


def offset_origin(keywords: Keywords, suffix: str) -> str | None:
    """If the axis holds CLASS's offsets in frequency, the card with the velocity (m/s) of zero."""
    offsets = (
        str(keywords.get(f"CTYPE{suffix}")).upper() in ("FREQ", "FREQUENCY")
        and str(keywords.get(f"CUNIT{suffix}", "")).lower() in ("", "hz")
        and abs(numeric(keywords, f"CRVAL{suffix}")) < _OFFSETS
        and abs(numeric(keywords, f"CDELT{suffix}")) > 10
    )
    return next((key for key in _CLASS_VELOCITIES if offsets and key in keywords), None)


def description(
    keywords: Keywords, axis: int, settings: AxisSettings, where: str, doubts: list[str]
) -> tuple[str, str]:
    """The letter of the WCS to use (empty for the primary one), and its frame.

    Its errors do not name the file.
    """
    corrected = settings.lsrk_correction is not None
    frame = settings.frame or _frame(keywords, axis, where, [] if corrected else doubts)
    if frame in TO_LSRK or corrected:
        return "", frame or "unstated"
    for letter in string.ascii_uppercase:
        other = FRAMES.get(str(keywords.get(f"SPECSYS{letter}", "")).upper())
        if other in TO_LSRK and str(keywords.get(f"CTYPE{axis}{letter}"))[:4] in SI_UNITS:
            return letter, other
    if frame is None:
        raise InputError(
            "the header does not give the velocity frame (no SPECSYS or VELREF). "
            f'Set `frame` in {where} to "lsrk", "barycentric" or "lsrd".'
        )
    cards = quoted(keywords, "SPECSYS", f"CTYPE{axis}", "VELREF", "VELO-OBS", "VELO-EAR")
    raise InputError(
        f"the frame of the spectral axis is {frame} ({cards}), and the header does not fix its "
        f"relation to LSRK. Set `lsrk_correction` (km/s) in {where}, or `frame` if the header is "
        "wrong."
    )


def _frame(keywords: Keywords, axis: int, where: str, doubts: list[str]) -> str | None:
    ctype, system = keywords[f"CTYPE{axis}"].upper(), str(keywords.get("SPECSYS", "")).upper()
    code = int(numeric(keywords, "VELREF", 0.0)) % VELREF_RADIO
    stated = {
        "SPECSYS": FRAMES.get(system, system),
        f"CTYPE{axis}": FRAMES.get(re.split("[-_ ]", ctype)[-1]),
        "VELREF": VELREF_FRAMES.get(code),
        "VELDEF": FRAMES.get(str(keywords.get("VELDEF", "")).upper().partition("-")[2]),
    }
    if origin := offset_origin(keywords, str(axis)):
        # Such offsets are in the source's frame, and their origin names that of the velocities.
        stated = {origin: FRAMES[origin[-3:]]} | stated
        stated = {key: frame for key, frame in stated.items() if frame != FRAMES["SOURCE"]}
    stated = {key: frame for key, frame in stated.items() if frame}
    if not stated:
        if "VLSR" in keywords and "VELO-LSR" not in keywords:
            doubts.append(
                f"no card gives the frame, and LSRK is assumed from {quoted(keywords, 'VLSR')}. "
                f"To be sure, set `frame` in {where}."
            )
        return "lsrk" if "VELO-LSR" in keywords or "VLSR" in keywords else None
    first, frame = next(iter(stated.items()))
    if len(set(stated.values())) > 1 and frame in TO_LSRK:
        doubts.append(
            f"{quoted(keywords, *stated)} disagree about the frame. {first} is followed: if it is "
            f"wrong, set `frame` in {where}."
        )
    return frame


def kind_of(keywords: Keywords, suffix: str, settings: AxisSettings) -> tuple[str | None, str]:
    """The axis's standard name (None for a velocity of no stated convention), and its ending."""
    ctype = keywords[f"CTYPE{suffix}"].upper()
    kind = ctype[:4]
    algorithm = ctype[4:] if _ALGORITHM.fullmatch(ctype[4:]) else ""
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
    older = _older_conventions(keywords)
    if "VRAD" in older.values():
        return "VRAD", ""
    if older.get("VELDEF") == "VOPT" or (older.get("VELREF") and ctype != "VELO"):
        return "VOPT", ""
    standard = older.get("VELDEF") or (ctype == "VELO" and "SPECSYS" in keywords)
    return ("VELO" if standard else None), ""


def _older_conventions(keywords: Keywords) -> dict[str, str]:
    velref, veldef = numeric(keywords, "VELREF", 0.0), str(keywords.get("VELDEF", "")).upper()
    stated = {"VELREF": "VRAD" if velref >= VELREF_RADIO else "VOPT" if velref > 0 else None}
    stated["VELDEF"] = {"RADI": "VRAD", "OPTI": "VOPT", "RELA": "VELO"}.get(veldef[:4])
    return {key: kind for key, kind in stated.items() if kind}


def convention_doubt(keywords: Keywords, suffix: str, kind: str) -> str | None:
    """Why a velocity axis might have another convention than ``kind``, if it might."""
    older, ctype = _older_conventions(keywords), keywords[f"CTYPE{suffix}"].upper()
    name = next((name for name, code in _CONVENTIONS.items() if code == kind), None)
    if name is None or not suffix.isdigit():
        return None
    cards = quoted(keywords, f"CTYPE{suffix}", *older)
    if set(older.values()) - {kind}:
        return f"{cards} disagree about the Doppler convention, and {name} is used"
    if ctype == "VELO" and not older:
        return f"{cards} is read as relativistic, by the standard, but often means radio"
    return None


def unknown_ending(ctype: str) -> bool:
    """Whether a CTYPE ends in something that is neither a known algorithm nor a frame."""
    ending = ctype.upper().rpartition("-")[2]
    return "-" in ctype and bool(ending) and not (_ALGORITHM.search(ctype) or ending in FRAMES)


def stated_rest_frequency(
    keywords: Keywords, letter: str, settings: AxisSettings, where: str, doubts: list[str]
) -> float:
    """Hz, or zero if there is none."""
    if settings.cube_rest_frequency:
        return 1e6 * settings.cube_rest_frequency
    stated = {}
    own = (f"RESTFRQ{letter}", f"RESTWAV{letter}") if letter else ()
    for key in own if any(key in keywords for key in own) else ("RESTFRQ", "RESTFREQ", "RESTWAV"):
        if (value := numeric(keywords, key, 0.0)) > 0:
            # Some programs write MHz or GHz, which near an OH line cannot be mistaken.
            hertz = value * (hertz_per_unit(value) or 1)
            stated[key] = 1e3 * SPEED_OF_LIGHT / value if "WAV" in key else hertz
    first, frequency = next(iter(stated.items()), ("", 0.0))
    if any(abs(other / frequency - 1) > _SAME_FREQUENCY for other in stated.values()):
        doubts.append(
            f"{quoted(keywords, *stated)} disagree. {first} is used: if it is wrong, set "
            f"`cube_rest_frequency` in {where}."
        )
    return frequency
