"""A FITS header's values, and what is done about cards that are damaged or repeated."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from astropy.io import fits

from ohsurvey._errors import InputError

Keywords = Mapping[str, Any]

SPECTRAL_AXIS = re.compile(r"FREQ|VRAD|VOPT|VELO|FELO|VLSR|VHEL|WAVE|AWAV|ZOPT|BETA|ENER|WAVN")
_SKY_AXIS = re.compile(r"(RA|DEC|[GE]LON|[GE]LAT)(-.*)?")
# Numbers that no setting replaces, and whose defaults would give other positions or values.
_ESSENTIAL = re.compile(
    r"(?:CRVAL|CRPIX|CDELT|CROTA)(\d)|(?:PC|CD|PV)0*(\d)_?0*\d+|LONPOLE|LATPOLE|BSCALE|BZERO|EQUINOX"
)
_OTHER_NUMBERS = re.compile(
    r"BMAJ|BMIN|BPA|BLANK|EPOCH|RESTFRE?Q[A-Z]?|RESTWAV|VELREF|ALTRVAL|ALTRPIX|VLSR"
    r"|VELO-(LSR|HEL|OBS|EAR)|(CRVAL\d|CRPIX\d|CDELT\d|(PC|CD)\d_\d)[A-Z]"
)
_WORDS = re.compile(r"(CTYPE|CUNIT)\d|BUNIT|SPECSYS|VELDEF|RADEC?SYS")
_OF_THE_DATA = re.compile(r"BSCALE|BZERO|BLANK")
_OF_THE_AXES = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|PC|CD|PV)\d.*|L(ON|AT)POLE")
_OLD_SPELLING = re.compile(r"(PC|CD|PV)0+(\d)_?0+(\d)")
_BEAM_IN = re.compile(r"(?i)(?:^|[(\[]|\bin )(arcsec|arcmin|rad(?:ians?)?\b)")


def _cards(header: fits.Header) -> Iterator[tuple[str, Any, str, bool]]:
    """Each card's keyword, value and comment, and whether it broke the standard."""
    with warnings.catch_warnings(action="ignore"):
        for card in header.cards:
            try:
                key, value, comment, broken = card.keyword, card.value, card.comment, False
            except (fits.VerifyError, ValueError):
                try:
                    card.verify("silentfix+ignore")  # which keeps its text as a string
                    key, value, comment = card.keyword, card.value, ""
                except (fits.VerifyError, ValueError):
                    key, value, comment = card.keyword, "?", ""
                broken = True
            if isinstance(value, str) and key not in ("HISTORY", "COMMENT", ""):
                if "=" in key or value.lstrip().startswith("="):  # the sign is out of its place
                    key, _, value = f"{key}{value}".partition("=")
                    value, broken = re.sub(r"\s+/.*", "", value), True
                value = value.strip().strip("'\"").strip() if broken else value.strip()
            yield key.strip().upper(), value, comment, broken


def keywords_of(header: fits.Header) -> dict[str, Any]:
    """A header's values as they stand. HISTORY and COMMENT are lists."""
    found: dict[str, Any] = {"HISTORY": [], "COMMENT": []}
    for key, value, _, _ in _cards(header):
        if key in ("HISTORY", "COMMENT"):
            found[key].append(str(value))
        elif key and isinstance(value, str | int | float):
            found[key] = value
    return found


def image_keywords(
    primary: fits.Header, own: fits.Header, source: Path | str, notes: list[str]
) -> dict[str, Any]:
    """An image's values, in which every card that we use is sound. Doubts go to ``notes``.

    An extension may leave its unit and beam to the primary header, but not its scaling, nor a part
    of its axes.
    """
    keywords = _mended(own, source, notes)
    if primary is own:
        return keywords
    inherited = _mended(primary, source, notes)
    for key, value in inherited.items():
        if key in ("HISTORY", "COMMENT"):
            keywords[key] = value + keywords[key]
        elif not (_OF_THE_DATA.fullmatch(key) or ("CTYPE1" in own and _OF_THE_AXES.fullmatch(key))):
            keywords.setdefault(key, value)
    return keywords


