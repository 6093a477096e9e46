"""Run the chosen experiments, and write their tables, figures and summary."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from astropy.table import Table

from ohsurvey._atomic import replacing
from ohsurvey._errors import InputError
from ohsurvey._settings.execution import Execution
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import FitConfig
from ohsurvey._simulation.files import changed_settings, is_free, writing_to
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.pools.opening import open_pool
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.survey import compile_once
from ohsurvey._validation import summary
from ohsurvey._validation.experiments import EXPERIMENTS
from ohsurvey._validation.running import Job, run_job, save, saved

MARKER = ".ohsurvey-validation"
SUMMARY = "summary.md"
DPI = 90


def plan(
    config: FitConfig,
    names: Sequence[str],
    full: bool,
    trials: int | None,
    compare: str,
    sizes: Mapping[str, int] | None = None,
) -> list[list[Job]]:
    """For each experiment, its job under these settings and then under the preset compared."""
    settings, limit = config.fit, config.execution.max_seconds
    edited = changed_settings(settings).keys() - {"preset", "seed"}
    label = settings.preset + "-edited" * bool(edited)
    jobs = []
    for experiment in (EXPERIMENTS[name] for name in EXPERIMENTS if name in names):
        usual = (sizes or {}).get(experiment.name, experiment.full if full else experiment.quick)
        own = [Job(experiment, label, settings, trials or usual, limit)]
        if experiment.compared and compare not in ("none", label):
            fewer = math.ceil(experiment.compared * usual / experiment.full)
            other = FitSettings.model_validate({"preset": compare, "seed": settings.seed})
            own.append(Job(experiment, other.preset, other, trials or fewer, limit))
        jobs.append(own)
    return jobs


def _claim(folder: Path) -> None:
    """Take a new or empty folder, or one that holds an earlier validation."""
    with writing_to(folder):
        if not (folder / MARKER).exists() and not is_free(folder):
            raise InputError(f"{folder} already holds other files. Give a new or empty folder.")
        (folder / MARKER).touch()


@contextmanager
def ready_pool(execution: Execution, folder: Path, progress: Progress) -> Iterator[Pool]:
    """Workers that have the compiled fitter, and a folder for their results."""
    compile_once(progress)
    with open_pool(execution) as pool:
        _claim(folder)
        yield pool


def validate(
    jobs: Sequence[Sequence[Job]], folder: Path, pool: Pool, progress: Progress
) -> summary.Results:
    """Do the jobs that the folder does not hold already, and summarise them all."""
    results = [[(job, _trials(job, folder, pool, progress)) for job in own] for own in jobs]
    with writing_to(folder):
        (folder / SUMMARY).write_text(
            "# Validation\n\n" + summary.report(results, ""), encoding="utf-8"
        )
    return results


def _trials(job: Job, folder: Path, pool: Pool, progress: Progress) -> Table:
    path = folder / f"{job.stem}.ecsv"
    title = f"{job.experiment.name} with {job.label}"
    table = saved(job, path)
    if table is None:
        progress.restart(f"trials of {title}")
        table = run_job(job, pool, lambda done: progress.update(done, job.size))
        with writing_to(folder):
            save(table, path)
        progress.say(f"{title}: {job.size:,} trials, {table['cpu_seconds'].sum():.1f} CPU seconds")
    else:
        progress.say(f"{title}: {job.size:,} trials kept from an earlier run")
    if message := summary.errors(table):
        progress.say(f"{title}: {message}")
    with writing_to(folder):
        job.experiment.draw(table).savefig(path.with_suffix(".png"), dpi=DPI)
    return table


def update_page(page: Path, results: summary.Results, folder: Path) -> None:
    """Put the results between a page's markers, and their figures in `images` beside it."""
    before, after = summary.around_results(page)
    images = page.parent / "images"
    with writing_to(images), replacing(page) as temporary:
        for job, _ in (run for runs in results for run in runs):
            shutil.copyfile(folder / f"{job.stem}.png", images / f"validation_{job.stem}.png")
        text = before + summary.report(results, "images/validation_") + after
        temporary.write_text(text, encoding="utf-8")
