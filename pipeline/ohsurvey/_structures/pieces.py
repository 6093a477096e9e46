"""The part of a cloud that one patch sees, and which pieces of neighbouring patches are one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ohsurvey._sightline import Array
from ohsurvey._structures.finding.clouds import Cloud, filled, grown, profile_overlap
from ohsurvey._structures.finding.cubes import Box, Mask, average_cells, stacked
from ohsurvey._structures.finding.decompose import Decomposition
from ohsurvey._structures.finding.patch import Patch, ratio
from ohsurvey._structures.finding.proposals import outskirts
from ohsurvey._structures.finding.search import Filter, expected_false
from ohsurvey._structures.grid import Grid, Place, Spectra, common, relative, shape_of

DRAWS = 32  # of the errors of a cloud's shape; they give its share of an error to 12%
SAME_PROFILE = 0.6  # overlap of two patches' lines in a cell; 0.6 FWHM apart
SAME_CLOUD = 0.5  # share of two pieces, where both are present, that must agree
SHARED = 0.3  # least share of the smaller, as far as both patches see it, that the other covers

Name = tuple[int, int, int]  # a patch's place, and a number within it


@dataclass(frozen=True, eq=False)
class Piece:
    """A cloud over a ``box`` of the map's cells, which are the last two axes of each array.

    Attributes
    ----------
    area, line_areas
        The smooth area, and that in each line with its roughness.
    errors
        Draws of the errors of the centre and of ln(FWHM).
    """

    name: Name
    box: Box
    ratios: Array
    extent: Mask
    snr: Array
    area: Array
    line_areas: Array
    centre: Array
    fwhm: Array
    errors: Array
    ambiguous: bool

    def cropped(self, box: Box) -> "Piece":
        """The part in a smaller box."""
        inner = (..., *relative(box, self.box))
        maps = {k: v[inner].copy() for k, v in vars(self).items() if np.ndim(v) >= 2}
        return replace(self, box=box, **maps)


class Found(NamedTuple):
    """What one patch holds. ``false`` is as from `expected_false`, for its core."""

    place: Place
    pieces: list[Piece]
    false: Array
    noise_scale: float
    finished: bool


class Region(NamedTuple):
    """Some patches to search."""

    grid: Grid
    spectra: Spectra
    filters: tuple[Filter, ...]
    places: list[Place]


def find(region: Region) -> list[Found]:
    """Average a region over cells, a strip at a time, and search each of its patches."""
    grid, whole = region.grid, region.grid.view(*region.places)
    strips = grid.strips(grid.pixels(whole))
    rows = ([average_cells(cube, grid.beam) for cube in region.spectra.read(box)] for box in strips)
    cubes = [stacked(line) for line in zip(*rows, strict=True)]
    found = []
    for place in region.places:
        view = grid.view(place)
        patch = Patch(
            [cube.crop(relative(view, whole)) for cube in cubes], grid.beam, grid.absorption
        )
        if not patch.covered.any():
            continue
        done = Decomposition(patch, region.filters).run()
        pieces = [
            _piece((*place, number), view, patch, cloud, errors)
            for number, (cloud, errors) in enumerate(done.results(DRAWS))
        ]
        ys, xs = relative(grid.core(place), view)
        own = [s for s in done.seeds if ys.start <= s.y < ys.stop and xs.start <= s.x < xs.stop]
        found.append(Found(place, pieces, expected_false(own), patch.noise_scale, done.finished))
    return found


def _piece(name: Name, view: Box, patch: Patch, cloud: Cloud, errors: Array) -> Piece:
    snr = patch.snr(cloud)
    extent = cloud.support & grown(outskirts(patch, cloud), 1)
    areas = np.array([cloud.line_area(index) for index in range(len(patch.cubes))])
    centre, fwhm = filled(np.array([cloud.centre, cloud.fwhm]), cloud.support)[0]
    errors = filled(errors, cloud.support)[0].astype(np.float32)
    piece = Piece(
        name,
        view,
        cloud.ratios,
        extent,
        snr * extent,
        cloud.area,
        areas,
        centre,
        fwhm,
        errors,
        cloud.ambiguous,
    )
    ys, xs = (
        slice(outer.start + inner.start, outer.start + inner.stop)
        for inner, outer in zip(
            ndimage.find_objects(grown(extent, 1).astype(int))[0], view, strict=True
        )
    )
    return piece.cropped((ys, xs))


def _on(box: Box, pieces: Sequence[Piece], name: str, blank: float = 0.0) -> Array:
    """One of the pieces' maps, each on the same box."""
    maps = np.full((len(pieces), *shape_of(box)), blank)
    for target, piece in zip(maps, pieces, strict=True):
        if shared := common(box, piece.box):
            target[relative(shared, box)] = getattr(piece, name)[relative(shared, piece.box)]
    return maps


