"""A whole run: from a configuration to its catalogue, doing only what is missing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from ohsurvey._errors import OHSurveyError
from ohsurvey._extraction.blocks import (
    Block,
    DamagedBlockError,
    block_length,
    read_block,
    write_block,
)
from ohsurvey._inference.fit import ensure_compiled, is_compiled
from ohsurvey._settings.execution import Execution
from ohsurvey._settings.load import RunConfig, validated
from ohsurvey._survey.master import Master
from ohsurvey._survey.merge import UnfinishedError, merge_run
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.pools.opening import choose_backend, open_pool
from ohsurvey._survey.progress import Progress, counted
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.ledger import PartReader
from ohsurvey._survey.state.manifest import Manifest, describe_inputs
from ohsurvey._survey.state.shards import WHOLE, Shard
from ohsurvey._survey.state.status import current_summary
from ohsurvey._survey.stopping import deferred_signals, stop_if_asked
from ohsurvey._survey.totals import ShardTotals, Totals
from ohsurvey._survey.worker import Job

MOST_ROUNDS = 3  # A round after the first redoes the parts that the merge found damaged.


class Cubes:
    """Sightlines extracted from cubes, and kept in the run folder."""

    def store(self, tile: Any, path: Path) -> int:
        from ohsurvey._extraction.extract import extract

        with suppress(DamagedBlockError):
            return block_length(path)
        block = extract(tile)
        write_block(path, block)
        return len(block)

    def load(self, path: Path, start: int, stop: int) -> Block:
        return read_block(path, start, stop)


def compile_once(progress: Progress) -> None:
    """Load the compiled code, explaining the wait if it must first be made."""
    if not is_compiled():
        progress.say("Compiling for this kind of processor. This takes a minute or two, once.")
    ensure_compiled()


@contextmanager
def workers_on_demand(execution: Execution, progress: Progress) -> Iterator[Callable[[], Pool]]:
    """Give a function that starts the pool when first called. Meanwhile, signals stop us cleanly.

    MPI ranks are running already, so all but the master go into the pool at once.
    """
    with ExitStack() as stack:
        ranks = None
        if choose_backend(execution) == "mpi":
            ranks = stack.enter_context(open_pool(execution))
        stack.enter_context(deferred_signals())

        @cache
        def pool() -> Pool:
            try:
                compile_once(progress)  # First, so that forked workers inherit it.
            finally:
                stop_if_asked()  # A Ctrl-C also ends the compiler, with an error of its own.
            started = ranks or stack.enter_context(open_pool(execution))
            progress.restart()
            return started

        yield pool


def with_execution(config: RunConfig, overrides: Mapping[str, Any]) -> RunConfig:
    """The configuration with some of its `[execution]` settings replaced."""
    execution = validated(Execution, config.execution.model_dump() | dict(overrides), "options")
    return config.model_copy(update={"execution": execution})


def run_survey(
    config: RunConfig,
    *,
    retry_failed: bool = False,
    overwrite: bool = False,
    ignore_timestamps: bool = False,
    quiet: bool = False,
) -> Totals:
    """Do what the run in ``config.output`` lacks, and merge it."""
    folder = RunFolder(config.output)
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(config.execution, progress) as pool,
        disk_errors(folder.path, "run again to resume"),
    ):
        run = Run(config, WHOLE, progress, overwrite=overwrite, ignore_timestamps=ignore_timestamps)
        for attempt in range(MOST_ROUNDS):
            worked = run.fit_missing(pool, retry_failed and attempt == 0)
            if not worked and (summary := current_summary(folder, run.ledger)):
                progress.say("Nothing is left to do.")
                return summary
            with suppress(UnfinishedError):
                return merge_run(folder, progress)
    raise OHSurveyError(
        f"{folder.path}: results keep going missing or being damaged. Check the disk, and that "
        "every worker sees this same folder"
    )


def run_shard(
    config: RunConfig,
    shard: Shard,
    *,
    retry_failed: bool = False,
    ignore_timestamps: bool = False,
    quiet: bool = False,
) -> ShardTotals:
    """Do what one shard of the run lacks. The merge is left for when all have ended."""
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(config.execution, progress) as pool,
        disk_errors(config.output, "run again to resume"),
    ):
        run = Run(config, shard, progress, ignore_timestamps=ignore_timestamps)
        if run.fit_missing(pool, retry_failed):
            run.read_ledger()
        return ShardTotals(config.output, shard, *run.ledger.count(run.manifest.tiles, shard))


class Run:
    """One process's part in a run. `permissions` are those of `RunFolder.claim`."""

    def __init__(
        self, config: RunConfig, shard: Shard, progress: Progress, **permissions: bool
    ) -> None:
        from ohsurvey._extraction.field import open_field  # astropy.wcs is slow to import.

        field = open_field(config)
        self.manifest = Manifest(
            config.model_dump(mode="json"),
            describe_inputs(config),
            len(field.tiles),
            field.count,
            field.sky_header,
            list(field.notes),
        )
        folder = RunFolder(config.output)
        folder.claim(self.manifest, **permissions)
        for note in field.notes:
            progress.say(f"Warning: {note}")
        limit = config.execution.max_seconds
        self.job = Job(folder, self.manifest.identity, shard, Cubes(), config.fit, limit)
        self.tiles, self._execution, self._progress = field.tiles, config.execution, progress

    def read_ledger(self) -> None:
        """Learn what is done, and put damaged parts out of the way."""
        parts = PartReader(self.job.folder, self.manifest, self.job.shard)
        self.ledger = parts.ledger()
        for fault in parts.set_damaged_aside():
            self._progress.say(f"Warning: {fault}")

    def fit_missing(self, pool: Callable[[], Pool], retry_failed: bool = False) -> bool:
        """Fit what no part holds, and say whether there was anything."""
        self.read_ledger()
        done, failed = self.ledger.count(self.manifest.tiles, self.job.shard)
        total = self.manifest.sightlines if self.job.shard == WHOLE else None
        master = Master(
            self.job,
            self.tiles,
            self.ledger,
            self._execution,
            self._progress,
            retry_failed=retry_failed,
            total=total and total - done - (0 if retry_failed else failed),
        )
        if not master.has_work:
            return False
        workers = pool()
        self._progress.say(
            (f"Resuming, with {counted(done, 'sightline')} done," if done else "Starting")
            + f" on {workers}."
        )
        master.run(workers)
        return True
