"""What a line of text says of a column's numbers: their unit, their level and their kind."""

import re

from ohsurvey._readers.brightness import parse_unit
from ohsurvey._readers.tables.phrases.common import NUMBER, UNSTATED, Found, as_float, pattern

VELOCITY_UNIT = r"k?m ?(?:/ ?s(?:ec)?|[ .]?s\^?\{?-1\}?)"
FREQUENCY_UNIT = r"[kmg]?hz"
_INTENSITY_UNIT = (
    r"(?:[muµμ]|milli-?|micro-?)?(?:jy|(?<!g\. )jansk(?:ys?|ies)(?! (?:very|vla|array|lab)))"
    r"(?:(?: ?/ ?| per )\w+(?:\^2)?|[ .]beam\^?-1)?"
    r"|(?-i:[muµμ]?K)|(?:milli-?|micro-?)?kelvins?|counts|%|percent"
)
ANGLE_UNIT = r"(?:decimal )?(?:hours?|(?-i:[Hh]rs?)|(?<=in )hrs?|degrees?|deg|radians?|rad)"
UNIT = rf"({VELOCITY_UNIT}|{FREQUENCY_UNIT}|{_INTENSITY_UNIT}|{ANGLE_UNIT})(?![\w/*]|\.\w)"
_BUNIT = pattern(r"bunit ?= ?'([^']+)'")
_DESCRIPTION = pattern(r"main.beam|brightness|temperature|\bt_?m?b\b|\bin\b|[(),\[\]]")
_OF_ANOTHER = pattern(r"(continuum|integrated|peak|system|calibrator|background) $")
_UNIT_OF = pattern(rf"([^\W\d][\w*]{{0,40}})(?: (?:is|are))?(?: in | ?[(\[]| ?[:=] ?'?){UNIT}")
_UNIT_WORD = pattern(rf"(?<![\w/.])(?<!\d ){UNIT}")
# In "rest frequency (MHz): 1667" or "peak flux (Jy) = 2" the unit is that of one number.
_ONE_NUMBER = re.compile(r"[)\]]?\s*[:=]\s*[-+.\d]")
_FACTOR = pattern(
    r"\b(?:in (?:units of )?|(?:multiplied|scaled|divided) by )(?:10 ?(?:\^|\*\*)|1e[-+]?\d)"
    r"(?![-+{}()\d]* ?/?(?:cm|pc|m_?sun|chan))"
    r"|\b(?:units of|(?:multiplied|scaled|divided) by) (?:100+|0\.0+1)\b"
)
# CARTA's first line: "Z-profile-Region_1-Statistic_Mean-Coordinate_Stokes_V oh.fits".
_STATISTIC = re.compile(r"Z-profile-(?!Cursor-).*-Statistic_([A-Za-z]+)")
_POLARISATION = pattern(
    r"(?:-coo[a-z]+_(?:stokes_)?|^(?:stokes|polari[sz]ation) ?[:=] ?'?)"
    r"([quv]|xy|yx|rl|lr|pf?(?:total|linear)|pangle)\b(?![ ,]+[quv]\b)"
)
_LEVEL = pattern(
    rf"\b(continuum|tbg)(?:[ _]?(1[67]\d\d))?\s*[:=]\s*({NUMBER})"
    rf"\s*({_INTENSITY_UNIT})?\s*(?:[,;]|$)"
)


def said_in(line: str) -> Found:
    """Units with their subjects, levels with their units, and kinds of value."""
    for find in (_units, _levels, _kinds):
        yield from find(line)


def _kinds(line: str) -> Found:
    """Signs that the numbers are of another kind than they are taken for."""
    for factor in _FACTOR.findall(line):
        yield "factor", factor, False
    for statistic in _STATISTIC.findall(line):
        yield "statistic", statistic.lower(), True
    for polarisation in _POLARISATION.findall(line):
        yield "polarisation", polarisation, True


def _units(line: str) -> Found:
    if card := _BUNIT.match(line):
        unit = (card[1] if parse_unit(card[1]) else _DESCRIPTION.sub("", card[1])).strip()
        if unit.lower() not in UNSTATED:
            yield "unit", ("bunit", unit), True
        return
    for match in _UNIT_OF.finditer(line):
        if not _ONE_NUMBER.match(line, match.end()):
            another = _OF_ANOTHER.search(line[: match.start()][-20:])
            yield "unit", (match[1], match[2]), not another
    if re.search(r"(?i)\bra\W{1,6}dec\w*\W+(?:\w+ ){0,2}rad(ians?)?\b", line):
        yield "unit", ("angles", "radians"), True
    for match in _UNIT_WORD.finditer(line):
        if not _ONE_NUMBER.match(line, match.end()):
            yield "unit", ("", match[1]), False


def _levels(line: str) -> Found:
    for name, oh_line, digits, unit in _LEVEL.findall(line):
        yield f"{name.lower()} {oh_line}".strip(), (as_float(digits), unit), True
