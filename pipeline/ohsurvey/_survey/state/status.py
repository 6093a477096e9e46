"""How far a run has come. Only reads, so it is safe at any time."""

import json
import time
from dataclasses import asdict, dataclass

from ohsurvey._survey.progress import counted, duration, per_second
from ohsurvey._survey.state.folder import RunFolder, shard_of
from ohsurvey._survey.state.ledger import Ledger, PartReader
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.shards import Shard
from ohsurvey._survey.state.spans import length, union
from ohsurvey._survey.state.summary import current_summary

SHARDS_SHOWN = 20


@dataclass(frozen=True)
class Status:
    """The state of a run. None stands for what cannot be known yet.

    Attributes
    ----------
    state
        ``unfinished``, ``fitted`` (all that is left is to merge) or ``merged``.
    exact
        Whether `total` and `left` are counted, rather than estimated from the tiles read so far.
    rate
        Sightlines a second, over the last ten minutes of work.
    idle_seconds
        Time since results were last saved.
    unfinished_shards
        Of the number of shards most recently used, those with work left.
    codes
        The version and source digest of the code that did the fits.
    """

    output: str
    state: str
    done: int
    failed: int
    left: int | None
    total: int | None
    exact: bool
    rate: float | None
    seconds_remaining: float | None
    idle_seconds: float | None
    tiles: int
    unfinished_tiles: int
    unfinished_shards: list[str]
    damaged_parts: int
    codes: list[str]

    def as_json(self) -> str:
        """For scripts."""
        return json.dumps(asdict(self), indent=1)

    @property
    def missing(self) -> str:
        """What is left to do, in words."""
        about = "" if self.exact else "about "
        left = about + counted(self.left, "sightline") if self.left else "the sightlines"
        text = f"{left} in {self.unfinished_tiles:,} of {counted(self.tiles, 'tile')}"
        if shards := self.unfinished_shards:
            more = f" and {len(shards) - SHARDS_SHOWN} more" * (len(shards) > SHARDS_SHOWN)
            text += f", in shard{'s' * (len(shards) > 1)} {', '.join(shards[:SHARDS_SHOWN])}{more}"
        return text

    def __str__(self) -> str:
        unfinished = self.state == "unfinished"
        states = {"fitted": "fitted; now run `ohsurvey merge`", "merged": "finished and merged"}
        rows = {
            "run": self.output,
            "state": states.get(self.state, self.state),
            "done": f"{self.done:,}",
            "failed": f"{self.failed:,}" + " (retry with `run --retry-failed`)" * bool(self.failed),
            "left": self.missing if unfinished else "0",
        }
        if self.rate:
            rows["rate"] = per_second(self.rate)
        if unfinished and self.seconds_remaining:
            rows["time remaining"] = f"{duration(self.seconds_remaining)} at that rate"
        if self.idle_seconds is not None:
            rows["last saved"] = f"{duration(self.idle_seconds)} ago"
        if self.codes:
            rows["fitted by"] = "ohsurvey " + " and ".join(self.codes)
        if self.damaged_parts:
            rows["damaged parts"] = f"{self.damaged_parts:,} (`run` redoes them)"
        return "\n".join(f"{name:<16}{value}" for name, value in rows.items())


def read_status(folder: RunFolder) -> Status:
    """The status of the run in a folder."""
    manifest = folder.manifest()
    parts = PartReader(folder, manifest)
    return status_of(folder, manifest, parts.ledger(), len(parts.damaged))


def status_of(folder: RunFolder, manifest: Manifest, ledger: Ledger, damaged: int = 0) -> Status:
    """The status of a run whose parts have been read."""
    open_tiles = ledger.open_tiles(manifest.tiles)
    done, failed = ledger.n_done, ledger.n_failed
    exact = manifest.sightlines is not None or len(ledger.sizes) == manifest.tiles
    total = manifest.sightlines
    if total is None and (ledger.sizes or exact):
        total = sum(ledger.sizes.values()) * manifest.tiles // max(len(ledger.sizes), 1)
    left = None if total is None else max(total - done - failed, 0)
    rate = _rate(ledger)
    latest = max((end for _, end, _ in ledger.recent), default=None)
    merged = "merged" if current_summary(folder, ledger) else "fitted"
    return Status(
        output=str(folder.path),
        state="unfinished" if open_tiles else merged,
        done=done,
        failed=failed,
        left=left,
        total=total,
        exact=exact,
        rate=rate,
        seconds_remaining=left / rate if rate and left is not None else None,
        idle_seconds=None if latest is None else max(time.time() - latest, 0.0),
        tiles=manifest.tiles,
        unfinished_tiles=len(open_tiles),
        unfinished_shards=_unfinished_shards(folder, ledger, manifest.tiles) if open_tiles else [],
        damaged_parts=damaged,
        codes=sorted(ledger.codes),
    )


def _rate(ledger: Ledger) -> float | None:
    """Time in which no worker was fitting, as between two jobs, does not count."""
    milliseconds = length(union((int(1e3 * a), int(1e3 * b) + 1) for a, b, _ in ledger.recent))
    return 1e3 * sum(n for _, _, n in ledger.recent) / milliseconds if milliseconds else None


def _unfinished_shards(folder: RunFolder, ledger: Ledger, n_tiles: int) -> list[str]:
    count = next((shard_of(part).count for part in folder.parts()), 1)
    shards = [Shard(index, count) for index in range(count)] if count > 1 else []
    return [str(shard) for shard in shards if ledger.open_tiles(n_tiles, shard)]
