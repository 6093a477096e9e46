"""What a table says about itself in its comments, labels and metadata, stated as claims."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ohsurvey._model.lines import GAUSSIAN_AREA, SPEED_OF_LIGHT
from ohsurvey._readers.tables.columns import BLANKS, Column, Columns, plain_name
from ohsurvey._readers.tables.judge import Claim, Weight
from ohsurvey._readers.velocities import (
    FRAMES,
    HERTZ,
    VELREF_FRAMES,
    VELREF_RADIO,
    hertz_per_unit,
    line_at,
)


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_IS = r"\s*(?:[:=]|\bis\b|\bare\b)?\s*(?:given )?(?:in )?(?:the )?['\"(\[]?"
_NUMBER = r"[-+−]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d{1,3})?"
VELOCITY_UNIT = r"k?m ?(?:/ ?s(?:ec)?|[ .]?s\^?\{?-1\}?)"
FREQUENCY_UNIT = r"[kmg]?hz"
_INTENSITY_UNIT = (
    r"(?:[muµμ]|milli-?|micro-?)?(?:jy|janskys?|janskies)"
    r"(?:(?: ?/ ?| per )\w+(?:\^2)?|[ .]beam\^?-1)?"
    r"|(?-i:[muµμ]?K)|(?:milli-?|micro-?)?kelvins?|counts|%|percent"
)
_ANGLE_UNIT = r"(?:decimal )?(?:hours?|hrs?|degrees?|deg|radians?|rad)"
_UNIT = rf"({VELOCITY_UNIT}|{FREQUENCY_UNIT}|{_INTENSITY_UNIT}|{_ANGLE_UNIT})(?![\w/*]|\.\w)"
_UNIT_IN_TITLE = _pattern(  # flux_mJy_beam, T/mK, ra_hours
    r"[_/ ]([mu]?jy(?:[_/](?:per_)?beam)?|mk|(?-i:K)|hours?|hrs?|h|rad(?:ians?)?)$"
)
_BUNIT = _pattern(r"bunit ?= ?'([^']+)'")
_OF_A_COLUMN = re.compile(r"t(type|unit|comm|ctyp|ucd)\d+")  # cards that are kept with their column
_HEDGE = _pattern(r"\b(from|not|no|original(ly)?|was|were|before|convert\w*|precess\w*)\b")

_PROSE = ("comments", "comment", "description", "notes", "note", "remarks")
_OF_COORDINATES = ("frame", "convention", "equinox", "epoch")

_FRAME_WORD = _pattern(
    r"(?<![a-z])v?_?(lsr[kd]?|gsr|(?:helio|bary|topo|geo|galacto)centric|heliocen|barycent|topocent"
    r"|geocentr|galactoc|helio|bary|topo|(?<=v)hel|(?<=v_)hel|(?<=relative to the )sun"
    r"|(?<!of )barycent(?:re|er))(?![a-z])"
    r"(?! (?:dist|radi(?:us|i)\b|time|jul|date))"
    r"|(?:^\[|(?:hz|m/s|velo|felo|freq)-)([a-z]{3,8})\b"  # [CMBDIPOL] and km/s-HEL
)
_FRAME_KEY = _pattern(
    rf"(?:\bspecsys|frame|spectral system|\bvelocit(?:y|ies)(?= (?:is|are))"
    rf"|\bvel(?:oref|sys|typ)){_IS}(\w+)|\bveldef\W+\w{{4}}-(\w+)"
)
_DYNAMICAL = _pattern(r"dynamic(al)? lsr\b|\blsr\W+dynamic(al)?")
_CONVENTION_KEY = _pattern(
    rf"(?:convention|definition|doppler|\bveldef|\bvelocit(?:y|ies)(?= (?:is|are))){_IS}"
    r"(radi|opti|rela|true)"
)
_CONVENTION_WORD = _pattern(
    r"(?<![a-z])(radi(?=o)|opti|rela)(?:o|cal|tivistic)[ _,-]*(?:lsrk? )?"
    r"(?:vel|conv|def|dopp|[)\]]|$)|(?<![a-z])(?:v_?|dopplerveloc\.)(rad|opt)(?![a-z])"
    r"|\b(felo|(?-i:cz))\b"
)
_CONVENTIONS = {"rad": "radio", "opt": "optical", "rel": "relativistic", "tru": "relativistic"}
_CONVENTIONS |= {"fel": "optical", "cz": "optical"}
_REST = _pattern(
    r"\b(rest[ _-]?fre?q(?:uency|\.)?|(?:f|nu|freq)_?(?:0|rest)\b|rest_value)"
    rf"(?:[ _]?1[67]\d\d(?=\s*[:=]))?\s*(?:[(\[]({FREQUENCY_UNIT})[)\]])?(?: of)?{_IS}"
    rf"(\d(?:,\d{{3}}){{2,}}|{_NUMBER})\s*({FREQUENCY_UNIT})?"
)
_REST_WAVELENGTH = _pattern(r"\brestwav ?= ?(0?\.\d*[1-9]\d*|[1-9]\.\d*[ed]-0*1)\b")  # metres
_EQUINOX_KEY = _pattern(
    r"(equinox|radec?sys|coo\w*|positions?|frame|system|\bra\W{1,6}dec|\(wcs)"
    rf"(?: of)?{_IS}(?:eq_)?(fk[45]|icrs|[bj]?[12]\d{{3}}(?:\.\d*)?)(?![\w+-])"
)
_EQUINOX_WORD = _pattern(
    r"(?<![a-z])(fk4|fk5|icrs)|((?:(?<![a-z])|(?<=ra)|(?<=de)|(?<=dec))[bj](?:19[05]0|1975|2000))"
    r"(?![\d+-])|(?:\bra|\bdec?|[(_])[ _]?(19[05]0|2000)(?![\d+-])"
    r"|\b(1950)(?:\.0)? (?:coord|position|equinox)"
)
_OTHER_SKY = _pattern(
    r"(?:coo\w*|frame|system)\W+(?:are |is )?(galactic|ecliptic)\b(?! (?:plane|cent|bulge|lon|lat))"
    r"|\b(galactic|ecliptic) coord|\bctype\d\W+([ge]lon)"
)
_EPOCH = _pattern(rf"epoch{_IS}([bj]?[12]\d{{3}}(?:\.\d*)?)")
_SYSTEMS = {"ICRS": "J2000", "FK5": "J2000", "FK4": "B1950"}
_USUAL_EQUINOXES = ("B1900", "B1950", "J2000")
_FIRST_FK5 = 1984  # the year from which a bare equinox is Julian, as in the FITS standard
_UNIT_OF = _pattern(rf"([^\W\d][\w*]{{0,40}})(?: (?:is|are))?(?: in | ?[(\[]| ?[:=] ?'?){_UNIT}")
_UNIT_WORD = _pattern(rf"(?<![\w/.])(?<!\d ){_UNIT}")
_SUBJECTS = {  # of a statement of a unit, where it is not a column's own title
    "axis": _pattern(r"v_?(lsrk?)?|vel(o|ocity|ocities)?(_?units?)?|x?_?units?"),
    "value": _pattern(
        r"[by]?_?units?|flux(es)?|densit(y|ies)|intensit(y|ies)|brightness|temperatures?|values?"
        r"|data|spectrum|spectra|amplitudes?|t_?(b|mb)|(flux|data|intensity)_?units?"
    ),
    "angle": _pattern(r"units?|coord\w*|positions?|angles?"),
    "longitude": _pattern(r"ra|ascensions?"),
}
_ANGLE = (
    r"[-+−]?\d+(?:(?::|[hd°] ?)\d[\d.]*(?:(?::|[m′'] ?)\d[\d.]*)?[ms″]?| \d+ \d[\d.]*"
    rf"|\.\d\d\.\d[\d.]*)|{_NUMBER}"
)
_REMARK = r" ?(?:/ ?)?[(\[]?(?:in )?"  # between a number and its unit, as in 2.5 / [arcsec]
_COORDINATE = _pattern(
    r"(?<![\w.-])(?:obs)?(ra|dec|glon|glat)(?:_?deg|_?[bj]?2000|_?b?1950)?"
    rf"\s*(?:[(\[]([^)\]]{{1,20}})[)\]])?\s*[:=]\s*'?({_ANGLE})"
    rf"(?:{_REMARK}({_ANGLE_UNIT}|hourangle|h)\b(?! ?[:=]))?"
)
_CARTA_CENTRE = _pattern(
    rf"(?:point|rotbox|ellipse) ?\(wcs:(\w+)\) ?\[\[?({_ANGLE})(?:deg)?, ?({_ANGLE})(?:deg)?\]"
)
_ARCSEC = {"arcsec": 1.0, "″": 1.0, "arcmin": 60.0, "′": 60.0, "mas": 1e-3}
_ARCSEC |= {"deg": 3600.0, "rad": 206264.806}
_WIDTH_UNIT = "|".join(_ARCSEC)
_BEAM = _pattern(
    rf"\b(bmaj|bmin|bpa)(?: ?[(\[]({_WIDTH_UNIT})\w*[)\]])?\s*[:=]\s*'?({_NUMBER})"
    rf"(?:{_REMARK}({_WIDTH_UNIT})(?:onds?|utes?|rees?|ians?)?(?![a-z]))?"
)
_WHOLE_BEAM = _pattern(
    rf"\bbeam(?: size| fwhm)?\s*[:=]\s*({_NUMBER})(?: ?({_WIDTH_UNIT})? ?[x×] ?({_NUMBER}))?"
    rf"\s*({_WIDTH_UNIT}|arcsec2)\s*(?:[,;/]|$)"
)
_FACTOR = _pattern(
    r"\b(?:in (?:units of )?|(?:multiplied|scaled|divided) by )(?:10 ?(?:\^|\*\*)|1e[-+]?\d)"
    r"|\b(?:units of|(?:multiplied|scaled|divided) by) (?:100+|0\.0+1)\b"
)
# CARTA's first line: "Z-profile-Region_1-Statistic_Mean-Coordinate_Stokes_V oh.fits".
_STATISTIC = re.compile(r"Z-profile-(?!Cursor-).*-Statistic_([A-Za-z]+)")
_POLARISATION = _pattern(
    r"(?:-coo[a-z]+_(?:stokes_)?|^(?:stokes|polari[sz]ation) ?[:=] ?'?)"
    r"([quv]|xy|yx|rl|lr|pf?(?:total|linear)|pangle)\b(?![ ,]+[quv]\b)"
)
_LEVEL = _pattern(
    rf"\b(continuum|tbg)(?:[ _]?(1[67]\d\d))?\s*[:=]\s*({_NUMBER})"
    rf"\s*({_INTENSITY_UNIT})?\s*(?:[,;]|$)"
)


def claims_of(columns: Columns) -> list[Claim]:
    """All that a table's metadata and comments say."""
    lines = _lines((*_meta_lines(columns.meta), *columns.comments))
    return _as_equinoxes([claim for line in lines for claim in _in_line(line)])


