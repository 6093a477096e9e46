"""What every experiment is made of."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._results import ModelName, Rung, SightlineFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array, Sightline

Row = dict[str, Any]
MODELS: tuple[ModelName, ...] = ("on_off", "optical_depth")
MODEL_TITLES = {"on_off": "on-off", "optical_depth": "optical depth"}


@dataclass(frozen=True)
class Trial:
    """One simulated sightline. Its data depend on the seed, but not on the pool or the preset."""

    experiment: str
    case: Row
    index: int
    settings: FitSettings
    max_seconds: float = np.inf

    def fit(
        self, sightline: Sightline, n_components: int | None = None, **changes: Any
    ) -> SightlineFit:
        """Fit within the limit on CPU time, with any changes to the settings."""
        settings = self.settings.model_copy(update=changes)
        return fit_sightline(
            sightline, settings, max_seconds=self.max_seconds, n_components=n_components
        )

    @property
    def name(self) -> str:
        """The sightline's name, which seeds its fit."""
        return "-".join(map(str, [self.experiment, *self.case.values(), self.index]))

    @property
    def model(self) -> ModelName:
        """The model under test."""
        return self.case["model"]

    @cached_property
    def rng(self) -> np.random.Generator:
        """The trial's own random stream."""
        return np.random.default_rng(
            [self.settings.seed, zlib.crc32(self.name.encode()), self.index]
        )


@dataclass(frozen=True)
class Headline:
    """A row of the summary table. ``met`` is None where there is no target."""

    label: str
    published: str
    target: str
    result: str
    met: bool | None
    trials: int


@dataclass(frozen=True)
class Experiment:
    """A set of trials, and how to read them.

    Attributes
    ----------
    cases
        The conditions tried, each of which becomes columns of the table of trials.
    quick, full
        Trials of each case at the two sizes.
    run
        Runs one trial and gives its rows.
    worst
        The row of a trial that raises an error, so that errors count against the result.
    compared
        Trials of each case, at full size, of the preset shown for comparison. They are fewer
        because the `paper` preset's extra rungs make it many times slower.
    """

    name: str
    title: str
    cases: Sequence[Row]
    quick: int
    full: int
    run: Callable[[Trial], list[Row]]
    headlines: Callable[[Table], list[Headline]]
    details: Callable[[Table], list[Row]]
    draw: Callable[[Table], Figure]
    worst: Row = field(default_factory=dict)
    compared: int = 0


def cases(**axes: Sequence[Any]) -> list[Row]:
    """Every combination of a model with these conditions."""
    names = ["model", *axes]
    return [dict(zip(names, values, strict=True)) for values in product(MODELS, *axes.values())]


def where(table: Table, **conditions: Any) -> Table:
    """The rows in which these columns have these values."""
    keep = np.ones(len(table), dtype=bool)
    for name, value in conditions.items():
        keep &= (
            column(table, name) == value if isinstance(value, int | float) else table[name] == value
        )
    return table[keep]


def column(table: Table, name: str) -> Array:
    """A column of numbers, NaN where a trial did not give it."""
    return (
        np.array(table[name], dtype=float)
        if name in table.colnames
        else np.full(len(table), np.nan)
    )


def measured(table: Table, name: str) -> Array:
    """The values of a column in the trials that gave it."""
    values = column(table, name)
    return values[np.isfinite(values)]


def both(results: Mapping[ModelName, Any]) -> str:
    """The two models' results, on-off first."""
    return " / ".join(str(results[model]) for model in MODELS)


def accepted_rung(fit: SightlineFit) -> Rung:
    """The final model of a fit with one segment."""
    return next(rung for rung in fit.segments[0].rungs if rung.accepted)
