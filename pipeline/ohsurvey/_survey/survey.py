"""A whole run: from a configuration to its catalogue, doing only what is missing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._inference.fit import ensure_compiled, is_compiled
from ohsurvey._settings.execution import Execution
from ohsurvey._settings.load import RunConfig, validated
from ohsurvey._survey.cubes import Cubes
from ohsurvey._survey.master import Master
from ohsurvey._survey.merge import UnfinishedError, merge_run
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.pools.borrowed import Borrowed
from ohsurvey._survey.pools.opening import choose_backend, open_pool, usable_cores
from ohsurvey._survey.progress import Progress, counted
from ohsurvey._survey.state.code import CODE
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.inputs import Watched, fingerprint, read_steadily, stamp
from ohsurvey._survey.state.ledger import sound_ledger
from ohsurvey._survey.state.manifest import Manifest, chosen_settings, input_paths
from ohsurvey._survey.state.shards import WHOLE, Shard
from ohsurvey._survey.state.summary import current_summary
from ohsurvey._survey.stopping import deferred_signals, stop_if_asked
from ohsurvey._survey.totals import ShardTotals, Totals
from ohsurvey._survey.worker import Job

MOST_ROUNDS = 3  # A round after the first redoes the parts that the merge found damaged.


def compile_once(progress: Progress) -> None:
    """Load the compiled code, explaining the wait if it must first be made."""
    if not is_compiled():
        progress.say("Compiling for this kind of processor. This takes a minute or two, once.")
    ensure_compiled()


@contextmanager
def workers_on_demand(
    execution: Execution, progress: Progress, own: Any = None
) -> Iterator[Callable[[], Pool]]:
    """Give a function that starts the pool when first called. Meanwhile, signals stop us cleanly.

    MPI ranks are running already, so all but the master go into the pool at once. `own` is the
    caller's pool, which takes the place of a backend.
    """
    with ExitStack() as stack:
        running: Pool | None = None
        if own is not None:
            running = Borrowed(own, execution.workers, usable_cores())
        elif choose_backend(execution) == "mpi":
            running = stack.enter_context(open_pool(execution))
        stack.enter_context(deferred_signals())

        @cache
        def pool() -> Pool:
            try:
                compile_once(progress)  # First, so that forked workers inherit it.
            finally:
                stop_if_asked()  # A Ctrl-C also ends the compiler, with an error of its own.
            started = running or stack.enter_context(open_pool(execution))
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
    pool: Any = None,
    retry_failed: bool = False,
    quiet: bool = False,
    **permissions: bool,
) -> Totals:
    """Do what the run in ``config.output`` lacks, and merge it. `permissions` are `Run`'s."""
    folder = RunFolder(config.output)
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(config.execution, progress, pool) as workers,
        disk_errors(folder.path, "run again to resume"),
    ):
        run = Run(config, WHOLE, progress, **permissions)
        if totals := run.finished(retry_failed):
            return totals
        for attempt in range(MOST_ROUNDS):
            run.fit_missing(workers, retry_failed and attempt == 0)
            if not run.job.keep_empty:
                folder.discard_spectra()
            with suppress(UnfinishedError):
                return merge_run(folder, progress, manifest=run.manifest, pool=workers)
            run.read_ledger()
    raise keeps_failing(folder)


def keeps_failing(folder: RunFolder) -> OHSurveyError:
    """The error for when round after round leaves something to do."""
    return OHSurveyError(
        f"{folder.path}: results keep going missing or being damaged. Check the disk, and that "
        "every worker sees this same folder"
    )


def run_shard(
    config: RunConfig,
    shard: Shard,
    *,
    retry_failed: bool = False,
    quiet: bool = False,
    **permissions: bool,
) -> ShardTotals:
    """Do what one shard of the run lacks. The merge is left for when all have ended."""
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(config.execution, progress) as workers,
        disk_errors(config.output, "run again to resume"),
    ):
        run = Run(config, shard, progress, **permissions)
        if run.fit_missing(workers, retry_failed):
            run.read_ledger()
        run.job.folder.check_holds(run.job.run)
        return ShardTotals(config.output, shard, *run.ledger.count(run.manifest.tiles, shard))


