"""A table's comments and metadata as plain lines of text."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

LONGEST_LINE = 10_000  # characters
MOST_TEXT = 1_000_000  # characters
_PARAGRAPH = 500  # characters: a longer line is read a sentence at a time
_SENTENCE_END = re.compile(r"(?<=\w\w[.;]) (?=[A-Za-z])")
_OF_A_COLUMN = re.compile(r"t(type|unit|comm|ctyp|ucd)\d+")  # cards that are kept with their column
_PROSE = ("comments", "comment", "description", "notes", "note", "remarks")


def lines_of(texts: Iterable[str]) -> Iterator[str]:
    """The lines of some texts, without their comment marks."""
    for text in texts:
        for line in text.split("\n"):
            line = " ".join(line[:LONGEST_LINE].split())
            for part in _SENTENCE_END.split(line) if len(line) > _PARAGRAPH else [line]:
                if part := _requoted(part).strip('#%!",; '):
                    yield part


def within_limits(texts: Iterable[str]) -> tuple[list[str], bool]:
    """As many of some texts as will be read, and whether they will be read to their end."""
    kept, size, whole = list[str](), 0, True
    for line in (line for text in texts for line in text.split("\n")):
        size += min(len(line), LONGEST_LINE) + 1
        if size > MOST_TEXT:
            return kept, False
        kept.append(line)
        whole &= len(line) <= LONGEST_LINE
    return kept, whole


def history_of(meta: Mapping[str, Any]) -> Iterator[str]:
    """The records of how a table was made."""
    for key, value in meta.items():
        if str(key).lower() == "history":
            yield from _texts(value)


def _texts(value: Any) -> Iterator[str]:
    return map(str, value if isinstance(value, list | tuple) else [value])


def _requoted(line: str) -> str:
    """A line with no quotes around its keys, single ones around its values, and true primes."""
    line = re.sub(r"""["'](\w+)["'](?= ?:)""", r"\1", line)
    line = re.sub(r'([:=] ?)"([^"]*)"', r"\1'\2'", line)
    for quote, prime in (("''", "″"), ('"', "″"), ("'", "′")):
        if not re.search(rf"(?<!\d){quote}", line):  # so none of them opens a quotation
            line = line.replace(quote, prime)
    return line


def meta_lines(meta: Mapping[str, Any], depth: int = 0) -> Iterator[str]:
    """Metadata as the comments that would say the same."""
    for key, value in meta.items():
        name = str(key).lower()
        if name == "history" and not depth:
            continue
        if name in _PROSE and not isinstance(value, Mapping):
            yield from _texts(value)
        elif isinstance(value, Mapping) and depth < 2 and name != "doubts":
            yield from meta_lines(value, depth + 1)
        elif hasattr(value, "transform_to") and value.isscalar:  # a SkyCoord
            yield f"Point (wcs:ICRS) [{value.icrs.ra.deg:.10f}, {value.icrs.dec.deg:.10f}]"
        elif name == "bunit":
            yield f"{key} = '{value}'"
        elif not isinstance(value, Mapping | list) and not _OF_A_COLUMN.fullmatch(name):
            yield f"{key} = {value}"