def claims_about(column: Column) -> list[Claim]:
    """What one column's title, unit and label say of its frame, convention and equinox."""
    claims = []
    for line in _lines((column.title, column.unit, column.label)):
        found = [c for c in _in_line(line) if c.topic in (*_OF_COORDINATES, "polarisation")]
        sure = not _HEDGE.search(line)
        claims += [replace(c, weight=Weight.COLUMN) if sure else c for c in found]
    return _as_equinoxes(claims)


def units_for(column: Column, subjects: Sequence[str], claims: Iterable[Claim]) -> list[Claim]:
    """The units claimed for a column: its own, or those said of its title or its ``subjects``."""
    found = []
    if column.unit.strip("- "):
        quote = f"{column.title} in {column.unit}"
        found.append(Claim("unit", column.unit.strip(), Weight.COLUMN, quote))
    elif suffix := _UNIT_IN_TITLE.search(column.title):
        unit = re.sub("(?i)^mk", "mK", suffix[1])
        found.append(Claim("unit", unit, Weight.STATED, column.title))
    for label in _lines([column.label]):
        if match := re.search(rf"(?i)(?:\bin |[(\[]){_UNIT}", label):
            found.append(Claim("unit", match[1], Weight.STATED, label))
    for claim in claims:
        if claim.topic == "unit":
            word, unit = claim.value
            named = plain_name(word)[0] == plain_name(column.title)[0]
            if not word or named or any(_SUBJECTS[s].fullmatch(word) for s in subjects):
                found.append(replace(claim, value=unit))
    return found


