"""One small survey, and the catalogue that every way of running it must give."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import ohsurvey
from support.surveys import science, write_config, write_field

SOURCES = 160
SMALL_BATCHES = "[execution]\nbatch_size = 2\n"


@dataclass(frozen=True)
class Reference:
    field: Path
    finished: Path
    tables: dict

    def config(self, folder, **options):
        """A configuration of this survey whose output is `folder/run`."""
        options.setdefault("tables", SMALL_BATCHES)
        return write_config(folder / "survey.toml", self.field, **options)

    def matches(self, folder):
        return science(folder / "run" / "catalogue.h5") == self.tables


@cache
def reference_run(base):
    """The survey, run once without interruption in this process."""
    field = base / "reference"
    write_field(field, SOURCES, cloudy=0.25, seed=3)
    catalogue = ohsurvey.run(write_config(field / "survey.toml", field), workers=1, quiet=True)
    assert len(catalogue) == SOURCES and len(catalogue.components) > 20
    return Reference(field, field / "run", science(catalogue.path))


def parts(folder):
    """The parts of the run in `folder/run`."""
    return sorted((folder / "run" / "parts").glob("[0-9]*.h5"))
