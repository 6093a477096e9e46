"""The Python interface. Use these names as `ohsurvey.NAME`."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._catalogue import reader as stored
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._errors import InputError
from ohsurvey._report.tables.text import describe, describe_catalogue
from ohsurvey._settings.inputs import SPECTRUM_COLUMN
from ohsurvey._settings.load import RunConfig, load_config, load_fit_config, validated
from ohsurvey._survey.state.folder import disk_errors

if TYPE_CHECKING:
    import numpy as np
    from astropy.table import Table
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class _Tables:
    """The tables that a result and a catalogue both have."""

    def table(self, name: str) -> "Table":
        raise NotImplementedError

    @property
    def sightlines(self) -> "Table":
        """A row for each sightline: its position, status, noise and number of components."""
        return self.table("sightlines")

    @property
    def segments(self) -> "Table":
        """A row for each velocity range that was fitted."""
        return self.table("segments")

    @property
    def models(self) -> "Table":
        """A row for each number of components tried in each segment, with its evidence."""
        return self.table("models")

    @property
    def features(self) -> "Table":
        """A row for each group of overlapping components, with its integrals and limits."""
        return self.table("features")

    @property
    def masers(self) -> "Table":
        """A row for each peak of a maser that was masked or fitted."""
        return self.table("masers")

    @property
    def components(self) -> "Table":
        """A row for each cloud: posterior medians, `_lo` and `_hi`, and derived quantities."""
        return self.table("components")


class Result(_Tables):
    """One sightline's spectra and fit, from `fit` or a `Catalogue`. Prints as a short table.

    Attributes
    ----------
    name : str
    status : str
        ``ok``, or why the sightline of a catalogue has no fit.
    settings : dict
        Those of the fit.
    notes : tuple of str
        The warnings about its input, or about all those of its catalogue.
    """

    def __init__(
        self, record: Record, settings: Mapping[str, Any], inputs: stored.Metadata | None = None
    ) -> None:
        self._record, self._inputs = record, inputs or stored.Metadata()
        self.name, self.status = record.sightline.name, record.status
        self.notes = self._inputs.notes
        self.settings = dict(settings)

    def __repr__(self) -> str:
        return describe(self._record)

    @property
    def n_components(self) -> int:
        """The number of clouds accepted."""
        return len(self.draws)

    @property
    def draws(self) -> "list[dict[str, np.ndarray]]":
        """For each component, its posterior draws by column. Draw i of a segment is joint."""
        return [dict(c.draws) for c in self._record.fit.components] if self._record.fit else []

    @contextmanager
    def _as_catalogue(self) -> Iterator[stored.Catalogue]:
        """By way of a file, so that its tables are the very ones that a catalogue would give."""
        with tempfile.TemporaryDirectory() as folder:
            yield stored.Catalogue(self.write(Path(folder, "result.h5")), label=Path(self.name))

    @cached_property
    def _tables(self) -> "dict[str, Table]":
        from ohsurvey._report.tables.export import export_table

        with self._as_catalogue() as catalogue:
            return {name: export_table(catalogue, name, drop_empty=True) for name in TABLES}

    def table(self, name: str) -> "Table":
        """A table of the catalogue, by name, without the columns in which nothing was measured."""
        if name not in TABLES:
            raise InputError(f"There is no table {name!r}. Choose: {', '.join(TABLES)}.")
        return self._tables[name]

    def integrals(self, lo: float, hi: float) -> "Table":
        """The data's integral in each line from ``lo`` to ``hi`` km/s, with its error and limit."""
        from ohsurvey._report.tables.export import export_table

        with self._as_catalogue() as catalogue:
            return export_table(catalogue, "integrals", drop_empty=True, velocity=(lo, hi))

    def channels(self, line: int, kind: str | None = None) -> "Table":
        """One spectrum's `velocity`, `data`, `rms`, `masked`, `baseline` and `model`.

        The rms is as the fit used it, and the model includes the baseline. For on-off data,
        ``kind="texp"`` gives the emission in place of the absorption.
        """
        from ohsurvey._report.tables.channels import channel_table

        return channel_table(self._record, self.settings, line, kind)

    def write(self, path: PathLike, overwrite: bool = False) -> Path:
        """Save this as a catalogue of one sightline."""
        from ohsurvey._survey.tables import refuse_to_overwrite

        path = Path(path)
        refuse_to_overwrite(path, overwrite, "overwrite=True")
        with disk_errors(path, "try again"):
            path.parent.mkdir(parents=True, exist_ok=True)
            metadata = stored.Metadata(
                self.settings,
                notes=self._inputs.notes,
                velocity_frame=self._inputs.velocity_frame,
                velocity_convention=self._inputs.velocity_convention,
            )
            with CatalogueWriter(path, metadata) as writer:
                writer.append(pack([self._record]))
        return path

    def plot_fit(self, velocity: tuple[float, float] | None = None) -> "Figure":
        """Data, model, components and residuals, around the clouds or over `velocity` (km/s)."""
        from ohsurvey._report.plots.fit import plot_fit

        return plot_fit(self._record, self.settings, velocity)

    def plot_ladder(self) -> "Figure":
        """The evidence of each number of components tried."""
        from ohsurvey._report.plots.posterior import plot_ladder

        return plot_ladder(self._record, self.settings)

    def plot_corner(self, components: Sequence[int] | None = None) -> "Figure":
        """The joint posterior of the components with these numbers, or of the strongest."""
        from ohsurvey._report.plots.posterior import plot_corner

        return plot_corner(self._record, components)


