"""What a table says about itself, in comments, labels and metadata, and what is made of it.

Everything is first stated as a `Claim`. `Judge` alone decides between claims.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Column, Columns, plain_name
from ohsurvey._readers.velocities import FRAMES, VELREF_FRAMES, VELREF_RADIO, hertz_per_unit


class Weight(IntEnum):
    """How surely a claim is about the numbers in the table."""

    MENTION = 0  # a word in a sentence: it earns a warning, and changes nothing
    STATED = 1  # a keyword or a plain statement
    COLUMN = 2  # in one column's own title or label


@dataclass(frozen=True)
class Claim:
    """``quote`` is the text that gives ``topic`` this ``value``."""

    topic: str
    value: Any
    weight: Weight
    quote: str


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_IS = r"\s*(?:[:=]|\bis\b|\bare\b)?\s*(?:given )?(?:in )?(?:the )?['\"(\[]?"
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d{1,3})?"
VELOCITY_UNIT = r"k?m ?(?:/ ?s(?:ec)?|[ .]?s\^?\{?-1\}?)"
FREQUENCY_UNIT = r"[kmg]?hz"
_INTENSITY_UNIT = r"[mu]?jy(?: ?/ ?\w+|[ .]beam\^?-1)?|(?-i:m?K)|kelvin|counts|%|percent"
_ANGLE_UNIT = r"(?:decimal )?(?:hours?|degrees?|deg|radians?|rad)"
_UNIT = rf"({VELOCITY_UNIT}|{FREQUENCY_UNIT}|{_INTENSITY_UNIT}|{_ANGLE_UNIT})(?![\w/*]|\.\w)"
_HEDGE = _pattern(r"\b(from|not|no|original(ly)?|was|were|before|convert\w*|precess\w*)\b")

_FRAME_WORD = _pattern(
    r"(?<![a-z])v?_?(lsr[kd]?|gsr|(?:helio|bary|topo|geo|galacto)centric|heliocen|barycent|topocent"
    r"|geocentr|galactoc|helio|bary|topo|(?<=v)hel|(?<=v_)hel)(?![a-z])"
    r"(?! (?:dist|radi(?:us|i)\b|time|jul|date))"
    r"|(?:^\[|(?:hz|m/s|velo|felo|freq)-)([a-z]{3,8})\b"  # [CMBDIPOL] and km/s-HEL
)
_FRAME_KEY = _pattern(
    rf"(?:\bspecsys|frame|spectral system|\bvelocit(?:y|ies)(?= (?:is|are))|\bveloref){_IS}(\w+)"
    r"|\bveldef\W+\w{4}-(\w+)"
)
_CONVENTION_KEY = _pattern(
    rf"(?:convention|definition|doppler|\bveldef|\bvelocit(?:y|ies)(?= (?:is|are))){_IS}"
    r"(radi|opti|rela|true)"
)
_CONVENTION_WORD = _pattern(
    r"(?<![a-z])(radi(?=o)|opti|rela)(?:o|cal|tivistic)[ _,-]*(?:lsrk? )?"
    r"(?:vel|conv|def|dopp|[)\]]|$)|(?<![a-z])v_?(rad|opt)(?![a-z])"
)
_CONVENTIONS = {"rad": "radio", "opt": "optical", "rel": "relativistic", "tru": "relativistic"}
_REST = _pattern(
    r"\b(rest[ _-]?fre?q(?:uency)?)(?:[ _]?1[67]\d\d(?=\s*[:=]))?"
    rf"\s*(?:[(\[]({FREQUENCY_UNIT})[)\]])?(?: of)?{_IS}({_NUMBER})\s*({FREQUENCY_UNIT})?"
)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_EQUINOX_KEY = _pattern(
    r"(equinox|epoch|radec?sys|coo\w*|positions?|frame|system|\bra\W{1,6}dec|\(wcs)"
    rf"{_IS}(?:eq_)?(fk[45]|icrs|[bj]?[12]\d{{3}}(?:\.\d*)?)(?![\w+-])"
)
_EQUINOX_WORD = _pattern(
    r"(?<![a-z])(fk4|fk5|icrs)|((?:(?<![a-z])|(?<=ra)|(?<=de)|(?<=dec))[bj](?:19[05]0|1975|2000))"
    r"(?![\d+-])|(?:\bra|\bdec?|[(_])[ _]?(19[05]0|2000)(?![\d+-])"
)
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
_ANGLE = rf"[-+−]?\d+(?:[:hd°]\d+[:m′']?[\d.]*[s″]?| \d+ \d[\d.]*|\.\d\d\.\d[\d.]*)|{_NUMBER}"
_COORDINATE = _pattern(
    r"(?<![\w.-])(?:obs)?(ra|dec|glon|glat)(?:_?deg|_?[bj]?2000|_?b?1950)?"
    rf"\s*(?:[(\[]([^)\]]{{1,20}})[)\]])?\s*[:=]\s*'?({_ANGLE})(?: ?({_ANGLE_UNIT}|hourangle)\b)?"
)
_CARTA_CENTRE = _pattern(
    rf"(?:point|rotbox|ellipse) ?\(wcs:(\w+)\) ?\[\[?({_ANGLE})(?:deg)?, ?({_ANGLE})(?:deg)?\]"
)
_BEAM = _pattern(rf"\b(bmaj|bmin|bpa)\s*[:=]\s*({_NUMBER})\s*(arcsec|arcmin)?")
_ROUND_BEAM = _pattern(
    rf"\bbeam(?: size| fwhm)?\s*[:=]\s*({_NUMBER})\s*(arcsec|arcmin|deg)\s*(?:[,;/]|$)"
)
_LEVEL = _pattern(
    rf"\b(continuum|tbg)(?:[ _]?(1[67]\d\d))?\s*[:=]\s*({_NUMBER})"
    rf"\s*({_INTENSITY_UNIT})?\s*(?:[,;]|$)"
)
_ARCSEC = {"arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0}


def claims_of(columns: Columns) -> list[Claim]:
    """All that a table's metadata and comments say."""
    lines = _lines((*_meta_lines(columns.meta), *columns.comments))
    return _without_bare_systems([claim for line in lines for claim in _in_line(line)])


