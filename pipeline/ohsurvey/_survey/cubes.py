"""Sightlines extracted from cubes, and kept in the run folder."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ohsurvey._extraction.blocks import (
    Block,
    DamagedBlockError,
    block_length,
    read_block,
    write_block,
)
from ohsurvey._survey.state.code import CODE
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.inputs import Watched, read_unchanged


@dataclass(frozen=True)
class Cubes:
    """The source of the run `run`, whose cubes and continuum images are `files`."""

    folder: RunFolder
    run: str
    files: tuple[Watched, ...]

    def _label(self, index: int) -> str:
        """Spectra with any other label count as damaged, and are extracted again."""
        return f"run {self.run}, tile {index}, ohsurvey {CODE}"

    def store(self, index: int, tile: Any) -> tuple[int, int]:
        from ohsurvey._extraction.extract import extract

        path = self.folder.block_path(index)
        self.folder.check_holds(self.run)
        with suppress(DamagedBlockError, FileNotFoundError):
            size = block_length(path, self._label(index))
            return size, path.stat().st_size // max(size, 1)
        block = read_unchanged(self.files, lambda: extract(tile))
        self.folder.check_holds(self.run)  # Reading may have taken minutes.
        write_block(path, block, self._label(index))
        return len(block), block.rows.itemsize

    def load(self, index: int, start: int, stop: int) -> Block:
        return read_block(self.folder.block_path(index), start, stop, self._label(index))

    def discard(self, index: int) -> None:
        self.folder.block_path(index).unlink(missing_ok=True)
