"""What a line of text says of a spectral axis."""

import re

from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers.tables.phrases.common import IS, NUMBER, UNSTATED, Found, as_float, pattern
from ohsurvey._readers.tables.phrases.values import FREQUENCY_UNIT
from ohsurvey._readers.velocities import (
    FRAMES,
    HERTZ,
    VELREF_FRAMES,
    VELREF_RADIO,
    hertz_per_unit,
    line_at,
)

_FRAME_WORD = pattern(
    r"(?<![a-z])v?_?(lsr[kd]?|gsr|(?:helio|bary|topo|geo|galacto)centric|heliocen|barycent|topocent"
    r"|geocentr|galactoc|helio|bary|topo|(?<=v)hel|(?<=v_)hel|(?<=relative to the )sun"
    r"|(?<=v_)sun(?! ?=)|(?<!of )barycent(?:re|er))(?![a-z])"
    r"(?! (?:dist|radi(?:us|i)\b|time|jul|date))"
    r"|(?:^\[|(?:hz|m/s|velo|felo|freq)-)([a-z]{3,8})\b"  # [CMBDIPOL] and km/s-HEL
)
_FRAME_KEY = pattern(
    rf"(?:\bspecsys|frame|spectral system|\bvelocit(?:y|ies)(?= (?:is|are))"
    rf"|\bvel(?:oref|sys|typ)){IS}(\w+)|\bveldef\W+\w{{4}}-(\w+)"
)
_EVERYDAY = ("SUN", "SOURCE", "REST", "TOP", "BAR", "OBS")  # frames that may begin any phrase
_GOES_ON = pattern(r" (?!frame|rest)[a-z]")
_DYNAMICAL = pattern(r"dynamic(al)? lsr\b|\blsr\W+dynamic(al)?\b(?! (?!frame|def)[a-z])")
AT_REST = pattern(  # how the title or label of a column begins
    r"(\[\w+\] )?(rest[ _-]?(frame[ _-]?)?fre?q[a-z]*|(fre?q[a-z]*|f|nu)[ _(\[]*rest(.frame)?)"
    r"(?![a-z]|\W*(of |is )?\d)"
)
_REST_FRAME = pattern(
    r"(?<!lsr )(?:source|rest)[ -]frame freq"
    r"|frequenc(?:y|ies) (?:is |are )?(?:given )?in the (?:source\S* )?(?:source|rest)[ -]frame"
)
# casacore's other names for the conventions.
_DOPPLER = pattern(
    r"(?:doppler|convention|veldef)(?:[ _]?type)? ?[:=] ?'?"
    r"(z|beta|ratio|gamma)\b(?! ?=)"
)
_DOPPLERS = {"z": "optical", "beta": "relativistic"}
_CONVENTION_KEY = pattern(
    r"(?:convention|definition|doppler(?:[ _]?type)?|\bveldef"
    rf"|\bvelocit(?:y|ies)(?= (?:is|are))){IS}"
    r"(radi|opti|rela|true)"
)
_CONVENTION_WORD = pattern(
    r"(?<![a-z])(radi(?=o)|opti|rela)(?:o|cal|tivistic)[ _,-]*(?:lsrk? )?"
    r"(?:vel|conv|def|dopp|[)\]]|$)|(?<![a-z])(?:v_?|dopplerveloc\.)(rad|opt)(?![a-z])"
    r"|\b(felo|(?-i:cz))\b"
)
_CONVENTIONS = {"rad": "radio", "opt": "optical", "rel": "relativistic", "tru": "relativistic"}
_CONVENTIONS |= {"fel": "optical", "cz": "optical"}
_REST = pattern(
    r"\b(rest[ _-]?fre?q(?:uency|\.)?|(?:f|nu|freq)_?(?:0|rest)\b|rest_value)"
    rf"(?:[ _]?1[67]\d\d(?=\s*[:=]))?\s*(?:[(\[]({FREQUENCY_UNIT})[)\]])?(?: of)?{IS}"
    r"(?!1[67]\d\d,1[67]\d\d\b)"  # a list of lines, and not a decimal comma
    rf"(\d(?:,\d{{3}}){{2,}}|\d,\d{{3}}\.\d+|{NUMBER})\s*({FREQUENCY_UNIT})?"
)
_REST_WAVELENGTH = pattern(r"\brestwav ?= ?(0?\.\d*[1-9]\d*|[1-9]\.\d*[ed]-0*1)\b")  # metres


def said_in(line: str) -> Found:
    """Velocity frames, Doppler conventions, and rest frequencies in Hz."""
    for find in (_frames, _conventions, _rest_frequencies):
        yield from find(line)


def _frames(line: str) -> Found:
    line = _DYNAMICAL.sub("LSRD", line)
    for match in _FRAME_KEY.finditer(line):
        word = (match[1] or match[2]).upper()
        if word in FRAMES:
            prose = word in _EVERYDAY and match[1] and _GOES_ON.match(line, match.end())
            yield "frame", FRAMES[word], not prose
        elif re.match("(?i)specsys ?=", match[0]) and word.lower() not in UNSTATED:
            yield "frame", word, word.isalpha() and not _FRAME_WORD.search(line)  # kinematic LSR
    if _REST_FRAME.search(line):
        yield "rest frame", True, False
    for code in re.findall(r"(?i)\bvelref\s*[:=]\s*([0-9]{1,3})\b", line):
        if frame := VELREF_FRAMES.get(int(code) % VELREF_RADIO):
            yield "frame", frame, True
            if int(code) < VELREF_RADIO:
                yield "convention", "optical", False
    for match in _FRAME_WORD.finditer(line):
        if frame := FRAMES.get((match[1] or match[2]).upper()):
            yield "frame", frame, False


def _conventions(line: str) -> Found:
    for word in map(str.lower, _DOPPLER.findall(line)):
        yield "convention", _DOPPLERS.get(word, word), False
    for wording in (_CONVENTION_KEY, _CONVENTION_WORD):
        for match in wording.finditer(line):
            word = next(filter(None, match.groups()))[:3].lower()
            if word in _CONVENTIONS:
                yield "convention", _CONVENTIONS[word], wording is _CONVENTION_KEY


def _rest_frequencies(line: str) -> Found:
    for key, before, digits, after in _REST.findall(line):
        value = as_float(digits)
        guess = hertz_per_unit(value) or (1.0 if value > 1e7 else 1e6 if value > 1e3 else 1e9)
        value *= HERTZ.get((before or after).lower(), guess)
        # "Rest frequency: 1667 MHz" may be only the line's name, which RESTFRQ never is.
        nominal = round(value) % 10**6 == 0 and " " in key if 0 < value < 1e13 else None
        # Whereas f0 may be the middle of the band.
        plain = bool(re.match("(?i)rest.?fr", key))
        if nominal is not None and (plain or line_at(value)):
            yield "rest frequency", value, plain and not nominal
    for digits in _REST_WAVELENGTH.findall(line):
        yield "rest frequency", 1e3 * SPEED_OF_LIGHT / as_float(digits), False