def claims_about(column: Column) -> list[Claim]:
    """What one column's title, unit and label say of its frame, convention and equinox."""
    claims = []
    for line in _lines((column.title, column.unit, column.label)):
        line = re.sub(r"(?i)epoch\W*[bj]?[\d.]+", "", line) if "quinox" in line else line
        found = [c for c in _in_line(line) if c.topic in ("frame", "convention", "equinox")]
        sure = not _HEDGE.search(line)
        claims += [replace(c, weight=Weight.COLUMN) if sure else c for c in found]
    return _without_bare_systems(claims)


def units_for(column: Column, subjects: Sequence[str], claims: Iterable[Claim]) -> list[Claim]:
    """The units claimed for a column: its own, or those said of its title or its ``subjects``."""
    found = []
    if column.unit.strip("- "):
        quote = f"{column.title} in {column.unit}"
        found.append(Claim("unit", column.unit.strip(), Weight.COLUMN, quote))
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
            if line := " ".join(line[:500].split()).strip('#%!",; '):
                yield line


def _meta_lines(meta: Mapping[str, Any], depth: int = 0) -> Iterator[str]:
    for key, value in meta.items():
        name = str(key).lower()
        if name in ("comments", "comment", "description") and not isinstance(value, Mapping):
            yield from map(str, value if isinstance(value, list | tuple) else [value])
        elif isinstance(value, Mapping) and depth < 2 and name != "doubts":
            yield from _meta_lines(value, depth + 1)
        elif hasattr(value, "transform_to") and value.isscalar:  # a SkyCoord
            yield f"Point (wcs:ICRS) [{value.icrs.ra.deg:.10f}, {value.icrs.dec.deg:.10f}]"
        elif not isinstance(value, Mapping | list) and not re.fullmatch(r"[ct][a-z]+\d+\w?", name):
            yield f"{key} = {value}"  # but not FITS cards that describe other columns or axes


def _in_line(line: str) -> list[Claim]:
    found = [*_frames(line), *_conventions(line), *_equinoxes(line), *_units(line), *_sizes(line)]
    hedged = bool(_HEDGE.search(line))
    claims = []
    for topic, value, stated in found:
        doubtful = hedged and topic in ("frame", "convention", "equinox", "unit")
        weight = Weight.STATED if stated and not doubtful else Weight.MENTION
        claims.append(Claim(topic, value, weight, line[:80]))
    return claims


Found = Iterator[tuple[str, Any, bool]]  # topic, value, and whether it is plainly stated


def _frames(line: str) -> Found:
    for match in _FRAME_KEY.finditer(line):
        word = (match[1] or match[2]).upper()
        if word in FRAMES:
            yield "frame", FRAMES[word], True
    for code in re.findall(r"(?i)\bvelref\s*[:=]\s*([0-9]{1,3})\b", line):
        if frame := VELREF_FRAMES.get(int(code) % VELREF_RADIO):
            yield "frame", frame, True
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
    for match in _EQUINOX_KEY.finditer(line):
        value = _equinox(match[2])
        # An epoch is usually the date of the observation.
        if match[1].lower() == "equinox" or value in ("B1900", "B1950", "J2000", "FK4", "FK5"):
            yield "equinox", value, True
    for match in _EQUINOX_WORD.finditer(line):
        yield "equinox", _equinox(next(filter(None, match.groups()))), False