def _lines(texts: Iterable[str]) -> Iterator[str]:
    """The lines of some texts, without their comment marks."""
    for text in texts:
        for line in text.split("\n"):
            if line := _requoted(" ".join(line[:500].split())).strip('#%!",; '):
                yield line


def _requoted(line: str) -> str:
    """A line with no quotes around its keys, single ones around its values, and true primes."""
    line = re.sub(r"""["'](\w+)["'](?= ?:)""", r"\1", line)
    line = re.sub(r'([:=] ?)"([^"]*)"', r"\1'\2'", line)
    for quote, prime in (("''", "″"), ('"', "″"), ("'", "′")):
        if not re.search(rf"(?<!\d){quote}", line):  # so none of them opens a quotation
            line = line.replace(quote, prime)
    return line


def _meta_lines(meta: Mapping[str, Any], depth: int = 0) -> Iterator[str]:
    for key, value in meta.items():
        name = str(key).lower()
        if name in _PROSE and not isinstance(value, Mapping):
            yield from map(str, value if isinstance(value, list | tuple) else [value])
        elif isinstance(value, Mapping) and depth < 2 and name != "doubts":
            yield from _meta_lines(value, depth + 1)
        elif hasattr(value, "transform_to") and value.isscalar:  # a SkyCoord
            yield f"Point (wcs:ICRS) [{value.icrs.ra.deg:.10f}, {value.icrs.dec.deg:.10f}]"
        elif name == "bunit":
            yield f"{key} = '{value}'"
        elif not isinstance(value, Mapping | list) and not _OF_A_COLUMN.fullmatch(name):
            yield f"{key} = {value}"


