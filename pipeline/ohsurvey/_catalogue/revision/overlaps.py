"""Sightlines of different fields that share a position or a name."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ohsurvey._catalogue.columns import TEXT, Column, table_of
from ohsurvey._catalogue.metadata import Field
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import encode
from ohsurvey._sightline import Array

ARCSEC = np.pi / 648_000
BEAM_SHARE = 0.5  # two positions within this much of a beam's FWHM see largely the same sky
NO_BEAM_RADIUS = 5.0  # arcsec: half the beam of GASKAP-OH, the sharpest of the surveys
NAMES_SHOWN = 5

OVERLAPS = (
    Column("sightline", "<i8", "Key of the sightline in the later field", "meta.id"),
    Column("name", TEXT, "Its name", "meta.id"),
    Column("field", TEXT, "Its field", "meta.id;obs.field"),
    Column("other", "<i8", "Key of the sightline in the earlier field", "meta.id.cross"),
    Column("other_name", TEXT, "Its name", "meta.id.cross"),
    Column("other_field", TEXT, "Its field", "meta.id.cross;obs.field"),
    Column("separation", "<f8", "Angle between the two", "pos.angDistance", "arcsec"),
    Column("same_position", "?", "Whether they see the same sky", "meta.code"),
    Column("same_name", "?", "Whether their names clash", "meta.code"),
)


def find_overlaps(
    catalogues: Sequence[Catalogue],
    offsets: Sequence[int],
    fields: Sequence[Field],
    radius: float | None,
) -> NDArray[Any]:
    """The rows of the `overlaps` table. ``radius`` is in arcsec; by default it is half a beam."""
    wanted = ["sightline", "name", "ra", "dec", "beam_major"]
    tables = [np.concatenate(list(c.chunks("sightlines", wanted))) for c in catalogues]
    for table, offset in zip(tables, offsets, strict=True):
        table["sightline"] += offset
    rows = np.concatenate(tables)
    del tables
    field = np.searchsorted([own.stop for own in fields], rows["sightline"], "right")
    ra, dec = np.radians(rows["ra"]), np.radians(rows["dec"])
    points = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    reach = np.nan_to_num(BEAM_SHARE * rows["beam_major"], nan=NO_BEAM_RADIUS)
    if radius is not None:
        reach[:] = radius
    pairs = np.concatenate([_namesakes(rows["name"], field), *_neighbours(points, reach, field)])
    later, earlier = np.divmod(np.unique(pairs[:, 0] * len(rows) + pairs[:, 1]), max(len(rows), 1))
    separation = _arcsec(np.linalg.norm(points[later] - points[earlier], axis=1))
    names = np.array([encode(own.name) for own in fields])
    columns = [
        *(rows["sightline"][later], rows["name"][later], names[field[later]]),
        *(rows["sightline"][earlier], rows["name"][earlier], names[field[earlier]]),
        separation,
        separation <= np.maximum(reach[later], reach[earlier]),
        rows["name"][later] == rows["name"][earlier],
    ]
    return table_of(OVERLAPS, columns)


def _arcsec(chord: Array) -> Array:
    return 2 * np.arcsin(np.minimum(chord / 2, 1)) / ARCSEC


def _namesakes(names: NDArray[Any], field: NDArray[Any]) -> NDArray[np.int64]:
    """Each row whose name an earlier field has used, with the last such row before it."""
    order = np.argsort(names, kind="stable")
    later, earlier = order[1:], order[:-1]
    clash = (names[later] == names[earlier]) & (field[later] != field[earlier])
    return np.column_stack([later[clash], earlier[clash]])


def _neighbours(points: Array, reach: Array, field: NDArray[Any]) -> Iterator[NDArray[np.int64]]:
    """For each two fields, each row of the later with the nearest of the earlier, if it is near."""
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    groups = [g for g in np.split(placed, np.flatnonzero(np.diff(field[placed])) + 1) if len(g)]
    limit = reach.max(initial=0.0) * ARCSEC * (1 + 1e-9) + 1e-12  # a chord is shorter than its arc
    boxes = [(points[g].min(axis=0) - limit, points[g].max(axis=0) + limit) for g in groups]
    for i, earlier in enumerate(groups[:-1]):
        tree = KDTree(points[earlier])
        for later, (low, high) in zip(groups[i + 1 :], boxes[i + 1 :], strict=True):
            if (low > boxes[i][1]).any() or (high < boxes[i][0]).any():
                continue
            chord, nearest = tree.query(points[later], distance_upper_bound=limit)
            found = np.isfinite(chord)
            pairs = np.column_stack([later[found], earlier[nearest[found]]])
            yield pairs[_arcsec(chord[found]) <= reach[pairs].max(axis=1)]


def describe_overlaps(overlaps: NDArray[Any]) -> Iterator[str]:
    """A sentence for the sources seen twice, and one for the names that clash."""
    twice, clash = overlaps["same_position"], overlaps["same_name"]
    for chosen, what, remedy in (
        (twice, "the same position", "so count such a source once"),
        (clash, "the same name", "so choose between them by their keys"),
    ):
        if count := int(chosen.sum()):
            first = overlaps[np.flatnonzero(chosen)[:NAMES_SHOWN]]
            pairs = first[["name", "field", "other_name", "other_field"]].tolist()
            shown = ["{!r} in {!r} and {!r} in {!r}".format(*map(bytes.decode, p)) for p in pairs]
            yield (
                f"{count:,} pair{'s' * (count > 1)} of sightlines in different fields "
                f"{'have' if count > 1 else 'has'} {what}: {'; '.join(shown)}"
                f"{'; and more' * (count > NAMES_SHOWN)}. Both rows are kept, {remedy}. The "
                "`overlaps` table lists them."
            )
