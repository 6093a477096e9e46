"""What has been done, as told by the parts alone. Resume, status and merge all read it here."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ohsurvey._catalogue.parts import DamagedPartError, read_part
from ohsurvey._catalogue.rows import Rows
from ohsurvey._survey.state.code import FIRST_RELEASE
from ohsurvey._survey.state.folder import RunFolder, shard_of
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.shards import WHOLE, Shard
from ohsurvey._survey.state.spans import Span, length, union, without

# The statuses that `--retry-failed` fits again. An incomplete sightline lacks only some segments.
FAILED, INCOMPLETE = "failed", "incomplete"
RECENT_SECONDS = 600
TIDY_EVERY = 256


@dataclass
class Ledger:
    """The rows of each tile that one part, or many, account for.

    Attributes
    ----------
    run
        The identity of the manifest.
    sizes
        The number of sightlines in each tile that has been met.
    done, failed
        Ranges of rows by tile. A row that failed and was retried may be in both, and is done.
    recent
        Start and end (Unix time) and number of sightlines of the latest batches.
    codes
        The code that fitted these rows. There are several only if the user has allowed it.
    """

    run: str
    sizes: dict[int, int] = field(default_factory=dict)
    done: defaultdict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))
    failed: defaultdict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))
    recent: list[tuple[float, float, int]] = field(default_factory=list)
    codes: set[str] = field(default_factory=set)

    def add(self, attrs: dict[str, Any]) -> None:
        """Take in the attributes of a part."""
        self.sizes.update(attrs["sizes"])
        for spans, name in ((self.done, "done"), (self.failed, "failed")):
            for tile, start, stop in attrs[name]:
                spans[tile].append((start, stop))
        self.recent += attrs["recent"]
        self.codes.update(attrs.get("codes", [FIRST_RELEASE]))

    def tidy(self) -> None:
        """Join ranges, and forget failures that were mended and batches that are old."""
        for tile in self.sizes:
            self.done[tile] = union(self.done[tile])
            self.failed[tile] = without(self.failed[tile], self.done[tile])
        latest = max((end for _, end, _ in self.recent), default=0.0)
        self.recent = [batch for batch in self.recent if batch[1] > latest - RECENT_SECONDS]

    def as_attrs(self) -> dict[str, Any]:
        """The attributes of a part that holds these rows."""
        self.tidy()
        spans = {
            name: [(tile, *span) for tile, own in by_tile.items() for span in own]
            for name, by_tile in (("done", self.done), ("failed", self.failed))
        }
        origin = {"run": self.run, "codes": sorted(self.codes)}
        return {**origin, "sizes": list(self.sizes.items()), "recent": self.recent, **spans}

    @property
    def n_done(self) -> int:
        return sum(map(length, self.done.values()))

    @property
    def n_failed(self) -> int:
        return sum(map(length, self.failed.values()))

    def missing(self, tile: int, rows: Span, retry_failed: bool = False) -> list[Span]:
        """Those of a tile's rows that are still to be fitted."""
        return without([rows], self.done[tile] + ([] if retry_failed else self.failed[tile]))

    def count(self, n_tiles: int, shard: Shard) -> tuple[int, int]:
        """How many of a shard's sightlines are done, and how many failed."""
        done = failed = 0
        for tile, size in self.sizes.items():
            if shard.touches(tile, n_tiles):
                rows = shard.rows(tile, n_tiles, size)
                not_done = length(self.missing(tile, rows, retry_failed=True))
                done += length([rows]) - not_done
                failed += not_done - length(self.missing(tile, rows))
        return done, failed

    def open_tiles(self, n_tiles: int, shard: Shard = WHOLE, retry: bool = False) -> list[int]:
        """The tiles in which a shard has work left."""
        return [
            tile
            for tile in range(n_tiles)
            if shard.touches(tile, n_tiles)
            and (
                tile not in self.sizes
                or self.missing(tile, shard.rows(tile, n_tiles, self.sizes[tile]), retry)
            )
        ]


class PartReader:
    """Reads a run's parts while workers may be adding to them and combining them.

    Those that are damaged, or from another run, are left out and listed in `damaged`.
    """

    def __init__(self, folder: RunFolder, manifest: Manifest, shard: Shard = WHOLE) -> None:
        self._folder, self._run, self._shard = folder, manifest.identity, shard
        self._settings = manifest.settings
        self.damaged: dict[Path, str] = {}

    def _is_a_siblings(self, part: Path) -> bool:
        other = shard_of(part)
        return other.count == self._shard.count and other != self._shard

    def read(
        self, tables: list[str] | None = None, only: list[Path] | None = None
    ) -> Iterator[tuple[Path, Rows, dict[str, Any]]]:
        """The rows and attributes of each part. Some sightlines may come more than once."""
        met: set[Path] = set()
        vanished = True
        while vanished:  # A part that has gone lives on in a newer one.
            vanished = False
            for path in self._folder.parts() if only is None else only:
                if path in met or self._is_a_siblings(path):
                    continue
                met.add(path)
                try:
                    rows, attrs = read_part(path, tables, self._settings)
                except FileNotFoundError:
                    vanished, only = True, None
                except DamagedPartError as error:
                    self.damaged[path] = str(error)
                else:
                    if attrs.get("run") == self._run:
                        yield path, rows, attrs
                    else:
                        self.damaged[path] = f"{path} belongs to another run."

    def ledger(self) -> Ledger:
        """What the parts hold, from their attributes alone."""
        return combined(self._run, (attrs for _, _, attrs in self.read([])))

    def set_damaged_aside(self) -> list[str]:
        """Move the bad parts out of the run, and say what was wrong with each."""
        damaged, self.damaged = self.damaged, {}
        if damaged:  # If the folder is now another run's, so are these parts.
            self._folder.check_holds(self._run)
        for path in damaged:
            self._folder.set_aside(path)
        return [f"{fault} It has been moved to damaged/." for fault in damaged.values()]


def sound_ledger(
    folder: RunFolder, manifest: Manifest, shard: Shard, warn: Callable[[str], None]
) -> Ledger:
    """What is done, once the damaged parts have been put out of the way."""
    parts = PartReader(folder, manifest, shard)
    ledger = parts.ledger()
    for fault in parts.set_damaged_aside():
        warn(fault)
    return ledger


def combined(run: str, many: Iterable[dict[str, Any]]) -> Ledger:
    """One ledger from the attributes of many parts."""
    ledger = Ledger(run)
    for number, attrs in enumerate(many, 1):
        ledger.add(attrs)
        if number % TIDY_EVERY == 0:
            ledger.tidy()
    ledger.tidy()
    return ledger