def _overlaps(box: Box, ours: Sequence[Piece], theirs: Sequence[Piece]) -> Array:
    """In each cell, the overlap of the line of each of ours with that of each of theirs."""
    a, b = ([_on(box, side, n, 1.0) for n in ("centre", "fwhm")] for side in (ours, theirs))
    both = _on(box, ours, "extent")[:, None] * _on(box, theirs, "extent")
    alike = np.array([[p.ratios @ q.ratios > 0 for q in theirs] for p in ours])[..., None, None]
    return both * alike * profile_overlap(a[0][:, None], a[1][:, None], *b)


def links(
    box: Box, ours: Sequence[Piece], theirs: Sequence[Piece]
) -> list[tuple[float, Name, Name]]:
    """The pieces of two patches that agree in the box that both see, and how well."""
    ours, theirs = ([piece for piece in side if common(box, piece.box)] for side in (ours, theirs))
    if not ours or not theirs:
        return []
    overlap, a, b = (
        _overlaps(box, ours, theirs),
        _on(box, ours, "snr")[:, None],
        _on(box, theirs, "snr"),
    )
    # In a blend, each line is matched with the one of the other patch that is most like it.
    score = overlap**4 * np.sqrt(ratio(2 * a * b, a**2 + b**2))
    mutual = (score == score.max(axis=0)) & (score == score.max(axis=1, keepdims=True))
    agreed = (a * b * (mutual & (overlap > SAME_PROFILE))).sum(axis=(2, 3))
    powers = [(x**2 * (y > 0)).sum(axis=(2, 3)) for x, y in ((a, b), (b, a))]
    agreement = ratio(agreed, np.sqrt(powers[0] * powers[1]))
    covered = np.maximum(
        *(ratio(p, (x**2).sum(axis=(-2, -1))) for p, x in zip(powers, (a, b), strict=True))
    )
    pairs = np.argwhere((agreement > SAME_CLOUD) & (covered > SHARED))
    return [(float(agreed[i, j]), ours[i].name, theirs[j].name) for i, j in pairs]


def unexplained(piece: Piece, box: Box, known: Sequence[Piece]) -> bool:
    """Whether a neighbour's piece reaches a box as a line that the known pieces do not have."""
    if not (shared := common(box, piece.box)) or not _on(shared, [piece], "extent").any():
        return False
    if not (known := [other for other in known if common(shared, other.box)]):
        return True
    power = _on(shared, [piece], "snr")[0] ** 2
    explained = _overlaps(shared, [piece], known)[0].max(axis=0) > SAME_PROFILE
    return bool((power * explained).sum() <= SHARED * power.sum())


def rivals(pieces: Sequence[Piece]) -> list[tuple[Name, Name]]:
    """The pairs that share cells, and which their patch therefore holds to be different clouds."""
    return [
        (one.name, other.name)
        for i, one in enumerate(pieces)
        for other in pieces[:i]
        if (box := common(one.box, other.box))
        and _on(box, [one, other], "extent").all(axis=0).any()
    ]


def join(
    names: Iterable[Name],
    linked: Iterable[tuple[float, Name, Name]],
    apart: Iterable[tuple[Name, Name]],
) -> tuple[list[list[Name]], set[Name]]:
    """Group pieces by their links, strongest first, without ever joining two rivals.

    Also gives the pieces whose link had to be refused, because patches disagree about a blend.
    """
    group = {name: [name] for name in names}
    against: dict[Name, list[Name]] = {}
    for one, other in apart:
        against.setdefault(one, []).append(other)
        against.setdefault(other, []).append(one)
    disputed: set[Name] = set()
    for _, one, other in sorted(linked, reverse=True):
        small, large = sorted((group[one], group[other]), key=len)
        if small is large:
            continue
        if any(group[rival] is large for name in small for rival in against.get(name, ())):
            disputed |= {one, other}
            continue
        large += small
        group.update(dict.fromkeys(small, large))
    return sorted(sorted(names) for names in {id(g): g for g in group.values()}.values()), disputed
