"""What a table says about itself, as claims: how sure each is, and which column it is about."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from ohsurvey._readers.tables.columns import Column, Columns, plain_name
from ohsurvey._readers.tables.judge import Claim, Judge, Weight
from ohsurvey._readers.tables.phrases import sky, spectral, values
from ohsurvey._readers.tables.phrases.common import pattern
from ohsurvey._readers.tables.phrases.lines import (
    LONGEST_LINE,
    MOST_TEXT,
    history_of,
    lines_of,
    meta_lines,
    within_limits,
)

_UNIT_IN_TITLE = pattern(  # flux_mJy_beam, T/mK, ra_hours
    r"(?<!from)[_/ ]([mu]?jy(?:[_/](?:per_)?beam)?|mk|(?-i:K)|hours?|hrs?|h|rad(?:ians?)?)$"
)
_HEDGE = pattern(r"\b(from|not|no|original(ly)?|was|were|before|convert\w*|precess\w*)\b")
_OF_COORDINATES = ("frame", "convention", "equinox", "epoch")
_OF_HISTORY = (*_OF_COORDINATES, "rest frequency", "rest frame", "sky", "factor")
_SUBJECTS = {  # of a statement of a unit, where it is not a column's own title
    "axis": pattern(r"v_?(lsrk?)?|vel(o|ocity|ocities)?(_?units?)?|x?_?units?"),
    "value": pattern(
        r"[by]?_?units?|flux(es)?|densit(y|ies)|intensit(y|ies)|brightness|temperatures?|values?"
        r"|data|spectrum|spectra|amplitudes?|t_?(b|mb)|(flux|data|intensity)_?units?"
    ),
    "noise": pattern(r"rms|noise|sigma|errors?|uncertaint(y|ies)"),
    "angle": pattern(r"units?|coord\w*|positions?|angles?"),
    "longitude": pattern(r"ra|ascensions?"),
}


def claims_of(columns: Columns, judge: Judge) -> list[Claim]:
    """All that a table's metadata, comments and history say."""
    texts, whole = within_limits((*meta_lines(columns.meta), *columns.comments))
    # An image's axes are all in its cards, and its history is read as a cube's is.
    history, all_told = within_limits(() if columns.spectral_axis else history_of(columns.meta))
    if not (whole and all_told):
        judge.warn(
            f"its comments are read only up to {LONGEST_LINE} characters a line and {MOST_TEXT} in "
            "all. If the rest give a unit, a frame or an equinox, shorten them."
        )
    claims = [claim for line in lines_of(texts) for claim in _in_line(line)]
    return sky.as_equinoxes([*claims, *_recalled(tuple(history))])


@lru_cache(maxsize=1)  # the rows of a table share its history
def _recalled(history: tuple[str, ...]) -> tuple[Claim, ...]:
    """A record may be of any earlier step, so it only ever counts as a mention."""
    return tuple(
        replace(claim, weight=Weight.MENTION, quote=f"HISTORY {claim.quote}")
        for line in lines_of(history)
        for claim in _in_line(line)
        if claim.topic in _OF_HISTORY or (claim.topic == "unit" and claim.value[0])
    )


def claims_about(column: Column) -> list[Claim]:
    """What one column's title, unit and label say of its frame, convention and equinox."""
    claims = []
    for line in lines_of((column.title, column.unit, column.label)):
        found = [c for c in _in_line(line) if c.topic in (*_OF_COORDINATES, "polarisation")]
        sure = not _HEDGE.search(line)
        claims += [replace(c, weight=Weight.COLUMN) if sure else c for c in found]
        if spectral.AT_REST.match(line) and sure:
            claims.append(Claim("rest frame", True, Weight.COLUMN, line[:80]))
    return sky.as_equinoxes(claims)


def units_for(column: Column, subjects: Sequence[str], claims: Iterable[Claim]) -> list[Claim]:
    """The units claimed for a column: its own, or those said of its title or its ``subjects``."""
    found = []
    if column.unit.strip("- "):
        quote = f"{column.title} in {column.unit}"
        found.append(Claim("unit", column.unit.strip(), Weight.COLUMN, quote))
    elif unit := unit_in_title(column):
        found.append(Claim("unit", unit, Weight.STATED, column.title))
    for label in lines_of([column.label]):
        if match := re.search(rf"(?i)(?:\bin |[(\[]){values.UNIT}", label):
            found.append(Claim("unit", match[1], Weight.STATED, label))
    for claim in claims:
        if claim.topic == "unit":
            word, unit = claim.value
            named = plain_name(word)[0] == plain_name(column.title)[0]
            if not word or named or any(_SUBJECTS[s].fullmatch(word) for s in subjects):
                found.append(replace(claim, value=unit))
    return found


def unit_in_title(column: Column) -> str:
    """The unit with which the title ends, if the column has no other."""
    suffix = None if column.unit.strip("- ") else _UNIT_IN_TITLE.search(column.title)
    return re.sub("(?i)^mk", "mK", suffix[1]) if suffix else ""


def _in_line(line: str) -> list[Claim]:
    found = (*spectral.said_in(line), *sky.said_in(line), *values.said_in(line))
    hedged = bool(_HEDGE.search(line))
    claims = []
    for topic, value, stated in found:
        doubtful = hedged and topic in (*_OF_COORDINATES, "unit")
        weight = Weight.STATED if stated and not doubtful else Weight.MENTION
        claims.append(Claim(topic, value, weight, line[:80]))
    return claims