class Catalogue(_Tables):
    """A catalogue on disk, from `open_catalogue` or `run`. Each table is read when asked for.

    ``catalogue[name]`` or ``catalogue[key]`` is one sightline's `Result`; iterating gives all.

    Attributes
    ----------
    path : pathlib.Path
    settings : dict
    partial : bool
        Whether its run was merged before it had finished.
    notes : tuple of str
        Every warning about its inputs.
    """

    def __init__(self, path: PathLike) -> None:
        self._stored = stored.Catalogue(Path(path).absolute())
        self.path = self._stored.path
        self.settings = dict(self._stored.metadata.settings)
        self.partial = self._stored.metadata.partial
        self.notes = self._stored.metadata.notes

    def __repr__(self) -> str:
        return describe_catalogue(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __getitem__(self, which: str | int) -> Result:
        return self._result(self._stored.record(which, "try"))

    def __iter__(self) -> Iterator[Result]:
        return map(self._result, self._stored.records(dropped="try"))

    def _result(self, record: Record) -> Result:
        return Result(record, self._stored.settings_of(record.key), self._stored.metadata)

    def table(self, name: str) -> "Table":
        """A table by name, with units, and with each row's source name and position."""
        from ohsurvey._report.tables.export import export_table

        return export_table(self._stored, name)

    def integrals(self, lo: float, hi: float) -> "Table":
        """Each sightline's integral from ``lo`` to ``hi`` km/s, with its error and 3σ limit."""
        from ohsurvey._report.tables.export import export_table

        return export_table(self._stored, "integrals", velocity=(lo, hi))


def fit(
    spectra: Any = None,
    /,
    *,
    name: str | None = None,
    config: PathLike | None = None,
    **given: Any,
) -> Result:
    """Fit one sightline.

    Parameters
    ----------
    spectra : astropy.table.Table, mapping of arrays, path or list of paths, optional
        The columns of a spectrum table, such as ``velocity`` and ``tau_1667``; the dictionary that
        Amoeba takes; or a file, or several that each hold a line.
    name
        With the seed, it fixes the random draws. By default a file's stem. In a table with a row
        for each source, it chooses the row.
    config
        A TOML file of settings.
    **given
        Columns, in place of `spectra`; and settings, such as ``preset="paper"`` or
        ``ladder={"bayes_factor": 30}``. These settings of ``table`` may be given directly, as
        numbers or astropy quantities: ``ra`` and ``dec``, or ``glon`` and ``glat`` (degrees);
        ``beam`` (arcsec); ``continuum`` and ``continuum_unit``; ``line`` and ``quantity``.

    Raises
    ------
    InputError
        If the spectra or settings cannot be used.

    Warns
    -----
    UserWarning
        For each doubt about the input. They are also kept in the result's ``notes``.
    """
    from ohsurvey._readers.arguments import one_reading, with_table_keywords
    from ohsurvey._survey.fitting import fit_or_raise
    from ohsurvey._survey.progress import Progress
    from ohsurvey._survey.survey import compile_once
    from ohsurvey._survey.worker import one_thread

    columns = {key: given.pop(key) for key in list(given) if SPECTRUM_COLUMN.fullmatch(key)}
    settings = load_fit_config(
        None if config is None else Path(config), **with_table_keywords(given)
    )
    if (spectra is None) == (not columns):
        raise InputError("Give either a table, or arrays as in fit(velocity=v, tau_1667=tau).")
    reading = one_reading(columns or spectra, name, settings.table)
    sightline = reading.sightline
    for note in reading.notes:
        warnings.warn(note, stacklevel=2)
    compile_once(Progress())
    with one_thread():
        record = fit_or_raise(sightline, settings.fit, settings.execution.max_seconds)
    if record.status != "ok":
        warnings.warn(f"{sightline.name} is {record.status}: {record.reason}", stacklevel=2)
    inputs = stored.Metadata(
        notes=reading.notes, velocity_frame=reading.frame, velocity_convention=reading.convention
    )
    return Result(record, settings.model_dump(mode="json"), inputs)


def run(
    config: PathLike | Mapping[str, Any],
    *,
    pool: Any = None,
    retry_failed: bool = False,
    overwrite: bool = False,
    ignore_timestamps: bool = False,
    allow_other_code: bool = False,
    quiet: bool = False,
    **execution: Any,
) -> Catalogue:
    """Run or resume a survey, as `ohsurvey run` does, and open its catalogue.

    Parameters
    ----------
    config
        A TOML file, or a mapping of the same shape with paths relative to the current folder.
    pool
        Your own workers: a schwimmbad pool, or any object with a ``map`` method. It is left open.
        Unlike ohsurvey's own backends, it may hang if a worker dies; running again resumes.
    allow_other_code
        Resume a run that another version began. The catalogue then names both.
    **execution
        Settings of ``[execution]``, such as ``workers=4`` or ``scheduler="tcp://..."``.

    Warns
    -----
    UserWarning
        If some sightlines failed.
    """
    from ohsurvey._survey.survey import run_survey, with_execution

    if pool is not None and (clash := execution.keys() & {"backend", "scheduler"}):
        raise InputError(f"Give either `pool` or `{clash.pop()}`: each says where to run.")
    if isinstance(config, Mapping):
        settings = validated(RunConfig, config, "configuration", Path.cwd())
    else:
        settings = load_config(Path(config))
    summary = run_survey(
        with_execution(settings, execution),
        pool=pool,
        retry_failed=retry_failed,
        allow_other_code=allow_other_code,
        overwrite=overwrite,
        ignore_timestamps=ignore_timestamps,
        quiet=quiet,
    )
    if summary.failed:
        warnings.warn(str(summary), stacklevel=2)
    return Catalogue(summary.path)


def open_catalogue(path: PathLike) -> Catalogue:
    """Open a catalogue file, or the catalogue of a run's folder."""
    path = Path(path)
    if path.is_dir() and not (path := path / "catalogue.h5").exists():
        raise InputError(
            f"{path.parent} holds no catalogue.h5. If it is a run, finish it, or use `ohsurvey "
            "merge --partial`."
        )
    return Catalogue(path)


plot_fit = Result.plot_fit
plot_ladder = Result.plot_ladder
plot_corner = Result.plot_corner