def _in_line(line: str) -> list[Claim]:
    found = [*_frames(line), *_conventions(line), *_equinoxes(line), *_units(line), *_sizes(line)]
    found += _kinds(line)
    hedged = bool(_HEDGE.search(line))
    claims = []
    for topic, value, stated in found:
        doubtful = hedged and topic in (*_OF_COORDINATES, "unit")
        weight = Weight.STATED if stated and not doubtful else Weight.MENTION
        claims.append(Claim(topic, value, weight, line[:80]))
    return claims


Found = Iterator[tuple[str, Any, bool]]  # topic, value, and whether it is plainly stated


def _frames(line: str) -> Found:
    line = _DYNAMICAL.sub("LSRD", line)
    for match in _FRAME_KEY.finditer(line):
        word = (match[1] or match[2]).upper()
        if word in FRAMES:
            yield "frame", FRAMES[word], True
        elif re.match("(?i)specsys ?=", match[0]) and word.lower() not in BLANKS:
            yield "frame", word, True
    for code in re.findall(r"(?i)\bvelref\s*[:=]\s*([0-9]{1,3})\b", line):
        if frame := VELREF_FRAMES.get(int(code) % VELREF_RADIO):
            yield "frame", frame, True
            if int(code) < VELREF_RADIO:
                yield "convention", "optical", False
    for match in _FRAME_WORD.finditer(line):
        if frame := FRAMES.get((match[1] or match[2]).upper()):
            yield "frame", frame, False


def _conventions(line: str) -> Found:
    for pattern in (_CONVENTION_KEY, _CONVENTION_WORD):
        for match in pattern.finditer(line):
            word = next(filter(None, match.groups()))[:3].lower()
            if word in _CONVENTIONS:
                yield "convention", _CONVENTIONS[word], pattern is _CONVENTION_KEY


def _equinoxes(line: str) -> Found:
    for year in map(_equinox, _EPOCH.findall(line)):
        if year in _USUAL_EQUINOXES:  # any other epoch is the date of an observation
            yield "epoch", year, True
    line = _EPOCH.sub("", line)
    for key, word in _EQUINOX_KEY.findall(line):
        if key.lower() == "equinox" or _equinox(word) in (*_USUAL_EQUINOXES, *_SYSTEMS):
            yield "equinox", _equinox(word), True
    for groups in _EQUINOX_WORD.findall(line):
        yield "equinox", _equinox("".join(groups)), False


def _equinox(word: str) -> str:
    if (word := word.upper()) in _SYSTEMS:
        return word
    year = float(word.lstrip("BJ"))
    letter = word[0] if word[0] in "BJ" else "B" if year < _FIRST_FK5 else "J"
    return f"{letter}{year:g}"


