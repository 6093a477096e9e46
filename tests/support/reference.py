"""One small survey, and the catalogue that every way of running it must give."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits

import ohsurvey
from support.surveys import STRENGTHS, science, write_config, write_field

SOURCES, CROWDED = 60, 4
CLOUD_CHANNELS = (15, 48, 80)
# A batch ends after one sightline, and any with several segments is shared, however quick the fit.
SHARING = "[execution]\ncheckpoint_seconds = 1e-6\n"


def write_crowded_field(folder, sources, crowded, seed):
    """A field whose first `crowded` sources have three more clouds, far enough apart to be cut."""
    truth = write_field(folder, sources, cloudy=0.25, seed=seed)[:crowded]
    for line in (1665, 1667):
        with fits.open(folder / f"oh_{line}.fits", mode="update") as file:
            cube = file[0].data
            offsets = np.subtract.outer(np.arange(len(cube)) * 1667 / line, CLOUD_CHANNELS)
            tau = 0.3 * STRENGTHS[line] * np.exp(-0.5 * offsets**2).sum(axis=1)
            cube[:, truth["y"], truth["x"]] *= np.exp(-tau)[:, None]


@dataclass(frozen=True)
class Reference:
    field: Path
    finished: Path
    tables: dict

    def config(self, folder, **options):
        """A configuration of this survey whose output is `folder/run`."""
        options.setdefault("tables", SHARING)
        return write_config(folder / "survey.toml", self.field, **options)

    def matches(self, folder):
        return science(folder / "run" / "catalogue.h5") == self.tables


@cache
def reference_run(base):
    """The survey, run once without interruption in this process."""
    field = base / "reference"
    write_crowded_field(field, SOURCES, CROWDED, seed=3)
    catalogue = ohsurvey.run(write_config(field / "survey.toml", field), workers=1, quiet=True)
    assert len(catalogue) == SOURCES and len(catalogue.components) > 20
    return Reference(field, field / "run", science(catalogue.path))


def parts(folder):
    """The parts of the run in `folder/run`."""
    return sorted((folder / "run" / "parts").glob("[0-9]*.h5"))
