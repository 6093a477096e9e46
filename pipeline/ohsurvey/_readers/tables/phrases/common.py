"""What the patterns of every topic share."""

import re
from collections.abc import Iterator
from typing import Any

from ohsurvey._readers.tables.columns import BLANKS

UNSTATED = BLANKS | {"unknown", "undefined", "undef", "unspecified"}
IS = r"\s*(?:[:=]|\bis\b|\bare\b)?\s*(?:given )?(?:in )?(?:the )?['\"(\[]?"
NUMBER = r"[-+−]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d{1,3})?"

Found = Iterator[tuple[str, Any, bool]]  # topic, value, and whether it is plainly stated


def pattern(text: str) -> re.Pattern[str]:
    """A pattern that ignores case."""
    return re.compile(text, re.IGNORECASE)


def as_float(text: str) -> float:
    """The value of a `NUMBER`."""
    text = text.lower().replace("d", "e").replace("−", "-")
    return float(text.replace(",", "." if text.count(",") == 1 and "." not in text else ""))