def _equinox(word: str) -> str:
    word = word.upper()
    if word in ("ICRS", "FK4", "FK5"):
        return word.replace("ICRS", "J2000")
    year = float(word.lstrip("BJ"))
    letter = word[0] if word[0] in "BJ" else "B" if year < _FIRST_FK5 else "J"
    return f"{letter}{year:g}"


def _without_bare_systems(claims: list[Claim]) -> list[Claim]:
    """FK4 means B1950 and FK5 means J2000, unless an equinox of their kind is stated too."""
    stated = {c.value[0] for c in claims if c.topic == "equinox" and c.weight}
    usual = {"FK4": "B1950", "FK5": "J2000"}
    return [
        replace(c, value=usual[c.value]) if bare else c
        for c in claims
        for bare in [c.topic == "equinox" and c.value in usual]
        if not (bare and usual[c.value][0] in stated)
    ]


def _units(line: str) -> Found:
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
    return float(text.lower().replace("d", "e").replace(",", "."))


def _sizes(line: str) -> Found:
    """Rest frequencies in Hz, beams in arcsec, and levels and coordinates with their units."""
    for key, before, digits, after in _REST.findall(line):
        value = _float(digits)
        guess = hertz_per_unit(value) or (1.0 if value > 1e7 else 1e6 if value > 1e3 else 1e9)
        value *= _HERTZ.get((before or after).lower(), guess)
        # "Rest frequency: 1667 MHz" may be only the line's name, which RESTFRQ never is.
        nominal = round(value) % 10**6 == 0 and " " in key if 0 < value < 1e13 else None
        if nominal is not None:
            yield "rest frequency", value, not nominal
    for key, digits, unit in _BEAM.findall(line):
        scale = 1.0 if key.lower() == "bpa" else _ARCSEC[unit.lower() or "deg"]
        yield key.lower(), _float(digits) * scale, True
    for digits, unit in _ROUND_BEAM.findall(line):
        yield "bmaj", _float(digits) * _ARCSEC[unit.lower()], True
    for name, oh_line, digits, unit in _LEVEL.findall(line):
        yield f"{name.lower()} {oh_line}".strip(), (_float(digits), unit), True
    for name, before, text, after in _COORDINATE.findall(line):
        yield name.lower(), (text, after or before), True
    if centre := _CARTA_CENTRE.search(line):
        names = {"GALACTIC": ("glon", "glat"), "ECLIPTIC": ()}.get(centre[1].upper(), ("ra", "dec"))
        for name, text in zip(names, centre.groups()[1:], strict=False):
            yield name, (text, ""), True


class Judge:
    """Decides between a file's claims, and keeps the warnings that come of it."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.notes: list[str] = []

    def warn(self, *messages: str) -> None:
        """Keep warnings about the file."""
        self.notes += [f"{self.source}: {message}" for message in messages]

    def refusal(self, message: str) -> InputError:
        """The error for a file that cannot be read with certainty."""
        return InputError(f"{self.source}: {message}")

    def settle(
        self, claims: Iterable[Claim], topic: str, assumed: Any, setting: str, called: str = ""
    ) -> Any:
        """The value that the surest claims give to a topic, or None if none is sure.

        Equally sure claims that disagree are refused. A weaker claim that differs from the outcome,
        which is ``assumed`` where nothing is sure, earns a warning, in which that is ``called``.
        """
        found = sorted((c for c in claims if c.topic == topic), key=lambda c: -c.weight)
        best = found[0] if found and found[0].weight else None
        outcome = best.value if best else assumed
        # A file that mentions both may only be telling how it came from one to the other.
        agreeing = {c.weight for c in found if c.value == outcome}
        for other in (c for c in found if c.value != outcome):
            if best and other.weight == best.weight:
                raise self.refusal(
                    f"{best.quote!r} and {other.quote!r} disagree about its {topic}. Correct one, "
                    f"or set {setting}."
                )
            if not best or (other.weight and other.weight not in agreeing):
                taken = f"from {best.quote!r}" if best else f"to be {called or assumed}"
                self.warn(
                    f"it says {other.quote!r}, but its {topic} is taken {taken}. If that is wrong, "
                    f"set {setting}."
                )
                break
        return best.value if best else None
