"""A map of spectra, and its patches.

The patches follow from the map and the beam alone. Workers take them in regions of any size, so
neither the backend nor that size can change a result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ohsurvey._sightline import Array
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask, PixelBeam

CORE_CELLS = 20  # along the side of the part of a patch that is its own
HALO_CELLS = 6  # around the core; the largest filter is this wide
STRIP_VALUES = 2**20  # that are read at once, unless one row of cells has more
NOISE_PLACES = 6  # at which the noise's correlation across the sky is measured
NOISE_RANGE = (0.05, 6.0)  # of `PixelBeam.noise`
LAG = 3  # channels; differences over so few hold noise and hardly any line

Place = tuple[int, int]  # a patch's row and column


class Spectra(Protocol):
    """Where the spectra of a map come from."""

    def read(self, box: Box, wanted: Mask | bool = True) -> list[LineCube]:
        """Each line's spectra in a box of pixels, which may reach past the map's far sides.

        Those that are not ``wanted`` may be left blank.
        """

    def within(self, box: Box) -> "Spectra":
        """What a worker needs in order to read this box."""


@dataclass(frozen=True)
class Grid:
    """``filled`` counts the pixels that have data in each square of `block` pixels."""

    shape: tuple[int, int]
    bands: dict[int, Array]
    absorption: bool
    beam: PixelBeam
    filled: NDArray[Any]
    block: int

    @cached_property
    def cores(self) -> tuple[list[slice], list[slice]]:
        """The cells of each row of patches, and of each column."""

        def cut(pixels: int) -> list[slice]:
            cells = -(-pixels // self.beam.cell)
            count = 1 if cells <= CORE_CELLS + 2 * HALO_CELLS else -(-cells // CORE_CELLS)
            return [slice(*ends) for ends in pairwise(i * cells // count for i in range(count + 1))]

        return cut(self.shape[0]), cut(self.shape[1])

    def light(self) -> "Grid":
        """The grid without what grows with the map, to be sent with each task."""
        return replace(self, filled=np.zeros((0, 0)))

    def core(self, place: Place) -> Box:
        """The cells for whose members a patch answers."""
        return self.cores[0][place[0]], self.cores[1][place[1]]

    def view(self, *places: Place) -> Box:
        """The cells that these patches see."""
        ys, xs = (
            slice(
                max(cores[min(own)].start - HALO_CELLS, 0),
                min(cores[max(own)].stop + HALO_CELLS, cores[-1].stop),
            )
            for cores, own in zip(self.cores, zip(*places, strict=True), strict=True)
        )
        return ys, xs

    def pixels(self, cells: Box) -> Box:
        """The pixels of a box of cells."""
        ys, xs = (slice(s.start * self.beam.cell, s.stop * self.beam.cell) for s in cells)
        return ys, xs

    @property
    def channels(self) -> int:
        """Of all lines together."""
        return sum(map(len, self.bands.values()))

    def strips(self, box: Box) -> Iterator[Box]:
        """A box of pixels in strips that are small enough to hold, each of whole cells."""
        row = shape_of(box)[1] * self.beam.cell * max(self.channels, 512)
        height = max(1, STRIP_VALUES // row) * self.beam.cell
        for y in range(box[0].start, box[0].stop, height):
            yield slice(y, min(y + height, box[0].stop)), box[1]

    def has_data(self, place: Place) -> bool:
        """Whether any pixel may lie in a patch's core."""
        ys, xs = (
            slice(s.start // self.block, -(-s.stop // self.block))
            for s in self.pixels(self.core(place))
        )
        return bool(self.filled[ys, xs].any())

    def regions(self, side: int) -> Iterator[list[Place]]:
        """The patches that have data, in squares of so many a side."""
        rows, columns = (range(len(cores)) for cores in self.cores)
        for y, x in product(rows[::side], columns[::side]):
            square = product(rows[y : y + side], columns[x : x + side])
            if places := [place for place in square if self.has_data(place)]:
                yield places


def around(place: Place) -> list[Place]:
    """The eight places next to one."""
    return [(place[0] + y, place[1] + x) for y, x in product((-1, 0, 1), repeat=2) if y or x]


def relative(box: Box, to: Box) -> Box:
    """A box, counted from the corner of another."""
    ys, xs = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, to, strict=True))
    return ys, xs


def common(one: Box, other: Box) -> Box | None:
    """Where two boxes overlap."""
    ys, xs = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return (ys, xs) if ys.start < ys.stop and xs.start < xs.stop else None


def shape_of(box: Box) -> tuple[int, int]:
    """Rows and columns."""
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def with_measured_noise(grid: Grid, spectra: Spectra) -> Grid:
    """The grid, with the correlation of neighbouring pixels' noise as the data show it.

    The beam gives its shape but not its width, which depends on how the cube was made.
    """
    lag, blocks = (
        max(1, round(0.6 * grid.beam.cell)),
        np.argwhere(2 * grid.filled >= grid.filled.max()),
    )
    offsets = ((0, lag), (lag, 0))
    found: list[list[Any]] = [[], []]
    for y, x in grid.block * blocks[:: len(blocks) // NOISE_PLACES + 1]:
        box = (slice(y, y + max(grid.block // 2, 2 * lag)), slice(x, x + max(grid.block, 2 * lag)))
        for cube in spectra.read(box):
            for own, offset in zip(found, offsets, strict=True):
                own.append(_correlations(cube, offset))
    widths = []
    for pairs, offset in zip(map(np.concatenate, found), offsets, strict=True):
        if len(pairs):
            measured = np.clip(np.median(pairs), 1e-3, 0.99)
            widths.append(np.log(grid.beam.correlation(*offset)) / np.log(measured))
    if not widths:
        return grid
    noise = float(np.clip(grid.beam.noise * np.mean(widths), *NOISE_RANGE))
    return replace(grid, beam=replace(grid.beam, noise=noise))


def _correlations(cube: LineCube, offset: Sequence[int]) -> Array:
    """For each pair of pixels so far apart, the correlation of their noise."""
    scaled = cube.data * np.sqrt(cube.weight)
    usable = (cube.weight[..., LAG:] > 0) & (cube.weight[..., :-LAG] > 0)
    steps = np.where(usable, scaled[..., LAG:] - scaled[..., :-LAG], np.nan)
    ny, nx = cube.shift.shape
    one, other = steps[: ny - offset[0], : nx - offset[1]], steps[offset[0] :, offset[1] :]
    # Channels that a bright line dominates are left out.
    quiet = one**2 + other**2 < 40
    one, other = np.where(quiet, one, 0), np.where(quiet, other, 0)
    norm = np.sqrt((one**2).sum(axis=-1) * (other**2).sum(axis=-1))
    return (one * other).sum(axis=-1)[norm > 0] / norm[norm > 0]
