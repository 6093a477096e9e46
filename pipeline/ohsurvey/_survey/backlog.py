"""The master's queues: rows to be fitted, sightlines that are shared, and small parts to join."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ohsurvey._settings.execution import Execution
from ohsurvey._survey.state.spans import Span, length, union
from ohsurvey._survey.worker import Assembly, Batch, Handover, Part, SharedSegment

MEGABYTE = 2**20
BATCH_BYTES = 32 * MEGABYTE
FIRST_BATCH = 8
SHORTEST_BATCH_SECONDS = 0.1  # Any shorter, and writing its part would show.
MASTER_SECONDS = 0.005  # Generous allowance for the master's work on one batch.
PACE_MEMORY = 0.9
SHORTEST_PATIENCE = 0.2  # seconds; sharing a sightline costs about a tenth of this
TAIL_SHARE = 0.25  # of the time that the run has left, for which one sightline may hold a worker

PARTS_AT_ONCE = 16
PART_BYTES = (8 * MEGABYTE, 96 * MEGABYTE)
PARTS_WANTED = 5000


@dataclass
class _Tile:
    size: int
    most_rows: int
    waiting: list[Span]


class Backlog:
    """Rows of extracted tiles, cut into batches that suit the pace of the fits so far."""

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._tiles: dict[int, _Tile] = {}
        self._open: dict[int, _Tile] = {}
        self._seconds = self._fitted = 0.0
        self.rows = 0

    def add_tile(self, index: int, size: int, row_bytes: int) -> None:
        """Make a tile known, before any of its rows."""
        most_rows = min(self._execution.batch_size, max(1, BATCH_BYTES // max(row_bytes, 1)))
        self._tiles.setdefault(index, _Tile(size, most_rows, []))

    def add(self, index: int, spans: list[Span]) -> None:
        """Queue rows of a tile."""
        if length(spans):
            tile = self._open[index] = self._tiles[index]
            tile.waiting = union(tile.waiting + spans)
            self.rows += length(spans)

    def note_pace(self, fitted: int, seconds: float) -> None:
        """Learn from a batch that has ended."""
        self._fitted = PACE_MEMORY * self._fitted + fitted
        self._seconds = PACE_MEMORY * self._seconds + seconds

    def time_limit(self, elapsed: float, workers: int) -> float:
        """How long a batch may take. Growing with the run keeps the wait for the last one small."""
        limit = max(1.0, elapsed / 10, 2 * workers * MASTER_SECONDS)
        return min(limit, self._execution.checkpoint_seconds)

    def patience(self, rows_to_come: int, workers: int) -> float:
        """How long a sightline may take before its remaining segments are shared.

        While every worker has plenty to do, sharing gains nothing and costs the master time.
        """
        if workers == 1:
            return math.inf
        pace = self._seconds / self._fitted if self._fitted else 0.0
        left = (self.rows + rows_to_come) * pace / workers
        return min(max(TAIL_SHARE * left, SHORTEST_PATIENCE), self._execution.checkpoint_seconds)

    def take(self, seconds: float, sharing: int) -> tuple[int, int, int, int]:
        """A tile, its size, and the start and stop of rows that should take half of `seconds`.

        With `sharing` workers and no more tiles to come, batches shrink so that all end together.
        """
        index, tile = next(iter(self._open.items()))
        rate = self._fitted / self._seconds if self._seconds else 0.0
        rows = rate * seconds / 2 if rate else FIRST_BATCH
        if sharing > 1:
            rows = min(rows, max(self.rows / (2 * sharing), rate * SHORTEST_BATCH_SECONDS))
        start, end = tile.waiting.pop(0)
        stop = min(end, start + max(1, min(int(rows), tile.most_rows)))
        if stop < end:
            tile.waiting.insert(0, (stop, end))
        if not tile.waiting:
            del self._open[index]
        self.rows -= stop - start
        return index, tile.size, start, stop


class SharedSightlines:
    """Sightlines whose segments are with several workers.

    Their segments go out before any new batch, so there are never many more of them than workers.
    """

    def __init__(self) -> None:
        self._waiting: dict[tuple[int, int], tuple[Assembly, int]] = {}
        self.count = 0

    def add(self, batch: Batch, row: int, handover: Handover) -> list[SharedSegment]:
        """The tasks of a sightline that a batch has handed over."""
        alone = replace(batch, start=row, stop=row + 1, entries=None)
        assembly = Assembly(alone, handover.fitting, {})
        self._waiting[batch.index, row] = assembly, len(handover.segments)
        self.count += 1
        deaths = batch.deaths if batch.stop - batch.start == 1 else 0
        return [
            SharedSegment(batch.index, row, number, handover.fitting, deaths)
            for number in handover.segments
        ]

    def note(self, segment: SharedSegment, step: bytes) -> list[Assembly]:
        """Keep a segment's result. After a sightline's last, gives the task that joins them."""
        assembly, expected = self._waiting[segment.index, segment.row]
        assembly.segments[segment.number] = step
        if len(assembly.segments) < expected:
            return []
        del self._waiting[segment.index, segment.row]
        return [assembly]


def large_part(run_bytes: float) -> float:
    """The size at which a part is left alone. It grows with the run, so that files stay few."""
    return min(max(run_bytes / PARTS_WANTED, PART_BYTES[0]), PART_BYTES[1])


class SmallParts:
    """Parts of this process that are worth combining, to spare the quota of files."""

    def __init__(self, shards: int) -> None:
        self._shards = shards
        self._parts: list[Part] = []
        self._written = 0

    @property
    def _large(self) -> float:
        return large_part(self._written * self._shards)

    def add(self, parts: Iterable[Part], new: bool = False) -> None:
        """Note parts, which hold `new` results or were made from others."""
        for part in parts:
            self._written += part.bytes if new else 0
            if part.bytes < self._large:
                self._parts.append(part)

    def take(self, finishing: bool = False) -> tuple[Part, ...]:
        """Parts to combine now, or none."""
        group, total = [], 0
        for part in self._parts[:PARTS_AT_ONCE]:
            group.append(part)
            total += part.bytes
            if total >= self._large:
                break
        if len(group) < 2 or not (finishing or len(group) == PARTS_AT_ONCE or total >= self._large):
            return ()
        del self._parts[: len(group)]
        return tuple(group)