def _mended(header: fits.Header, source: Path | str, notes: list[str]) -> dict[str, Any]:
    keywords, seen = keywords_of(header), dict[str, Any]()
    for key, given, comment, broken in _cards(header):
        essential = _ESSENTIAL.fullmatch(key)
        if essential and not _is_used(keywords, key, essential[1] or essential[2]):
            essential = None
        elif not (essential or _OTHER_NUMBERS.fullmatch(key) or _WORDS.fullmatch(key)):
            continue
        value: Any = str(given) if isinstance(given, str | int | float) else None
        if not _WORDS.fullmatch(key):
            value, broken = _number(given, key, broken)
        blank = not isinstance(given, str | int | float | complex) or given == ""
        card = f"{source}: the card {key} " + ("has no value" if blank else f"= {given!s:.40}")
        if value is None:
            if essential and not (blank and key == "EQUINOX"):
                raise InputError(f"{card}{'' if blank else ' is not a number'}. Mend the header.")
            if not (blank or _ESSENTIAL.fullmatch(key)):
                notes.append(f"{card} is not a number, and is left out.")
            continue
        if broken:
            notes.append(f"{card} is not valid FITS, and is read as {value!r}.")
        if key in ("BMAJ", "BMIN") and (unit := _BEAM_IN.search(comment)) and "deg" not in comment:
            notes.append(f"{card} is read in {unit[1]}, as its comment says, and not in degrees.")
            value /= {"arcsec": 3600, "arcmin": 60}.get(unit[1].lower(), math.pi / 180)
        if seen.get(key, value) != value:
            notes.append(
                f"{source}: {key} is given twice, as {seen[key]!r} and {value!r}. The last is used."
            )
        seen[key] = value
    _drop_rival_spellings(seen, source, notes)
    used = (_ESSENTIAL, _OTHER_NUMBERS, _WORDS)
    return {k: v for k, v in keywords.items() if not any(p.fullmatch(k) for p in used)} | seen


def _drop_rival_spellings(seen: dict[str, Any], source: Path | str, notes: list[str]) -> None:
    """PC001001 and PC01_01 are older spellings of PC1_1, which outranks them."""
    first: dict[str, str] = {}
    for key in sorted(filter(_ESSENTIAL.fullmatch, seen), key=len):
        kept = first.setdefault(_OLD_SPELLING.sub(r"\1\2_\3", key), key)
        if not math.isclose(seen[kept], seen[key], rel_tol=1e-6, abs_tol=1e-12):
            notes.append(f"{source}: {quoted(seen, kept, key)} disagree. {kept} is used.")
            del seen[key]


def _is_used(keywords: Keywords, key: str, axis: str | None) -> bool:
    if key == "EQUINOX":
        return any(str(keywords.get(f"CTYPE{n}")).upper().startswith("RA") for n in range(1, 8))
    if axis is None or _SKY_AXIS.fullmatch(str(keywords.get(f"CTYPE{axis}")).upper()):
        return True
    return numeric(keywords, f"NAXIS{axis}", 1) > 1


def _number(given: Any, key: str, broken: bool) -> tuple[float | None, bool]:
    """A card's number, if its text can mean only one; and whether it had to be mended."""
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        return None, broken
    if isinstance(given, str):
        text = given.upper().replace("D", "E")
        text = text.lstrip("JB") if key in ("EQUINOX", "EPOCH") else text
        mended = re.sub(r"(\.\d+)([-+]\d{1,3})$", r"\1E\2", text)  # Fortran may leave out the E
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):  # which might be thousands
            mended = mended.replace(",", ".")
        try:
            given, broken = float(mended), broken or mended != text
        except ValueError:
            return None, broken
    return (given if math.isfinite(given) else None), broken


def numeric(keywords: Keywords, key: str, default: float = math.nan) -> float:
    """A keyword's number, which some programs write in quotes."""
    try:
        value = float(keywords[key])
    except (KeyError, ValueError):
        return default
    return value if math.isfinite(value) else default


def quoted(keywords: Keywords, *keys: str) -> str:
    """Those of these cards that the header has, for a message."""
    values = ((key, keywords[key]) for key in keys if key in keywords)
    return ", ".join(
        f"{key} = {value!r}" if isinstance(value, str) else f"{key} = {value:.10g}"
        for key, value in values
    )
