"""Open results, whether the user names a catalogue or a run's folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._survey.merge import merge_into
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.status import read_status


@contextmanager
def open_results(path: Path) -> Iterator[Catalogue]:
    """A catalogue. For a run that is not merged, a temporary one of what has been fitted."""
    folder = RunFolder(path)
    if not path.is_dir():
        yield Catalogue(path)
    elif _is_merged(folder):
        yield Catalogue(path / folder.catalogue_path.name, label=path)
    else:
        manifest = folder.manifest()
        with TemporaryDirectory(prefix="ohsurvey-") as scratch:
            merged = Path(scratch, folder.catalogue_path.name)
            with Progress() as progress, disk_errors(merged):
                progress.say(f"{path} is not merged, so its parts are read first.")
                merge_into(merged, folder, manifest, progress, partial=True)
            yield Catalogue(merged, label=path)


def _is_merged(folder: RunFolder) -> bool:
    if not folder.catalogue_path.exists():
        return False
    if not folder.manifest_path.exists() or not folder.parts():
        return True
    # A whole catalogue is out of date only if failed sightlines have since been refitted.
    partial = Catalogue(folder.catalogue_path).metadata.partial
    return not partial and read_status(folder).state != "fitted"
