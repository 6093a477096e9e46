"""Files that appear whole or not at all."""

import glob
import hashlib
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

TEMPORARY_SUFFIX = ".tmp"
# A writer on another machine cannot be asked whether it lives. None pauses for this long.
ABANDONED_SECONDS = 900
_NAME_KEPT = 40  # characters, so that a long name leaves room for the rest
_WRITER = re.compile(r"\.(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]+\.tmp$")


def _temporary_name(path: Path) -> Path:
    """A hidden name beside ``path`` that says who writes it: ``.NAME.MACHINE-PID-RANDOM.tmp``."""
    writer = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    return path.with_name(f".{path.name[:_NAME_KEPT]}.{writer}{TEMPORARY_SUFFIX}")


@contextmanager
def replacing(path: Path, keep_first: bool = False) -> Iterator[Path]:
    """Give a temporary name to write to. On success the file is synced and renamed to ``path``.

    With ``keep_first``, a file that is there by then stays. Only a process that is killed leaves
    the temporary file behind, for `sweep` to delete.
    """
    temporary = _temporary_name(path)
    try:
        yield temporary
        _sync(temporary)
        if keep_first:
            with suppress(OSError):  # Either a rival won, or the filesystem has no hard links.
                os.link(temporary, path)
        if not (keep_first and path.exists()):
            temporary.replace(path)
        with suppress(OSError):  # some filesystems cannot sync a folder
            _sync(path.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def sweep(folder: Path, name: str | None = None) -> None:
    """Delete what killed writers left of the file ``name``, or of any file, in a folder."""
    stem = "*" if name is None else glob.escape(name[:_NAME_KEPT])
    for path in folder.glob(f".{stem}.*{TEMPORARY_SUFFIX}"):
        with suppress(OSError):
            writer = _WRITER.search(path.name)
            if writer and writer["machine"] == _machine():
                abandoned = not _is_alive(int(writer["pid"]))
            else:
                abandoned = time.time() - path.stat().st_mtime > ABANDONED_SECONDS
            if abandoned:
                path.unlink()


@cache
def _machine() -> str:
    """The same for processes that see each other's ids, which those of two containers do not."""
    name = socket.gethostname()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
        # A process whose parent was killed too may stay a zombie.
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] != b"Z"
    except ProcessLookupError:
        return False
    except OSError:
        return True


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