def _as_equinoxes(claims: list[Claim]) -> list[Claim]:
    """A system or an epoch stands for an equinox, unless something says it more exactly."""
    stated = {c.value for c in claims if c.topic == "equinox" and c.weight}
    settled = []
    for claim in claims:
        if claim.topic == "epoch":
            settled += [] if stated else [replace(claim, topic="equinox")]
        elif claim.topic != "equinox":
            settled.append(claim)
        elif claim.value == "ICRS" or ("ICRS" in stated and claim.value[0] == "J"):
            settled.append(replace(claim, value="J2000"))  # ICRS has no equinox of its own
        elif claim.value not in _SYSTEMS:
            settled.append(claim)
        elif not any(other[0] == _SYSTEMS[claim.value][0] for other in stated):
            settled.append(replace(claim, value=_SYSTEMS[claim.value]))
    return settled


def _kinds(line: str) -> Found:
    """Signs that the numbers are of another kind than they are taken for."""
    for groups in _OTHER_SKY.findall(line):
        yield "sky", "".join(groups), False
    for factor in _FACTOR.findall(line):
        yield "factor", factor, False
    for statistic in _STATISTIC.findall(line):
        yield "statistic", statistic.lower(), True
    for polarisation in _POLARISATION.findall(line):
        yield "polarisation", polarisation, True


def _units(line: str) -> Found:
    if card := _BUNIT.match(line):
        yield "unit", ("bunit", card[1].strip()), True
        return
    for match in _UNIT_OF.finditer(line):
        # In "rest frequency (MHz): 1667" or "peak flux (Jy) = 2" the unit is that of one number.
        if not re.match(r"[)\]]?\s*[:=]\s*[-+.\d]", line[match.end() :]):
            yield "unit", (match[1], match[2]), True
    if re.search(r"(?i)\bra\W{1,6}dec\w*\W+(?:\w+ ){0,2}rad(ians?)?\b", line):
        yield "unit", ("angles", "radians"), True
    for match in _UNIT_WORD.finditer(line):
        if not re.match(r"[)\]]?\s*[:=]\s*[-+.\d]", line[match.end() :]):
            yield "unit", ("", match[1]), False


def _float(text: str) -> float:
    text = text.lower().replace("d", "e").replace("−", "-")
    return float(text.replace(",", "." if text.count(",") == 1 else ""))


def _sizes(line: str) -> Found:
    """Rest frequencies in Hz, beams in arcsec, and levels and coordinates with their units."""
    for key, before, digits, after in _REST.findall(line):
        value = _float(digits)
        guess = hertz_per_unit(value) or (1.0 if value > 1e7 else 1e6 if value > 1e3 else 1e9)
        value *= HERTZ.get((before or after).lower(), guess)
        # "Rest frequency: 1667 MHz" may be only the line's name, which RESTFRQ never is.
        nominal = round(value) % 10**6 == 0 and " " in key if 0 < value < 1e13 else None
        # Whereas f0 may be the middle of the band.
        plain = bool(re.match("(?i)rest.?fr", key))
        if nominal is not None and (plain or line_at(value)):
            yield "rest frequency", value, plain and not nominal
    for digits in _REST_WAVELENGTH.findall(line):
        yield "rest frequency", 1e3 * SPEED_OF_LIGHT / _float(digits), False
    for key, before, digits, after in _BEAM.findall(line):
        scale = 1.0 if key.lower() == "bpa" else _ARCSEC[(after or before or "deg").lower()]
        yield key.lower(), _float(digits) * scale, True
    for major, own, minor, unit in _WHOLE_BEAM.findall(line):
        if unit.lower() == "arcsec2":  # CASA's specflux gives only the area
            yield "bmaj", abs(_float(major)) ** 0.5 / GAUSSIAN_AREA, True
            continue
        yield "bmaj", _float(major) * _ARCSEC[(own or unit).lower()], True
        if minor:
            yield "bmin", _float(minor) * _ARCSEC[unit.lower()], True
    for name, oh_line, digits, unit in _LEVEL.findall(line):
        yield f"{name.lower()} {oh_line}".strip(), (_float(digits), unit), True
    for name, before, text, after in _COORDINATE.findall(line):
        yield name.lower(), (text, after or before), True
    if centre := _CARTA_CENTRE.search(line):
        names = {"GALACTIC": ("glon", "glat"), "ECLIPTIC": ()}.get(centre[1].upper(), ("ra", "dec"))
        for name, text in zip(names, centre.groups()[1:], strict=False):
            yield name, (text, ""), True
