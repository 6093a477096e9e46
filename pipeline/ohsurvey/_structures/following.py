"""Follow the clouds of one map: search its regions, measure its cores, and join the pieces."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ohsurvey._structures.finding.search import filter_bank
from ohsurvey._structures.grid import CORE_CELLS, HALO_CELLS, Grid, Place, Spectra, around
from ohsurvey._structures.measuring import Core, Measured, Sums, measure
from ohsurvey._structures.pieces import Found, Name, Region, find, join

FALSE_STRUCTURES = 0.02  # that noise may give in a whole map, unless the user says otherwise
FAINTEST = 3.0  # S/N; less is only the fringe of something that a patch saw in its halo
REGION_BYTES = 50e6  # of a region's cells, and of the pixels in one row of them
LARGEST_REGION = 3  # patches a side; larger ones save little reading, and keep workers waiting

# Calls a function on each task, in any order, and yields the task with its result.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[tuple[Any, Any]]]


def in_turn(function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """The `Mapper` that needs no workers."""
    return ((task, function(task)) for task in tasks)


class Shelf:
    """Objects kept in a temporary file of our own, so that memory does not grow with the map."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._starts = file, dict[Hashable, int]()

    def __setitem__(self, key: Hashable, value: Any) -> None:
        self._starts[key] = self._file.seek(0, 2)
        pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, key: Hashable) -> Any:
        self._file.seek(self._starts[key])
        return pickle.load(self._file)


@dataclass(frozen=True)
class Structure:
    """One cloud of the map, whose ``parts`` lie on a shelf."""

    shelf: Shelf
    parts: list[tuple[Place, Name]]
    disputed: bool
    crowded: bool

    def sums(self) -> Sums:
        """Those of all its members."""
        return reduce(add, (self.shelf["sums", *part] for part in self.parts))

    def members(self) -> Iterator[dict[str, NDArray[Any]]]:
        """Those of each core in turn, by column."""
        return (self.shelf["members", *part] for part in self.parts)


def region_side(grid: Grid) -> int:
    """The most patches along a region's side that keep its cells within `REGION_BYTES`."""
    spectra = REGION_BYTES / (8 * grid.channels)
    cells = min(np.sqrt(spectra), spectra / grid.beam.cell**2)
    return int(np.clip((cells - 2 * HALO_CELLS) // CORE_CELLS, 1, LARGEST_REGION))


def _find(region: Region) -> list[Found]:
    with threadpool_limits(1):  # the number of threads changes how sums are rounded
        return find(region)


def _measure(core: Core) -> Measured:
    with threadpool_limits(1):
        return measure(core)


class Following:
    """Call `search`, then `measure`; each yields its progress. Then `structures` has the result."""

    def __init__(
        self, grid: Grid, spectra: Spectra, scratch: IO[bytes], mapper: Mapper = in_turn
    ) -> None:
        self.grid, self._spectra, self._shelf, self._mapper = grid, spectra, Shelf(scratch), mapper
        self._counts: dict[Place, int] = {}
        self._false: dict[Place, Any] = {}
        self._crowded: set[Place] = set()
        self._cores: dict[Name, list[Place]] = {}
        self._links: list[tuple[float, Name, Name]] = []
        self._rivals: list[tuple[Name, Name]] = []

    def search(
        self, false: float = FALSE_STRUCTURES, side: int | None = None
    ) -> Iterator[tuple[int, int]]:
        """Find each patch's clouds, in regions of `side` patches. Yields those done, and all."""
        grid = self.grid
        filters = filter_bank(grid.bands, grid.beam, grid.filled.sum() / grid.beam.cell**2, false)
        regions = list(grid.regions(side or region_side(grid)))
        tasks = (
            Region(
                grid.light(), self._spectra.within(grid.pixels(grid.view(*places))), filters, places
            )
            for places in regions
        )
        done, total = 0, sum(map(len, regions))
        for region, patches in self._mapper(_find, tasks):
            for found in patches:
                self._shelf[found.place] = found
                self._counts[found.place], self._false[found.place] = len(found.pieces), found.false
                self._crowded |= set() if found.finished else {found.place}
            yield (done := done + len(region.places)), total

    def measure(self) -> Iterator[tuple[int, int]]:
        """Measure the members in each core that a cloud may reach."""
        grid, counts = self.grid, self._counts
        places = [p for p in sorted(counts) if any(counts.get(q) for q in (p, *around(p)))]
        tasks = (
            Core(
                grid.light(),
                self._spectra.within(grid.pixels(grid.core(place))),
                self._shelf[place],
                [self._shelf[other] for other in around(place) if counts.get(other)],
            )
            for place in places
        )
        for done, (core, measured) in enumerate(self._mapper(_measure, tasks), start=1):
            self._links += measured.links
            self._rivals += measured.rivals
            for part in measured.parts:
                self._shelf["sums", core.own.place, part.name] = part.sums
                self._shelf["members", core.own.place, part.name] = part.members
                self._cores.setdefault(part.name, []).append(core.own.place)
            yield done, len(places)

    @property
    def expected_false(self) -> float:
        """The structures that noise gave, from the peaks left just under the thresholds.

        Faint clouds add to the peaks of one sign. If they plainly do, the other stands for both.
        """
        expected, peaks = sum((self._false[p] for p in sorted(self._false)), np.zeros((2, 2)))
        lopsided = np.ptp(peaks) > 2 * np.sqrt(peaks.sum())
        return float(2 * expected.min() if lopsided else expected.sum())

    def structures(self) -> Iterator[Structure]:
        """The structures, in an order that does not depend on the workers."""
        names = [
            (*place, number) for place, count in self._counts.items() for number in range(count)
        ]
        groups, disputed = join(names, self._links, self._rivals)
        for group in groups:
            parts = sorted((place, name) for name in group for place in self._cores.get(name, ()))
            crowded = any(place in self._crowded for place, _ in parts)
            structure = Structure(self._shelf, parts, not disputed.isdisjoint(group), crowded)
            if parts and structure.sums().snr >= FAINTEST:
                yield structure
