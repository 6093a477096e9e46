"""Claims that a file makes about itself, and the one place that decides between them."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from ohsurvey._errors import InputError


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
