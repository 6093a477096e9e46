"""The clouds along every simulated sightline: drawn from the priors, or read from a table."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy import units
from numpy.random import Generator

from ohsurvey._errors import InputError
from ohsurvey._model.models import MODELS
from ohsurvey._model.priors import draw_clouds
from ohsurvey._readers.tables.columns import Columns, only_once
from ohsurvey._readers.tables.delimited import NoHeaderError
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._results import ModelName
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES
from ohsurvey._simulation.clouds import TrueCloud, on_off_cloud, parameters
from ohsurvey._simulation.spectra import Instrument

Scene = dict[str, list[TrueCloud]]  # by the sightline's name

INNER_BAND = 0.8
MOST_BYTES = 2**26
LOWEST_TAU = -5.0  # the priors' tails hold masers of a gain that no file can store
_FILE_NAME = re.compile(r"[\w][\w .+-]{0,99}")
_HINT = (
    "Give velocity and fwhm in km/s, with tau_LINE, or tb_LINE, or log_n1 and "
    "tex_1612, tex_1665 and tex_1667 (or inv_tex_LINE)."
)


def sightline_names(count: int) -> list[str]:
    """Names that sort in order."""
    return [f"sim{i + 1:0{len(str(count))}d}" for i in range(count)]


def scene_from_priors(
    rng: Generator,
    settings: FitSettings,
    instrument: Instrument,
    count: int,
    clouds: tuple[int, int],
) -> Scene:
    """``count`` sightlines, each with ``clouds[0]`` to ``clouds[1]`` draws of the priors."""
    reach = INNER_BAND * (instrument.velocity[-1] - instrument.centre)
    band = instrument.centre - reach, instrument.centre + reach

    def one_cloud() -> TrueCloud:
        for _ in range(1000):
            with np.errstate(all="ignore"):
                (cloud,) = draw_clouds(rng, settings, instrument.model, instrument.lines, *band, 1)
            if _can_be_stored(cloud):
                return cloud
        raise InputError(f"the priors give only masers with τ below {LOWEST_TAU:g}. Widen them.")

    return {
        name: [one_cloud() for _ in range(rng.integers(clouds[0], clouds[1] + 1))]
        for name in sightline_names(count)
    }


def _can_be_stored(cloud: TrueCloud) -> bool:
    tau = [value for name, value in cloud.items() if name.startswith("tau_")]
    return bool(np.isfinite(list(cloud.values())).all()) and min(tau, default=0) >= LOWEST_TAU


def _is_cloud_column(name: str) -> bool:
    return bool(re.fullmatch(r"name|velocity|fwhm|log_n1|(tau|tb|tex|inv_tex)_\d{4}", name))


def read_clouds(path: Path) -> Columns:
    """A table of clouds, in any format that a spectrum table may have."""
    try:
        return read_columns(path, "table of clouds", MOST_BYTES, _is_cloud_column, None)
    except NoHeaderError as error:
        raise InputError(f"{error} {_HINT}") from None


def describe_clouds(table: Columns) -> tuple[ModelName, tuple[int, ...] | None]:
    """The model and the lines that a table of clouds implies."""
    if "log_n1" in table.by_name:
        return "on_off", None
    if lines := tuple(line for line in LINES if f"tb_{line}" in table.by_name):
        return "brightness", lines
    return "optical_depth", tuple(line for line in LINES if f"tau_{line}" in table.by_name) or None


def scene_from_table(table: Columns, instrument: Instrument, count: int) -> Scene:
    """Given clouds, grouped by their `name` column, or else repeated along ``count`` sightlines."""
    source, names = table.source, parameters(instrument.model, instrument.lines)
    columns = [_numbers(table, name) for name in names]
    clouds = [_cloud(names, row, instrument.model) for row in zip(*columns, strict=True)]
    if not clouds:
        raise InputError(f"{source} holds no cloud. {_HINT}")
    low, high = instrument.velocity[[0, -1]]
    for row, cloud in enumerate(clouds):
        if cloud["fwhm"] <= 0 or not _can_be_stored(cloud):
            raise InputError(
                f"{source}, {table.place(row)}: give a positive fwhm and no τ below {LOWEST_TAU:g}."
            )
        if not low <= cloud["velocity"] <= high:
            raise InputError(
                f"{source}, {table.place(row)}: {cloud['velocity']:g} km/s is outside the band, "
                f"{low:g} to {high:g} km/s. Set --centre or --channels."
            )
    if "name" not in table.by_name:
        return dict.fromkeys(sightline_names(count), clouds)
    scene: Scene = {}
    for name, cloud in zip(
        map(str.strip, map(str, table.by_name["name"].cells)), clouds, strict=True
    ):
        if not _FILE_NAME.fullmatch(name):
            raise InputError(f"{source}: {name!r} cannot name a file. Use letters and digits.")
        scene.setdefault(name, []).append(cloud)
    return scene


def _cloud(names: Sequence[str], values: Sequence[float], model: ModelName) -> TrueCloud:
    if not MODELS[model].excitation:
        return dict(zip(names, values, strict=True))
    with np.errstate(all="ignore"):
        return on_off_cloud(values[0], values[1], values[2], values[3:])


def _numbers(table: Columns, name: str) -> list[float]:
    inverted = name not in table.by_name and name.startswith("inv_")
    given = name.removeprefix("inv_") if inverted else name
    if given not in table.by_name:
        raise InputError(f"{table.source} has no column {given}. {_HINT}")
    only_once(table, given)
    values, unit = table.numbers(given), table.by_name[given].unit
    if unit and name in ("velocity", "fwhm"):
        try:
            values = units.Unit(unit).to("km/s", values)
        except ValueError:
            raise InputError(f"{table.source}: {given} is in {unit}. Give km/s or m/s.") from None
    with np.errstate(divide="ignore"):
        values = 1 / values if inverted else values
    if not np.isfinite(values).all():
        raise table.fault(given, int(np.argmin(np.isfinite(values))), "is not a possible value.")
    return [float(value) for value in values]
