"""The patch of pixels whose spectra show the noise at a position.

Patches lie on a lattice that is fixed by the cube alone, so a sightline's noise does not depend on
which others are read with it. A patch is a few short rows, which are cheap to read.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ohsurvey._extraction.noise.excess import FEWEST_CHANNELS, FEWEST_PIXELS, Excess, measure_excess
from ohsurvey._extraction.noise.local import local_ratios
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices, planned_reads
from ohsurvey._sightline import Array

PIXELS = 256  # give a channel's rms to 4%
COLUMNS = 32  # a beam apart
ROW_BEAMS = 3  # between rows: a patch is 32 by 22 beams
USUAL_BEAM = 3.0  # pixels, for a cube that gives none
# A tile of every pixel is a row or so of a wide map, and must measure all the patches along it.
MOST_ALONG_A_ROW = 24


@dataclass(frozen=True)
class _Side:
    """How patches lie along one axis of the map, in pixels. They overlap by about half."""

    size: int
    count: int
    spacing: int
    pitch: int

    @property
    def extent(self) -> int:
        return (self.count - 1) * self.spacing + 1

    def first(self, pixel: Indices) -> Indices:
        """Where each pixel's patch begins. At the map's edge it is moved inside."""
        room = self.size - self.extent
        steps = max(round(room / self.pitch), 1) if 2 * room >= self.pitch else 0
        if not steps:
            return np.full(len(pixel), room // 2)
        nearest = np.rint((pixel - self.extent // 2) * steps / room).clip(0, steps)
        return nearest.astype(np.int64) * room // steps


@dataclass(frozen=True)
class Patches:
    """The lattice of patches on one cube."""

    across: _Side
    up: _Side

    @classmethod
    def of(cls, cube: Cube, every_pixel: bool) -> "Patches | None":
        """None if the cube is too small to show its own noise."""
        nx, ny = cube.sky.nx, cube.sky.ny
        pixel = np.sqrt(abs(np.linalg.det(cube.sky.matrix)))
        beam = np.sqrt(cube.beam.major * cube.beam.minor) / pixel if cube.beam else USUAL_BEAM
        spacing = max(round(beam), 1)
        wide, tall = ((size - 1) // spacing + 1 for size in (nx, ny))
        if wide * tall < FEWEST_PIXELS or len(cube.channels) < FEWEST_CHANNELS:
            return None
        rows = min(-(-PIXELS // min(COLUMNS, wide)), tall)
        columns = min(-(-PIXELS // rows), wide)
        between = min(ROW_BEAMS * spacing, (ny - 1) // max(rows - 1, 1)) or 1
        pitch = max(COLUMNS * spacing // 2, nx // MOST_ALONG_A_ROW if every_pixel else 0)
        return cls(
            _Side(nx, columns, spacing, pitch), _Side(ny, rows, between, COLUMNS * spacing // 2)
        )

    def corners(self, x: Indices, y: Indices) -> tuple[NDArray[np.int64], Indices]:
        """The corners (x, y) of the patches that these pixels need, and which is each one's."""
        numbers = self.up.first(y) * self.across.size + self.across.first(x)
        distinct, own = np.unique(numbers, return_inverse=True)
        return np.column_stack(np.divmod(distinct, self.across.size)[::-1]), own

    def pixels(self, corner: Indices) -> tuple[Indices, Indices]:
        """The x and y of a patch's pixels, row by row."""
        row, column = np.divmod(np.arange(self.up.count * self.across.count), self.across.count)
        return corner[0] + column * self.across.spacing, corner[1] + row * self.up.spacing

    def ratios(self, cube: Cube, x: Indices, y: Indices) -> tuple[list[Array | None], Indices]:
        """The noise ratios at these pixels (None if even), and which of them each pixel has."""
        corners, patch_of = self.corners(x, y)
        ratios: list[Array | None] = [None]
        own = np.zeros(len(x), np.int64)
        for number, corner in enumerate(corners):
            excess = self._measure(cube, corner)
            if excess and (excess.ratio > 1).any():
                inside = patch_of == number
                found, which = local_ratios(excess, self.pixels(corner), x[inside], y[inside])
                own[inside] = len(ratios) + which
                ratios += found
        return ratios, own

    def _measure(self, cube: Cube, corner: Indices) -> Excess | None:
        x, y = self.pixels(corner)
        spectra = replace(cube, gap=self._gap(cube)).read(x, y)
        continuum = cube.continuum.at(x, y) if cube.continuum else None
        step = float(np.median(np.diff(cube.velocity)))
        return measure_excess(spectra, np.diff(y, prepend=-1) == 0, continuum, step)

    def bytes_to_read(self, cube: Cube, x: Indices, y: Indices) -> int:
        """What measuring the noise at these pixels reads."""
        corners = self.corners(x, y)[0]
        if not len(corners):
            return 0
        one = planned_reads(cube.raster, *self.pixels(corners[0]), cube.channels, self._gap(cube))
        return len(corners) * one

    def _gap(self, cube: Cube) -> int:
        """Rows are read apart unless the map is narrow, or a source would cost a band of it."""
        along_row = self.across.spacing * cube.raster.itemsize
        return max(along_row, min(cube.gap, 4096))
