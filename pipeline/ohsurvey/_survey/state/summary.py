"""``summary.json``: what a run's catalogue holds, and the proof that it is whole and up to date."""

import json
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from ohsurvey._atomic import replacing
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.stopping import stop_if_asked
from ohsurvey._survey.totals import Totals

READ_BYTES = 2**22


def write_summary(folder: RunFolder, totals: Totals, ledger: Ledger, checksum: int) -> None:
    """Record the catalogue that has just been merged from what `ledger` lists."""
    about = folder.catalogue_path.stat()
    stamp = [ledger.run, ledger.n_done, ledger.n_failed, about.st_size]
    stored = asdict(totals) | {"stamp": stamp, "modified": about.st_mtime_ns, "crc32": checksum}
    del stored["path"]
    with replacing(folder.summary_path) as temporary:
        temporary.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")


def current_summary(folder: RunFolder, ledger: Ledger, verify: bool = False) -> Totals | None:
    """The totals of the folder's catalogue, if that is whole and has all that the parts have.

    The catalogue is read and checked if it has been touched since the merge, or with `verify`.
    """
    path = folder.catalogue_path
    try:
        stored, about = json.loads(folder.summary_path.read_bytes()), path.stat()
        run, done, failed, size = stored.pop("stamp")
        touched = stored.pop("modified", about.st_mtime_ns) != about.st_mtime_ns
        expected = stored.pop("crc32", None)
        # Parts may have been deleted to save space, which takes nothing from the catalogue.
        behind = done < ledger.n_done or done + failed < ledger.n_done + ledger.n_failed
        if (run, size) != (ledger.run, about.st_size) or behind or stored["partial"]:
            return None
        if verify or touched:
            if expected is None:
                _read_every_array(path)
            elif checksum_of(path) != expected:
                return None
        return Totals(path, **stored)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError):
        return None  # The file only saves merging again.


def checksum_of(path: Path) -> int:
    """The CRC-32 of a whole file."""
    checksum = 0
    with path.open("rb", buffering=0) as file:
        while piece := file.read(READ_BYTES):
            checksum = zlib.crc32(piece, checksum)
            stop_if_asked()
    return checksum


def _read_every_array(path: Path) -> None:
    """Have HDF5 test its own checksums, which are all that format 1 has."""

    def read(_name: str, array: Any) -> None:
        if isinstance(array, h5py.Dataset):
            step = max(1, READ_BYTES // array.dtype.itemsize)
            for start in range(0, len(array), step):
                array[start : start + step]

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        file.visititems(read)
