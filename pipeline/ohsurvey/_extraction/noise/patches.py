"""The patch of pixels whose spectra show the noise at a position.

Patches lie on a lattice that is fixed by the cube alone, so a sightline's noise does not depend on
which others are read with it. A patch is a few short rows, which are cheap to read.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, islice
from operator import itemgetter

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
READ_TOGETHER = 6  # patches; bounds the memory that they take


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
        for number, excess in enumerate(self._excesses(cube, corners)):
            if excess and len(excess.runs):
                inside, corner = patch_of == number, corners[number]
                found, which = local_ratios(excess, self.pixels(corner), x[inside], y[inside])
                own[inside] = len(ratios) + which
                ratios += found
        return ratios, own

    def _excesses(self, cube: Cube, corners: Indices) -> list[Excess | None]:
        """Measure each patch, unless this process did so for an earlier tile."""
        files = [source.raster.path for source in (cube, cube.continuum) if source]
        times = tuple((path.stat().st_ctime_ns, path.stat().st_size) for path in files)
        known = _measured(
            (self, cube.settings, times, cube.channels.tobytes(), cube.masked.tobytes())
        )
        wanted = list(map(tuple, corners.tolist()))
        earlier = known.copy()
        found = {corner: earlier[corner] for corner in wanted if corner in earlier}
        for _, row in groupby((corner for corner in wanted if corner not in found), itemgetter(1)):
            while group := list(islice(row, READ_TOGETHER)):
                found.update(zip(group, self._measure(cube, np.array(group)), strict=True))
        known.clear()
        known.update(found)
        return [found[corner] for corner in wanted]

    def _measure(self, cube: Cube, corners: Indices) -> Iterator[Excess | None]:
        """Patches side by side have the same rows, which are read once for all."""
        x, y = np.concatenate([self.pixels(corner) for corner in corners], axis=1)
        spectra = replace(cube, gap=self._gap(cube)).read(x, y)
        step = float(np.median(np.diff(cube.velocity)))
        for own in np.split(np.arange(len(x)), len(corners)):
            continuum = cube.continuum.at(x[own], y[own]) if cube.continuum else None
            follows = np.diff(y[own], prepend=-1) == 0
            yield measure_excess(spectra[own], follows, continuum, step)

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


@lru_cache(maxsize=4)
def _measured(_cube: Hashable) -> dict[tuple[int, ...], Excess | None]:
    """The patches of a cube's last tile, most of which the next tile needs too."""
    return {}
