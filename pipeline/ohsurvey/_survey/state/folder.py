"""The run folder. No file in it is ever changed, and nothing relies on a lock."""

import errno
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ohsurvey._atomic import replacing, sweep
from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.shards import WHOLE, Shard

MOST_CHANGES_SHOWN = 8


@dataclass(frozen=True)
class RunFolder:
    """Where a run keeps its manifest, extracted spectra, parts and catalogue."""

    path: Path

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path).absolute())

    @property
    def manifest_path(self) -> Path:
        return self.path / "run.json"

    @property
    def catalogue_path(self) -> Path:
        return self.path / "catalogue.h5"

    @property
    def summary_path(self) -> Path:
        return self.path / "summary.json"

    def block_path(self, tile: int) -> Path:
        """The extracted spectra of a tile."""
        return self.path / "spectra" / f"{tile:06d}.spectra"

    def discard_spectra(self) -> None:
        """Delete the extracted spectra, including those that shards shared or a killed job left."""
        for path in (self.path / "spectra").glob("*.spectra"):
            path.unlink(missing_ok=True)

    def new_part_path(self, shard: Shard) -> Path:
        """A name that no other process will choose, and that sorts by time."""
        name = f"{time.time_ns() // 10**6:014d}-{shard.index}of{shard.count}-{secrets.token_hex(5)}"
        return self.path / "parts" / f"{name}.h5"

    def parts(self) -> list[Path]:
        """The parts, newest first."""
        return sorted((self.path / "parts").glob("[0-9]*.h5"), reverse=True)

    def manifest(self) -> Manifest:
        """What the run was started with."""
        if not self.manifest_path.is_file():
            raise InputError(
                f"{self.path} is not a run folder: it has no run.json. Give the `output` folder "
                "of a configuration that has been run"
            )
        return Manifest.read(self.manifest_path)

    def check_holds(self, run: str) -> None:
        """Raise if the folder has been given to another run, or deleted, since we claimed it."""
        if not self.manifest_path.exists() or self.manifest().identity != run:
            raise OHSurveyError(
                f"{self.path} no longer holds this run: another job has replaced or deleted it. "
                "This one stops, and leaves the folder to that job"
            )

    def claim(
        self, manifest: Manifest, *, overwrite: bool = False, ignore_timestamps: bool = False
    ) -> Manifest:
        """Start this run here, or make sure that it is the run already here, and give its manifest.

        `overwrite` discards a run only if its settings or inputs certainly differ. A job that
        requeues gives it every time, and must not lose its work to a timestamp or an upgrade.
        """
        # In this order, because another job may be starting or finishing the same run.
        if self.catalogue_path.exists() and not self.manifest_path.exists():
            if not overwrite:
                raise InputError(
                    f"{self.catalogue_path} exists, and no run.json says how it was made. Move "
                    "it, choose another `output`, or give --overwrite"
                )
            self.catalogue_path.unlink()
        for name in ("parts", "spectra"):
            (self.path / name).mkdir(parents=True, exist_ok=True)
        self.sweep()
        held = self._first_manifest(manifest)
        if overwrite and manifest.changes_since(held):
            self._clear()
            held = self._first_manifest(manifest)
        if changes := manifest.changes_since(held):
            if (more := len(changes) - MOST_CHANGES_SHOWN) > 0:
                changes[MOST_CHANGES_SHOWN:] = [f"and {more} more"]
            raise InputError(
                f"{self.path} holds a run with other settings or inputs:\n  "
                + "\n  ".join(changes)
                + "\nUndo the change to resume, choose another `output`, or discard that run "
                "with --overwrite"
            )
        if not ignore_timestamps and (touched := manifest.touched_since(held)):
            raise InputError(
                f"{', '.join(touched)}: modified since {self.path} was started, and too large to "
                "compare in full. If only copied or touched, resume with --ignore-timestamps. If "
                "the contents have changed, choose another `output`, or delete that folder"
            )
        return held

    def _first_manifest(self, manifest: Manifest) -> Manifest:
        """The folder's manifest, which is this one unless another came first."""
        if not self.manifest_path.exists():
            with replacing(self.manifest_path, keep_first=True) as temporary:
                temporary.write_text(manifest.to_json(), encoding="utf-8")
        return self.manifest()

    def _clear(self) -> None:
        """Delete only our own files, and the manifest last, in case of a kill."""
        blocks = (self.path / "spectra").glob("*.spectra")
        set_aside = (self.path / "damaged").glob("[0-9]*.h5")
        merged = (self.summary_path, self.catalogue_path)
        for path in (*merged, *self.parts(), *blocks, *set_aside, self.manifest_path):
            path.unlink(missing_ok=True)

    def sweep(self) -> None:
        """Delete the temporary files of killed writers."""
        for file in (self.catalogue_path, self.summary_path, self.manifest_path):
            sweep(self.path, file.name)
        for name in ("parts", "spectra"):
            sweep(self.path / name)

    def set_aside(self, part: Path) -> None:
        """Move a part out of the run, so that its sightlines count as not done."""
        (self.path / "damaged").mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            part.replace(self.path / "damaged" / part.name)


def shard_of(part: Path) -> Shard:
    """The shard that wrote a part."""
    try:
        index, count = part.name.split("-")[1].split("of")
        return Shard(int(index), int(count))
    except (IndexError, ValueError):
        return WHOLE


@contextmanager
def disk_errors(path: Path, then: str = "run the same command again") -> Iterator[None]:
    """Turn a full or forbidden disk into a message."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the path and its permissions"
        raise OHSurveyError(
            f"{error.filename or path}: {error.strerror or error}. {remedy}, and {then}"
        ) from None
