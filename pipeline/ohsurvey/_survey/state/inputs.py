"""Knowing an input file by its contents, and noticing if it changes while a run reads it."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from ohsurvey._errors import InputError

WHOLE_FILE_BYTES = 2**28  # A larger file is sampled, because reading it could take hours.
SAMPLES, SAMPLE_BYTES = 64, 2**18
MOST_READS = 3

Stamp = tuple[int, int, int] | None
Result = TypeVar("Result")


def stamp(path: Path) -> Stamp:
    """Changes whenever the file is written or replaced, even by a copy that keeps its times."""
    try:
        about = path.stat()
    except OSError:
        return None  # Whatever reads the file will say what is wrong.
    return about.st_size, about.st_mtime_ns, about.st_ctime_ns


def fingerprint(path: Path) -> dict[str, Any]:
    """A file's size, time and digest."""
    about = path.stat()
    sampled = about.st_size > WHOLE_FILE_BYTES
    with path.open("rb") as file:
        if sampled:
            digest = hashlib.sha256(str(about.st_size).encode())
            for sample in range(SAMPLES):
                file.seek((about.st_size - SAMPLE_BYTES) * sample // (SAMPLES - 1))
                digest.update(file.read(SAMPLE_BYTES))
        else:
            digest = hashlib.file_digest(file, "sha256")
    return {
        "path": str(path.absolute()),
        "bytes": about.st_size,
        "modified": int(about.st_mtime),
        "sha256": digest.hexdigest(),
        "sampled": sampled,
    }


def read_steadily(paths: Iterable[Path], read: Callable[[], Result]) -> Result:
    """The result of `read`, from a call during which none of the files changed."""
    listed = list(paths)
    for _ in range(MOST_READS):
        before = list(map(stamp, listed))
        try:
            result = read()
        except Exception:
            if before == list(map(stamp, listed)):
                raise
        changed = [path for path, old in zip(listed, before, strict=True) if stamp(path) != old]
        if not changed:
            return result
    raise InputError(f"{changed[0]} keeps changing while it is read. Wait until it is written")


@dataclass(frozen=True)
class Watched:
    """An input as it was when this job began."""

    path: Path
    stamp: Stamp
    sha256: str
    modified: int

    def check(self) -> None:
        """Raise unless the file still holds what the run was started with."""
        if (now := stamp(self.path)) == self.stamp:
            return
        found = _fingerprint_at(self.path, now)
        if found["sha256"] != self.sha256:
            raise InputError(
                f"{self.path} was replaced or changed during the run, and none of its new contents "
                "has been used. Put the old file back and run again to resume, or start afresh "
                "with --overwrite"
            )
        if found["sampled"] and found["modified"] != self.modified:
            raise InputError(
                f"{self.path} was modified during the run, and is too large to compare in full. "
                "If it was only copied or touched, resume with --ignore-timestamps"
            )


@lru_cache(maxsize=32)
def _fingerprint_at(path: Path, _when: Stamp) -> dict[str, Any]:
    return fingerprint(path)


def read_unchanged(files: Iterable[Watched], read: Callable[[], Result]) -> Result:
    """The result of `read`, which saw only what the run was started with."""
    listed = list(files)

    def check_and_read() -> Result:
        for file in listed:
            file.check()
        return read()

    return read_steadily((file.path for file in listed), check_and_read)
