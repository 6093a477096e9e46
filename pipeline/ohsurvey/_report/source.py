"""Open results, whether the user names a catalogue or a run's folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ohsurvey._io.catalogue import Catalogue


@contextmanager
def open_results(path: Path) -> Iterator[Catalogue]:
    """A catalogue, or that of a run's folder."""
    yield Catalogue(path / "catalogue.h5" if path.is_dir() else path)
