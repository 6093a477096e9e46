"""What a line of text says of positions and beams."""

from dataclasses import replace

from ohsurvey._model.lines import GAUSSIAN_AREA
from ohsurvey._readers.positions import FIRST_FK5
from ohsurvey._readers.tables.judge import Claim
from ohsurvey._readers.tables.phrases.common import IS, NUMBER, Found, as_float, pattern
from ohsurvey._readers.tables.phrases.values import ANGLE_UNIT

_EQUINOX_KEY = pattern(
    r"(equinox|radec?sys|coo\w{0,20}|positions?|frame|system|\bra\W{1,6}dec|\(wcs)"
    rf"(?: of)?{IS}(?:eq_)?(fk[45]|icrs|[bj]?[12]\d{{3}}(?:\.\d*)?)(?![\w+-])"
)
# As in "positions of 1950 masers".
_COUNTED = pattern(r" (?!coord|equinox|position|(?:in|and|with)\b)[a-z]")
_EQUINOX_WORD = pattern(
    r"(?<![a-z])(fk4|fk5|icrs)|((?:(?<![a-z])|(?<=ra)|(?<=de)|(?<=dec))[bj](?:19[05]0|1975|2000))"
    r"(?![\d+-])|(?:\bra|\bdec?|[(_])[ _]?(19[05]0|2000)(?![\d+-])"
    r"|\b(1950)(?:\.0)? (?:coord|position|equinox)"
)
_OTHER_SKY = pattern(
    r"(?:coo\w{0,20}|frame|system)\W+(?:are |is )?(galactic|ecliptic)\b"
    r"(?! (?:plane|cent|bulge|lon|lat))"
    r"|\b(galactic|ecliptic) coord|\bctype\d\W+([ge]lon)"
)
_EPOCH = pattern(rf"epoch{IS}([bj]?[12]\d{{3}}(?:\.\d*)?)")
_SYSTEMS = {"ICRS": "J2000", "FK5": "J2000", "FK4": "B1950"}
_USUAL_EQUINOXES = ("B1900", "B1950", "J2000")
_ANGLE = (
    r"[-+−]?\d+(?:(?::|[hd°] ?)\d[\d.]*(?:(?::|[m′'] ?)\d[\d.]*)?[ms″]?| \d+ \d[\d.]*"
    rf"|\.\d\d\.\d[\d.]*)|{NUMBER}"
)
_REMARK = r" ?(?:/ ?)?[(\[]?(?:in )?"  # between a number and its unit, as in 2.5 / [arcsec]
_COORDINATE = pattern(
    r"(?<![\w.-])(?:obs)?(ra|dec|glon|glat)(?:_?deg|_?[bj]?2000|_?b?1950)?"
    rf"\s*(?:[(\[]([^)\]]{{1,20}})[)\]])?\s*[:=]\s*'?({_ANGLE})"
    rf"(?:{_REMARK}({ANGLE_UNIT}|hourangle|h)\b(?! ?[:=]))?"
)
_CARTA_CENTRE = pattern(
    rf"(?:point|rotbox|ellipse) ?\(wcs:(\w+)\) ?\[\[?({_ANGLE})(?:deg)?, ?({_ANGLE})(?:deg)?\]"
)
_ARCSEC = {"arcsec": 1.0, "″": 1.0, "arcmin": 60.0, "′": 60.0, "mas": 1e-3}
_ARCSEC |= {"deg": 3600.0, "rad": 206264.806}
_WIDTH_UNIT = "|".join(_ARCSEC)
_BEAM = pattern(
    rf"\b(bmaj|bmin|bpa)(?: ?[(\[]({_WIDTH_UNIT})\w*[)\]])?\s*[:=]\s*'?({NUMBER})"
    rf"(?:{_REMARK}({_WIDTH_UNIT})(?:onds?|utes?|rees?|ians?)?(?![a-z]))?"
)
_WHOLE_BEAM = pattern(
    rf"\bbeam(?: size| fwhm)?\s*[:=]\s*({NUMBER})(?: ?({_WIDTH_UNIT})? ?[x×] ?({NUMBER}))?"
    rf"\s*({_WIDTH_UNIT}|arcsec2)\s*(?:[,;/]|$)"
)


def said_in(line: str) -> Found:
    """Equinoxes, beams in arcsec, and coordinates with their units."""
    for find in (_equinoxes, _beams, _positions):
        yield from find(line)


def _equinoxes(line: str) -> Found:
    for year in map(_equinox, _EPOCH.findall(line)):
        if year in _USUAL_EQUINOXES:  # any other epoch is the date of an observation
            yield "epoch", year, True
    line = _EPOCH.sub("", line)
    for match in _EQUINOX_KEY.finditer(line):
        key, word = match.groups()
        counted = word.isdigit() and key.lower() != "equinox" and _COUNTED.match(line, match.end())
        if key.lower() == "equinox" or _equinox(word) in (*_USUAL_EQUINOXES, *_SYSTEMS):
            yield "equinox", _equinox(word), not counted
    for groups in _EQUINOX_WORD.findall(line):
        yield "equinox", _equinox("".join(groups)), False


def _equinox(word: str) -> str:
    if (word := word.upper()) in _SYSTEMS:
        return word
    year = float(word.lstrip("BJ"))
    letter = word[0] if word[0] in "BJ" else "B" if year < FIRST_FK5 else "J"
    return f"{letter}{year:g}"


def as_equinoxes(claims: list[Claim]) -> list[Claim]:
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


def _beams(line: str) -> Found:
    for key, before, digits, after in _BEAM.findall(line):
        scale = 1.0 if key.lower() == "bpa" else _ARCSEC[(after or before or "deg").lower()]
        yield key.lower(), as_float(digits) * scale, True
    for major, own, minor, unit in _WHOLE_BEAM.findall(line):
        if unit.lower() == "arcsec2":  # CASA's specflux gives only the area
            yield "bmaj", abs(as_float(major)) ** 0.5 / GAUSSIAN_AREA, True
            continue
        yield "bmaj", as_float(major) * _ARCSEC[(own or unit).lower()], True
        if minor:
            yield "bmin", as_float(minor) * _ARCSEC[unit.lower()], True


def _positions(line: str) -> Found:
    for groups in _OTHER_SKY.findall(line):
        yield "sky", "".join(groups), False
    for name, before, text, after in _COORDINATE.findall(line):
        yield name.lower(), (text, after or before), True
    if centre := _CARTA_CENTRE.search(line):
        names = {"GALACTIC": ("glon", "glat"), "ECLIPTIC": ()}.get(centre[1].upper(), ("ra", "dec"))
        for name, text in zip(names, centre.groups()[1:], strict=False):
            yield name, (text, ""), True
