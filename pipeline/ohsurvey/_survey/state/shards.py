"""Dividing a survey among jobs that do not talk to each other."""

from dataclasses import dataclass

from ohsurvey._errors import InputError
from ohsurvey._survey.state.spans import Span

PIECES_PER_SHARD = 4  # Several scattered pieces even out crowded and empty sky.


@dataclass(frozen=True)
class Shard:
    """Share `index`, from 0, of `count`.

    With many tiles a shard takes whole ones, so the cubes are read once. With few, each tile is
    cut into pieces for several shards.
    """

    index: int = 0
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """Read ``I/N``. N/N is 0/N, so that arrays may count from 0 or from 1."""
        index, _, count = (word.strip() for word in text.partition("/"))
        if (
            not (index.isdecimal() and count.isdecimal())
            or int(index) > int(count)
            or not int(count)
        ):
            raise InputError(
                f"shard {text!r} is not I/N with I from 0 to N - 1, or from 1 to N. Try 0/8"
            )
        return cls(int(index) % int(count), int(count))

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    def _piece(self, tile: int, n_tiles: int) -> tuple[int, int]:
        pieces = min(self.count, -(-PIECES_PER_SHARD * self.count // n_tiles))
        return (self.index - tile * pieces) % self.count, pieces

    def touches(self, tile: int, n_tiles: int) -> bool:
        """Whether some of this tile may be ours."""
        piece, pieces = self._piece(tile, n_tiles)
        return piece < pieces

    def rows(self, tile: int, n_tiles: int, size: int) -> Span:
        """Our rows of a tile that we touch, which has `size` sightlines."""
        piece, pieces = self._piece(tile, n_tiles)
        return size * piece // pieces, size * (piece + 1) // pieces


WHOLE = Shard()
