"""Results as a few arrays: the form in which they travel, and are stored."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ohsurvey._catalogue.columns import conformed
from ohsurvey._catalogue.schema import LAYOUTS, POOLS, TABLES, stored_columns

# By name: the TABLES, LAYOUTS and POOLS of the schema, `grids` and `velocities`. In each but the
# last two, a sightline's entries lie together, in the order of the `sightlines` table.
Rows = dict[str, NDArray[Any]]

PER_SIGHTLINE = (*TABLES, *LAYOUTS, *POOLS)


def completed(rows: Rows, names: Iterable[str] = PER_SIGHTLINE) -> Rows:
    """Rows with today's columns in the named arrays. Those that they lack are empty."""
    result = dict(rows)
    for name in names:
        found = rows.get(name, np.empty(0, "<f4"))
        tabular = name in TABLES or name in LAYOUTS
        result[name] = conformed(found, stored_columns(name)) if tabular else found
    return result


def counts(rows: Rows, name: str) -> NDArray[np.int64]:
    """How many entries of a table or pool belong to each sightline."""
    keys = rows["sightlines"]["sightline"]
    table = rows[POOLS.get(name, name)]
    order = np.argsort(keys)
    owner = order[np.searchsorted(keys, table["sightline"], sorter=order)]
    sizes = table["size"] if name in POOLS else None
    return np.bincount(owner, sizes, minlength=len(keys)).astype(np.int64)


def each_grid(rows: Rows) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """The velocity grids, each with the number by which spectra refer to it."""
    start = 0
    for grid, size in rows["grids"].tolist():
        yield grid, rows["velocities"][start : start + size]
        start += size


def select(rows: Rows, keep: ArrayLike) -> Rows:
    """The sightlines for which ``keep``, a boolean for each row of `sightlines`, is true."""
    mask = np.asarray(keep, dtype=bool)
    if mask.all():
        return rows
    chosen = {name: rows[name][np.repeat(mask, counts(rows, name))] for name in PER_SIGHTLINE}
    needed = needed_grids(rows["grids"], chosen["channel_sets"])
    return chosen | _some_grids(rows, needed)


def needed_grids(grids: NDArray[Any], channel_sets: NDArray[Any]) -> NDArray[np.bool_]:
    """Which grids these spectra refer to, for their velocities or for their noise."""
    columns = {"grid", "ratio"} & set(channel_sets.dtype.names or ())
    return np.isin(grids["grid"], [channel_sets[name] for name in columns])


def concatenate(many: Iterable[Rows]) -> Rows:
    """The sightlines of one or more Rows together. They must have no key in common."""
    listed = list(many)
    joined = {name: np.concatenate([rows[name] for rows in listed]) for name in listed[0]}
    first = np.zeros(len(joined["grids"]), dtype=bool)
    first[np.unique(joined["grids"]["grid"], return_index=True)[1]] = True
    return joined | _some_grids(joined, first)


def _some_grids(rows: Rows, keep: NDArray[np.bool_]) -> Rows:
    grids = rows["grids"]
    return {"grids": grids[keep], "velocities": rows["velocities"][np.repeat(keep, grids["size"])]}
