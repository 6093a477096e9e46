"""Run an experiment's trials on a pool, and keep them so that they are not run twice."""

import hashlib
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.table import Table

from ohsurvey._atomic import replacing
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sources import digest_of, imported_by
from ohsurvey._survey.pools.base import Pool
from ohsurvey._validation.experiments import EXPERIMENTS
from ohsurvey._validation.experiments.base import Experiment, Row, Trial

LARGEST_BATCH = 25


@dataclass(frozen=True)
class Job:
    """One experiment under one set of settings. ``label`` names the settings in the output."""

    experiment: Experiment
    label: str
    settings: FitSettings
    trials: int
    max_seconds: float = np.inf

    @property
    def stem(self) -> str:
        """The name of the job's files."""
        return f"{self.experiment.name}_{self.label}"

    @property
    def size(self) -> int:
        """Trials over all cases."""
        return self.trials * len(self.experiment.cases)

    @property
    def fingerprint(self) -> str:
        """Changes with anything that would change the trials, the fitter's source included."""
        given = (
            _source_digest(self.experiment.run.__module__),
            self.experiment.cases,
            self.trials,
            self.max_seconds,
            self.settings.model_dump_json(),
        )
        return hashlib.sha256(repr(given).encode()).hexdigest()[:16]


@cache
def _source_digest(module: str) -> str:
    """Of an experiment, and so of the simulation and the fitter that it imports."""
    return digest_of(imported_by([module]))


def attempt(work: Callable[[], list[Row]], worst: Row) -> list[Row]:
    """The rows of some work, or its worst outcome if it raises, with the error and CPU time."""
    start = time.process_time()
    try:
        rows, error = work(), ""
    except Exception as raised:  # one trial's fault is a result, and must not end the rest
        rows, error = [worst], " ".join(f"{type(raised).__name__}: {raised}".split())
    seconds = (time.process_time() - start) / max(len(rows), 1)
    return [row | {"error": error, "cpu_seconds": seconds} for row in rows]


def _run_trial(trial: Trial) -> list[Row]:
    experiment = EXPERIMENTS[trial.experiment]
    rows = attempt(lambda: experiment.run(trial), experiment.worst)
    return [trial.case | {"trial": trial.index} | row for row in rows]


def _run_batch(trials: Sequence[Trial]) -> list[Row]:
    return [row for trial in trials for row in _run_trial(trial)]


def as_table(rows: Iterable[Row]) -> Table:
    """Rows as a table, with NaN for the numbers that some of them lack."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    return Table({name: np.array([row.get(name, np.nan) for row in rows]) for name in names})


def run_job(job: Job, pool: Pool, report: Callable[[int], None] = lambda _: None) -> Table:
    """One row or more for each trial, in an order that does not depend on the pool."""
    trials = [
        Trial(job.experiment.name, case, index, job.settings, job.max_seconds)
        for case in job.experiment.cases
        for index in range(job.trials)
    ]
    size = int(np.clip(len(trials) // (20 * pool.size), 1, LARGEST_BATCH))
    batches = [trials[start : start + size] for start in range(0, len(trials), size)]
    results, done = {}, 0
    for batch, rows in pool.map_unordered(_run_batch, batches):
        results[batch[0].name] = rows
        done += len(batch)
        report(done)
    table = as_table(row for batch in batches for row in results[batch[0].name])
    table.meta.update(fingerprint=job.fingerprint, settings=job.settings.model_dump_json())
    return table


def save(table: Table, path: Path) -> None:
    """Write a table whole or not at all."""
    with replacing(path) as temporary:
        table.write(temporary, format="ascii.ecsv")


def saved(job: Job, path: Path) -> Table | None:
    """The job's trials from an earlier run, unless they are missing, damaged or out of date."""
    try:
        table = Table.read(path, format="ascii.ecsv")
    except (OSError, ValueError):
        return None
    return table.filled("") if table.meta.get("fingerprint") == job.fingerprint else None
