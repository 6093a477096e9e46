"""Completeness and purity of a finished survey, from the spectra that its catalogue keeps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record
from ohsurvey._errors import InputError
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import stored_fit_settings
from ohsurvey._simulation.clouds import peak_kind, reference_line
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.progress import Progress
from ohsurvey._validation.experiments.base import Row
from ohsurvey._validation.injection import Population, has_room, inject
from ohsurvey._validation.purity import count_false, is_doubtful, is_inverted
from ohsurvey._validation.running import LARGEST_BATCH, as_table, attempt

HIGHEST_TAU = 5.0


@dataclass(frozen=True)
class Assessment:
    """What the tests on a survey found.

    Attributes
    ----------
    strength
        The column by which injected clouds are measured, such as ``tau_1667``.
    injections
        One row for each cloud added.
    flips
        One row for each sightline negated.
    """

    settings: FitSettings
    strength: str
    population: Population
    n_sightlines: int
    n_components: int
    injections: Table
    flips: Table


@dataclass(frozen=True)
class _Task:
    """A flip, or the injections with these numbers, on one sightline."""

    record: Record
    injections: range | None
    settings: FitSettings
    population: Population
    seed: int


def assess(
    catalogue: Catalogue,
    pool: Pool,
    progress: Progress,
    trials: int,
    seed: int,
    peak: tuple[float, float] | None = None,
    fwhm: tuple[float, float] | None = None,
) -> Assessment:
    """Negate up to ``trials`` sightlines, chosen at random, and add ``trials`` clouds to them."""
    sightlines = catalogue.array("sightlines", ["status", "n_components"])
    fitted = np.flatnonzero(sightlines["status"] == b"ok")
    if not len(fitted):
        raise InputError(f"{catalogue.path} has no fitted sightline to test. Finish the run first.")
    chosen = np.random.default_rng(seed).permutation(fitted)[:trials]
    strength, usual = _usual_population(catalogue)
    population = Population(peak or usual.peak, fwhm or usual.fwhm)

    def tasks() -> Iterator[_Task]:
        for place, record in enumerate(catalogue.records(chosen)):
            settings = stored_fit_settings(catalogue.settings_of(record.key), catalogue.path)
            yield _Task(record, None, settings, population, seed)
            numbers = range(place, trials, len(chosen))
            for start in range(0, len(numbers), LARGEST_BATCH):
                yield _Task(
                    record, numbers[start : start + LARGEST_BATCH], settings, population, seed
                )

    progress.restart("fits")
    flips: list[Row] = []
    injections: list[Row] = []
    for task, rows in pool.map_unordered(_perform, tasks()):
        (flips if task.injections is None else injections).extend(rows)
        progress.update(len(flips) + len(injections), len(chosen) + trials)
    if not injections:
        raise InputError(
            f"{catalogue.path}: lines fill over four fifths of every spectrum, so none can be "
            "tested. Fit a wider range of velocities."
        )
    return Assessment(
        stored_fit_settings(catalogue.metadata.settings, catalogue.path),
        strength,
        population,
        len(fitted),
        int(sightlines["n_components"].sum()),
        as_table(sorted(injections, key=lambda row: row["injection"])),
        as_table(sorted(flips, key=lambda row: row["sightline"])),
    )


def _usual_population(catalogue: Catalogue) -> tuple[str, Population]:
    """Ranges that run from clouds lost in the quietest spectra to those plain in the noisiest."""
    spectra = catalogue.array("spectra", ["line", "kind", "fitted", "rms", "channel_width"])
    spectra = spectra[spectra["fitted"] & (spectra["kind"] != b"texp")]
    bright = spectra["kind"] == b"tb"
    if bright.any() and not bright.all():
        raise InputError(
            f"{catalogue.path} mixes brightness with absorption. Fit and test each kind apart."
        )
    line = reference_line(spectra["line"])
    own = spectra[spectra["line"] == line]
    quiet, noisy = np.percentile(own["rms"], [10, 90])
    highest = 15 * noisy if bright.all() else min(15 * noisy, HIGHEST_TAU)
    width = float(np.median(own["channel_width"]))
    population = Population(
        (float(min(0.3 * quiet, highest / 10)), float(highest)),
        (max(0.3, width / 2), max(5.0, 5 * width)),
    )
    return f"{peak_kind('brightness' if bright.all() else 'optical_depth')}_{line}", population


def _perform(task: _Task) -> list[Row]:
    sightline, fit, settings = task.record.sightline, task.record.fit, task.settings
    if fit is None or (task.injections and not has_room(sightline, fit)):
        return []
    identity = {"sightline": task.record.key, "name": sightline.name}
    if task.injections is None:
        rng = np.random.default_rng([task.seed, task.record.key, 1])
        strong = sum(is_inverted(c) and not is_doubtful(c) for c in fit.components)
        (row,) = attempt(lambda: [dict(count_false(rng, sightline, fit, settings))], {})
        return [identity | {"strong_inverted": strong} | row]

    def one(number: int) -> Row:
        rng = np.random.default_rng([task.seed, number])
        (row,) = attempt(lambda: [inject(rng, sightline, fit, settings, task.population)], {})
        return {"injection": number} | identity | row

    return [one(number) for number in task.injections]
