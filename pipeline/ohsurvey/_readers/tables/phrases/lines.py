"""A table's comments and metadata as plain lines of text."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_OF_A_COLUMN = re.compile(r"t(type|unit|comm|ctyp|ucd)\d+")  # cards that are kept with their column

_PROSE = ("comments", "comment", "description", "notes", "note", "remarks")


def lines_of(texts: Iterable[str]) -> Iterator[str]:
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


def meta_lines(meta: Mapping[str, Any], depth: int = 0) -> Iterator[str]:
    """Metadata as the comments that would say the same."""
    for key, value in meta.items():
        name = str(key).lower()
        if name in _PROSE and not isinstance(value, Mapping):
            yield from map(str, value if isinstance(value, list | tuple) else [value])
        elif isinstance(value, Mapping) and depth < 2 and name != "doubts":
            yield from meta_lines(value, depth + 1)
        elif hasattr(value, "transform_to") and value.isscalar:  # a SkyCoord
            yield f"Point (wcs:ICRS) [{value.icrs.ra.deg:.10f}, {value.icrs.dec.deg:.10f}]"
        elif name == "bunit":
            yield f"{key} = '{value}'"
        elif not isinstance(value, Mapping | list) and not _OF_A_COLUMN.fullmatch(name):
            yield f"{key} = {value}"
