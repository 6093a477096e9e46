"""How a run is carried out. These settings may change between restarts."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationInfo, field_validator

from ohsurvey._settings.base import Section

Backend = Literal["auto", "serial", "multiprocessing", "mpi", "dask"]


def is_address(scheduler: str) -> bool:
    """Whether a dask scheduler is given by its address, rather than by its file."""
    return "://" in scheduler or scheduler.rpartition(":")[2].isdigit()


class Execution(Section):
    """Where and in what portions the work is done. None of this changes a fit."""

    backend: Backend = "auto"
    """`"auto"` is `dask` given a scheduler, `mpi` under an MPI launcher, else the local cores."""
    workers: int | None = Field(default=None, ge=1)
    """Local processes for `multiprocessing` and `dask`. By default, one for each usable core."""
    scheduler: str | None = None
    """Address (`tcp://HOST:PORT`) or scheduler file of a dask cluster to join."""
    batch_size: int = Field(default=5000, ge=1)
    """Most sightlines handed to a worker at once. Slow or few sightlines make batches smaller."""
    checkpoint_seconds: PositiveFloat = 30.0
    """A worker saves its results this often, or as soon after as its sightline ends."""
    max_seconds: PositiveFloat = 900.0
    """CPU seconds after which a segment is given up and recorded as failed."""

    @field_validator("scheduler")
    @classmethod
    def _beside_the_configuration(cls, given: str | None, info: ValidationInfo) -> str | None:
        if not given or is_address(given):
            return given
        return str((info.context or {}).get("folder", Path()) / Path(given).expanduser())
