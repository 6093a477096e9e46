"""Write a simulation to a folder: its data, the settings that fit them, and the truth."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.random import Generator

from ohsurvey._errors import InputError
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline
from ohsurvey._simulation.clouds import parameters
from ohsurvey._simulation.cubes import write_cubes
from ohsurvey._simulation.interferometer import Interferometer
from ohsurvey._simulation.scene import Scene
from ohsurvey._simulation.spectra import Instrument, peak, rms_by_kind

CONFIG, TRUTH, SPECTRA = "config.toml", "truth.ecsv", "spectra"
UNITS = {"velocity": "km/s", "fwhm": "km/s", "tb": "K", "inv": "1/K"}


@dataclass(frozen=True)
class Simulation:
    """What to write. ``tau_rms`` and ``kelvin_rms`` are the noise in one channel."""

    scene: Scene
    instrument: Instrument
    settings: FitSettings
    tau_rms: float
    kelvin_rms: float
    cubes: bool
    give_rms: bool = True
    telescope: Interferometer = field(default_factory=Interferometer)


def instrument_for(settings: FitSettings, **given: Any) -> Instrument:
    """The instrument that a preset was made for, except as given; None leaves a value alone."""
    usual: dict[str, dict[str, Any]] = {
        "thor": {"channel_width": 1.5, "n_channels": 201},
        "gaskap": {"lines": (1665, 1667)},
    }
    chosen = usual.get(settings.preset, {}) | {k: v for k, v in given.items() if v is not None}
    default = Instrument("optical_depth", average_channels=settings.model.average_channels)
    return replace(default, **chosen)


def is_free(folder: Path) -> bool:
    """Whether files can be put here without meeting any other."""
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make a folder, and turn a failure to write in it into a short message."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}. Give another folder."
        ) from None


def write_simulation(rng: Generator, simulation: Simulation, folder: Path) -> Table:
    """Fill a new or empty folder, leaving it empty on failure. Gives the table of the truth."""
    with writing_to(folder):
        if not is_free(folder):
            raise InputError(f"{folder} already holds files. Give a new or empty folder.")
        with TemporaryDirectory(prefix=".simulating-", dir=folder) as temporary:
            truth = _write(rng, simulation, Path(temporary))
            for path in list(Path(temporary).iterdir()):
                path.rename(folder / path.name)
    return truth


def _write(rng: Generator, simulation: Simulation, folder: Path) -> Table:
    scene, instrument = simulation.scene, simulation.instrument
    noise = simulation.tau_rms, simulation.kelvin_rms
    config = changed_settings(simulation.settings)
    if simulation.cubes:
        askap = simulation.settings.preset == "gaskap"
        inputs, rms = write_cubes(
            rng, folder, scene, instrument, noise, askap, simulation.telescope
        )
        config = {"output": "run"} | config | inputs
        instrument = replace(instrument, absorption_kind="absorption")
    else:
        (folder / SPECTRA).mkdir()
        rms = dict.fromkeys(scene, rms_by_kind(instrument.noiseless([]), *noise))
        for name, clouds in scene.items():
            spectra = instrument.noiseless(clouds)
            sightline = instrument.observe(rng, name, spectra, rms[name], simulation.give_rms)
            _write_spectra(sightline, folder / SPECTRA / f"{name}.csv")
    (folder / CONFIG).write_text(_toml(config), encoding="utf-8")
    truth = _truth(scene, instrument, rms)
    truth.write(folder / TRUTH)
    return truth


def _write_spectra(sightline: Sightline, path: Path) -> None:
    columns = {"velocity": sightline.spectra[0].velocity}
    for spectrum in sightline.spectra:
        given = {
            spectrum.name: spectrum.value,
            f"{spectrum.name}_rms": spectrum.rms,
            f"tbg_{spectrum.line}": spectrum.tbg,
        }
        columns |= {name: values for name, values in given.items() if values is not None}
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.9g", delimiter=",", header=",".join(columns), comments="")


def _truth(scene: Scene, instrument: Instrument, rms: Mapping[str, Mapping[str, float]]) -> Table:
    rows = [
        {"name": name}
        | cloud
        | {"snr": max(peak(s) / rms[name][s.name] for s in instrument.noiseless([cloud]))}
        for name, clouds in scene.items()
        for cloud in sorted(clouds, key=lambda cloud: cloud["velocity"])
    ]
    numbers = [*parameters(instrument.model, instrument.lines), "snr"]
    empty = {"name": np.array([], str)} | {name: np.array([]) for name in numbers}
    table = Table(rows) if rows else Table(empty)
    for name in table.colnames:
        table[name].unit = UNITS.get(name.split("_")[0])
    table["snr"].description = "Largest peak over rms of any spectrum, for this cloud alone"
    table.meta["faults"] = list(instrument.faults)
    return table


def changed_settings(settings: FitSettings) -> dict[str, Any]:
    """The preset's name, and every setting that differs from the preset."""
    preset = FitSettings.model_validate({"preset": settings.preset}).model_dump(mode="json")
    changes: dict[str, Any] = {"preset": settings.preset}
    for name, value in settings.model_dump(mode="json").items():
        if value != preset[name]:
            table = isinstance(value, dict)
            changes[name] = (
                {k: v for k, v in value.items() if v != preset[name][k]} if table else value
            )
    return changes


def _toml(settings: Mapping[str, Any]) -> str:
    """JSON spells these strings, numbers, switches and lists just as TOML does."""
    lines = [f"{k} = {json.dumps(v)}" for k, v in settings.items() if not isinstance(v, dict)]
    for name, table in settings.items():
        if isinstance(table, dict):
            lines += ["", f"[{name}]", _toml(table).rstrip()]
    return "\n".join(lines) + "\n"