class Run:
    """One process's part in a run.

    `overwrite` and `ignore_timestamps` are those of `RunFolder.claim`. `allow_other_code` lets
    this code add to the results of another.
    """

    def __init__(
        self,
        config: RunConfig,
        shard: Shard,
        progress: Progress,
        *,
        overwrite: bool = False,
        ignore_timestamps: bool = False,
        allow_other_code: bool = False,
    ) -> None:
        self._config, self._progress, self._allow_other_code = config, progress, allow_other_code
        paths = input_paths(config).values()
        wanted, self.tiles, watched = read_steadily(paths, lambda: _open_inputs(config))
        folder = RunFolder(config.output)
        self.manifest = folder.claim(
            wanted, overwrite=overwrite, ignore_timestamps=ignore_timestamps
        )
        for note in wanted.notes:
            progress.warn(note)
        run, limit = self.manifest.identity, config.execution.max_seconds
        cubes, keep_empty = Cubes(folder, run, watched), config.storage.spectra == "all"
        self.job = Job(folder, run, shard, cubes, config.fit, limit, keep_empty)
        self.read_ledger()

    def read_ledger(self) -> None:
        """Learn what is done, and put damaged parts out of the way."""
        job = self.job
        self.ledger = sound_ledger(job.folder, self.manifest, job.shard, self._progress.warn)

    def _other_codes(self) -> list[str]:
        """What began the run or did its fits, unless this code has been let in already."""
        codes = {self.manifest.begun_by, *self.ledger.codes}
        return [] if CODE in self.ledger.codes else sorted(codes - {CODE})

    def finished(self, retry_failed: bool) -> Totals | None:
        """The totals of the run's catalogue, if nothing is left to fit and every byte is sound."""
        folder, others = self.job.folder, self._other_codes()
        # Lost parts are fitted again, unless that would replace another code's whole catalogue.
        if self.ledger.open_tiles(self.manifest.tiles) and not others:
            return None
        totals = current_summary(folder, self.ledger, verify=True)
        if totals is None and folder.summary_path.exists():
            self._progress.say("The catalogue is out of date or damaged, and must be made again.")
        if totals is None or (retry_failed and totals.failed):
            return None
        self._progress.say("Nothing is left to do.")
        if others:
            self._progress.warn(
                f"this catalogue is the work of ohsurvey {' and '.join(others)}, not of this "
                f"{CODE}. To fit the survey again, choose another `output`."
            )
        return totals

    def _check_code(self) -> None:
        begun, path = " and ".join(self._other_codes()), self.job.folder.path
        if len(self.tiles) != self.manifest.tiles:
            raise InputError(
                f"{path} was begun by ohsurvey {begun}, which cut the cubes into "
                f"{self.manifest.tiles} tiles, not {len(self.tiles)}. Finish it with that code, "
                "or choose another `output`"
            )
        if begun and not self._allow_other_code:
            raise InputError(
                f"{path} was begun by ohsurvey {begun}, and this is {CODE}, whose fits may differ. "
                "Finish it with that code, choose another `output`, or go on with "
                "--allow-other-code, and the catalogue will name both"
            )

    def fit_missing(self, pool: Callable[[], Pool], retry_failed: bool = False) -> bool:
        """Fit what the ledger lacks, and say whether there was anything."""
        if not self.ledger.open_tiles(self.manifest.tiles, self.job.shard, retry_failed):
            return False
        self._check_code()
        done, failed = self.ledger.count(self.manifest.tiles, self.job.shard)
        total = self.manifest.sightlines if self.job.shard == WHOLE else None
        workers = pool()
        self._progress.say(f"{beginning(done)} on {workers}.")
        Master(
            self.job,
            self.tiles,
            self.ledger,
            self._config.execution,
            self._progress,
            retry_failed=retry_failed,
            drop_spectra=not self.job.keep_empty,
            total=total and total - done - (0 if retry_failed else failed),
        ).run(workers)
        return True


def beginning(done: int) -> str:
    """The first words of a job that finds this many sightlines done."""
    return f"Resuming, with {counted(done, 'sightline')} done," if done else "Starting"


def _open_inputs(config: RunConfig) -> tuple[Manifest, Sequence[Any], tuple[Watched, ...]]:
    """The run that a configuration asks for, its tiles, and the files that workers will read."""
    from ohsurvey._extraction.field import open_field  # astropy.wcs is slow to import.

    field, paths = open_field(config), input_paths(config)
    prints = {path: fingerprint(path) for path in set(paths.values())}
    manifest = Manifest(
        config.model_dump(mode="json"),
        [{"setting": key, **prints[path]} for key, path in paths.items()],
        len(field.tiles),
        field.count,
        field.sky_header,
        list(field.notes),
        chosen=chosen_settings(config),
    )
    images = dict.fromkeys(path for key, path in paths.items() if key.startswith("lines."))
    watched = (Watched(p, stamp(p), prints[p]["sha256"], prints[p]["modified"]) for p in images)
    return manifest, field.tiles, tuple(watched)
