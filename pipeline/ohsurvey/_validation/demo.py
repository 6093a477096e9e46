"""A small made-up field, and how the catalogue of it compares with what was put in."""

import filecmp
import shutil
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.table import Table

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._flags import flag_names
from ohsurvey._results import UNMEASURED, Component
from ohsurvey._settings.fit import FitSettings
from ohsurvey._simulation.clouds import TrueCloud, log_uniform, typical_cloud
from ohsurvey._simulation.files import Simulation, is_free, write_simulation, writing_to
from ohsurvey._simulation.scene import Scene, sightline_names
from ohsurvey._simulation.spectra import Instrument
from ohsurvey._validation.experiments.base import Row
from ohsurvey._validation.grades import centres, match
from ohsurvey._validation.summary import markdown_table

FOLDER = "ohsurvey-demo"
SEED = 1
CLOUD_COUNTS = (1, 0, 2, 1, 3, 0, 1, 2, 0, 1, 3, 1, 2, 0, 1)
INSTRUMENT = Instrument(
    "optical_depth", channel_width=0.2, n_channels=401, centre=40.0, faults=("baseline",)
)
TAU_RMS = 0.01
STRENGTH = "tau_1667"


def _scene(rng: np.random.Generator) -> Scene:
    """Clouds in three complexes, two of which lie close enough to blend."""
    return {
        name: [
            typical_cloud(
                rng,
                "optical_depth",
                rng.normal(centre, 0.7),
                log_uniform(rng, 0.8, 3.0),
                log_uniform(rng, 0.03, 0.5),
            )
            for centre in rng.permutation([24.0, 48.0, 52.0])[:clouds]
        ]
        for name, clouds in zip(sightline_names(len(CLOUD_COUNTS)), CLOUD_COUNTS, strict=True)
    }


def _candidates(folder: Path) -> Iterator[Path]:
    yield folder
    home = folder.parent if folder.name == FOLDER else folder
    yield home / FOLDER
    yield from (home / f"{FOLDER}-{number}" for number in count(2))


def prepare(folder: Path) -> tuple[Path, Table]:
    """Write the demo's inputs, and give their folder and the truth.

    A folder is used only if it is empty or holds these very inputs. Otherwise, and so also after
    they were edited, the demo moves to a fresh one and leaves what it found alone.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the demo.")
    rng = np.random.default_rng(SEED)
    simulation = Simulation(_scene(rng), INSTRUMENT, FitSettings(seed=0), TAU_RMS, 1.0, cubes=True)
    with TemporaryDirectory() as temporary:
        truth = write_simulation(rng, simulation, Path(temporary))
        names = [path.name for path in Path(temporary).iterdir()]
        for place in _candidates(folder):
            if is_free(place):
                with writing_to(place):
                    for name in names:
                        shutil.copyfile(Path(temporary, name), place / name)
            if filecmp.cmpfiles(temporary, place, names, shallow=False)[0] == names:
                break
    return place, truth


def _measurement(component: Component, name: str, digits: int) -> str:
    estimate = component.estimates.get(name, UNMEASURED)
    return f"{estimate.median:.{digits}f} ± {(estimate.hi - estimate.lo) / 2:.{digits}f}"


def _row(name: str, cloud: TrueCloud | None, component: Component | None, note: str) -> Row:
    row = {"Source": name}
    for title, quantity, digits in (
        ("v", "velocity", 2),
        ("FWHM", "fwhm", 2),
        ("τ(1667)", STRENGTH, 3),
    ):
        row[f"{title} in"] = f"{cloud[quantity]:.{digits}f}" if cloud else ""
        row[f"{title} found"] = _measurement(component, quantity, digits) if component else ""
    return row | {"Note": note}


def comparison(truth: Table, catalogue: Catalogue) -> str:
    """What was put in beside what was found, and a line that counts them."""
    rows, recovered, invented = [], 0, 0
    for record in catalogue.records():
        name = record.sightline.name
        clouds = [dict(row) for row in truth[truth["name"] == name]]
        components = record.fit.components if record.fit else []
        pairs = match(centres(components), clouds, INSTRUMENT.channel_width)
        for i, cloud in enumerate(clouds):
            found = components[pairs[i]] if i in pairs else None
            note = flag_names(found.flags) if found else f"missed, at S/N {cloud['snr']:.1f}"
            rows.append(_row(name, cloud, found, note if record.fit else record.status))
        surplus = [c for j, c in enumerate(components) if j not in pairs.values()]
        rows += [_row(name, None, component, "not put in") for component in surplus]
        if not clouds and not components:
            rows.append(_row(name, None, None, "empty" if record.fit else record.status))
        recovered, invented = recovered + len(pairs), invented + len(surplus)
    return (
        f"{markdown_table(rows)}\n\nVelocities and widths are in km/s. Found {recovered} of the "
        f"{len(truth)} clouds put in, and {invented} that were not, along "
        f"{len(catalogue)} sightlines."
    )
