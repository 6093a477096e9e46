"""One sightline's fit, in a form that can be put down between segments and taken up elsewhere.

Whatever goes wrong with a sightline or a segment is recorded here, not raised.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ohsurvey._catalogue.records import Record
from ohsurvey._errors import OHSurveyError
from ohsurvey._inference.fit import (
    Prepared,
    SegmentPosterior,
    assemble,
    fit_if_empty,
    fit_segment,
    prepare,
    sketched_components,
)
from ohsurvey._inference.problem import Clock
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline
from ohsurvey._survey.state.ledger import FAILED, INCOMPLETE
from ohsurvey._survey.stopping import stop_if_asked

Entry = tuple[int, Sightline, str, str]  # key, sightline, status, reason
Value = TypeVar("Value")

LONGEST_REASON = 300
# A segment with n sketched components takes about n² times this many CPU seconds. The guess
# decides only where a segment is fitted, and a sightline that outlasts it is shared all the same.
SECONDS_PER_COMPONENT = {"fast": 0.02, "emcee": 5.0}
CHEAP_SECONDS = 0.05  # A segment quicker than this is not worth a task of its own.


@dataclass(frozen=True)
class Step(Generic[Value]):
    """What one step of a fit gave, or the `fault` that it met, and the CPU time that it took."""

    value: Value | None
    fault: str = ""
    seconds: float = 0.0


def _tried(step: Callable[[], Value]) -> Step[Value]:
    value, fault, began = None, "", time.thread_time()
    try:
        value = step()
    except OHSurveyError as error:
        fault = str(error)
    except Exception as error:
        stop_if_asked()  # A Ctrl-C that lands in compiled code comes out as some other error.
        fault = f"{type(error).__name__}: {error}"
    return Step(value, fault, time.thread_time() - began)


@dataclass
class Fitting:
    """A prepared sightline, with those of its `segments` that have been fitted, by number."""

    entry: Entry
    prepared: Prepared
    max_seconds: float
    preparing_seconds: float
    segments: dict[int, Step[SegmentPosterior]] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        """The CPU time spent so far."""
        return self.preparing_seconds + sum(step.seconds for step in self.segments.values())

    def guesses(self) -> dict[int, float]:
        """The CPU time to expect of each segment that is left, the quickest first."""
        unit = SECONDS_PER_COMPONENT[self.prepared.settings.engine]
        left = (n for n in range(len(self.prepared.segments)) if n not in self.segments)
        guesses = {n: unit * len(sketched_components(self.prepared, n)) ** 2 for n in left}
        return dict(sorted(guesses.items(), key=lambda item: item[1]))

    def fit_segment(self, number: int) -> Step[SegmentPosterior]:
        """Fit one segment, which has the time limit to itself."""
        return _tried(lambda: fit_segment(self.prepared, number, Clock(self.max_seconds)))

    def advance(self, patience: float) -> bool:
        """Fit the segments here, and say so; or stop where the rest had better be shared."""
        if len(self.prepared.segments) == 1:
            self.segments[0] = self.fit_segment(0)
            return True
        left = self.guesses()
        for number, guess in list(left.items()):
            expected = sum(left.values()) if guess > CHEAP_SECONDS else 0.0
            if len(left) > 1 and self.seconds + expected >= patience:
                return False
            self.segments[number] = self.fit_segment(number)
            del left[number]
        return True

    def record(self) -> Record:
        """Join the segments. Those that failed are flagged, and the sightline keeps the others."""
        key, sightline, status, reason = self.entry
        steps = [self.segments[number] for number in range(len(self.prepared.segments))]
        if all(step.value is None for step in steps):
            return failure(self.entry, steps[0].fault, self.seconds)
        joined = _tried(lambda: assemble(self.prepared, [step.value for step in steps]))
        seconds = self.seconds + joined.seconds
        if joined.value is None:
            return failure(self.entry, joined.fault, seconds)
        faults = [
            f"{segment.v_min:.1f} to {segment.v_max:.1f} km/s: {step.fault}"
            for segment, step in zip(joined.value.segments, steps, strict=True)
            if step.value is None
        ]
        if faults:
            status, reason = INCOMPLETE, "; ".join(filter(None, [*faults, reason]))
        return Record(key, sightline, status, reason[:LONGEST_REASON], joined.value, seconds)


def failure(entry: Entry, fault: str, seconds: float = 0.0) -> Record:
    """The record of a sightline that has no fit at all."""
    return Record(entry[0], entry[1], FAILED, fault[:LONGEST_REASON], None, seconds)


def fit_entry(
    entry: Entry, settings: FitSettings, max_seconds: float, patience: float
) -> Record | Fitting:
    """Fit a sightline, or put it down unfinished if it will take over `patience` CPU seconds."""
    key, sightline, status, reason = entry
    if status != "ok":
        return Record(key, sightline, status, reason, None)
    empty = _tried(lambda: fit_if_empty(sightline, settings))
    if empty.value:
        return Record(key, sightline, status, reason, empty.value, empty.seconds)
    ready = _tried(lambda: prepare(sightline, settings, Clock(max_seconds)))
    if ready.value is None:
        return failure(entry, ready.fault, ready.seconds)
    fitting = Fitting(entry, ready.value, max_seconds, empty.seconds + ready.seconds)
    return fitting.record() if fitting.advance(patience) else fitting


def fit_or_raise(sightline: Sightline, settings: FitSettings, max_seconds: float) -> Record:
    """Fit a lone sightline. Having no fit at all is an error, since no other result is at stake."""
    began = time.thread_time()
    if empty := fit_if_empty(sightline, settings):
        return Record(0, sightline, "ok", "", empty, time.thread_time() - began)
    prepared = prepare(sightline, settings, Clock(max_seconds))
    fitting = Fitting((0, sightline, "ok", ""), prepared, max_seconds, time.thread_time() - began)
    fitting.advance(math.inf)
    record = fitting.record()
    if record.fit is None:
        raise OHSurveyError(record.reason)
    return record


def record_of(entry: Entry, settings: FitSettings, max_seconds: float) -> Record:
    """Fit a whole sightline in this process."""
    record = fit_entry(entry, settings, max_seconds, math.inf)
    assert isinstance(record, Record)
    return record
