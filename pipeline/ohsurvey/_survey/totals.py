"""The few lines with which a command ends."""

import shlex
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ohsurvey._catalogue.rows import Rows
from ohsurvey._flags import DOUBTFUL
from ohsurvey._survey.progress import counted
from ohsurvey._survey.state.ledger import FAILED, INCOMPLETE
from ohsurvey._survey.state.shards import Shard
from ohsurvey._survey.stopping import SOME_FAILED

FAILURES_SHOWN = 5


@dataclass
class Totals:
    """What a catalogue holds.

    Attributes
    ----------
    statuses
        The number of sightlines with each status.
    detections
        Sightlines with at least one component.
    flagged
        Components with any flag.
    features, doubtful
        Features, and those with a flag that calls for a look. Format 1 did not count them.
    failures
        The name and reason of the first few sightlines that failed.
    """

    path: Path
    partial: bool = False
    statuses: dict[str, int] = field(default_factory=dict)
    detections: int = 0
    components: int = 0
    flagged: int = 0
    failures: list[str] = field(default_factory=list)
    features: int = 0
    doubtful: int = 0

    def add(self, rows: Rows) -> None:
        """Count more sightlines."""
        sightlines, components = rows["sightlines"], rows["components"]
        self.features += len(rows["features"])
        self.doubtful += int(np.count_nonzero(rows["features"]["flags"] & int(DOUBTFUL)))
        more = Counter({s.decode(): n for s, n in Counter(sightlines["status"].tolist()).items()})
        self.statuses = dict(Counter(self.statuses) + more)
        self.detections += int(np.count_nonzero(sightlines["n_components"]))
        self.components += len(components)
        self.flagged += int(np.count_nonzero(components["flags"]))
        failed = sightlines[np.isin(sightlines["status"], (FAILED.encode(), INCOMPLETE.encode()))]
        for name, reason in failed[["name", "reason"]][: FAILURES_SHOWN - len(self.failures)]:
            name, reason = name.decode(), reason.decode()
            self.failures.append(reason if reason.startswith(name) else f"{name}: {reason}")

    def join(self, other: "Totals") -> None:
        """Count what another has counted."""
        self.statuses = dict(Counter(self.statuses) + Counter(other.statuses))
        self.detections += other.detections
        self.components += other.components
        self.flagged += other.flagged
        self.features += other.features
        self.doubtful += other.doubtful
        self.failures = (self.failures + other.failures)[:FAILURES_SHOWN]

    @property
    def sightlines(self) -> int:
        """The number of sightlines, whatever became of them."""
        return sum(self.statuses.values())

    @property
    def failed(self) -> int:
        """The number whose fit failed, wholly or in some segment."""
        return self.statuses.get(FAILED, 0) + self.statuses.get(INCOMPLETE, 0)

    @property
    def exit_status(self) -> int:
        """The status with which the command should end."""
        return SOME_FAILED if self.failed else 0

    def __str__(self) -> str:
        order = sorted(self.statuses, key=lambda status: (status != "ok", status))
        tally = ", ".join(f"{self.statuses[status]:,} {status}" for status in order)
        lines = [counted(self.sightlines, "sightline") + (f": {tally}" if tally else "")]
        lines += [f"  failed: {failure}" for failure in self.failures]
        if (more := self.failed - len(self.failures)) > 0:
            lines.append(f"  and {more:,} more: see `reason` in the sightlines table")
        if self.statuses.keys() & {"ok", INCOMPLETE}:
            found = counted(self.components, "component")
            where = f"in {counted(self.detections, 'sightline')}"
            if self.features:
                features = counted(self.features, "feature")
                found = f"{features} ({found}) {where}, {self.doubtful:,} doubtful"
            elif self.components:
                found = f"{found} {where}, {self.flagged:,} flagged"
            lines.append(found)
        else:
            lines.append("Nothing was fitted.")
        lines.append(f"{'PARTIAL catalogue' if self.partial else 'Catalogue'}: {self.path}")
        return "\n".join(lines)


@dataclass(frozen=True)
class ShardTotals:
    """The sightlines of a shard that has finished."""

    output: Path
    shard: Shard
    done: int
    failed: int

    @property
    def exit_status(self) -> int:
        """The status with which the command should end."""
        return SOME_FAILED if self.failed else 0

    def __str__(self) -> str:
        return (
            f"Shard {self.shard} has finished: {counted(self.done, 'sightline')} done, "
            f"{self.failed:,} failed.\n"
            f"When all have: ohsurvey merge {shlex.quote(str(self.output))}"
        )
