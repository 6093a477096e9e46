"""Rows of an older format as rows of today's, for merged catalogues and for parts alike.

A table or column that an older file lacks is empty, or holds its default. A migration is needed
only where something better can be computed from what the file does hold.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ohsurvey._catalogue.records import pack
from ohsurvey._catalogue.rows import Rows, completed, counts, select
from ohsurvey._catalogue.schema import merged_columns
from ohsurvey._catalogue.unpacking import unpack

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Migration:
    """What files older than format ``version`` lack, and how it is computed.

    ``columns`` names, by table, what ``apply`` fills. The reader runs a migration only when one of
    these is asked for, or a whole sightline.
    """

    version: int
    columns: Mapping[str, tuple[str, ...]]
    apply: Callable[[Rows, Settings], Rows]


def _add_features(rows: Rows, settings: Settings) -> Rows:
    """Features and masers, from the stored draws and spectra."""
    # Imported here, since it loads numba, which nothing else that reads a catalogue needs.
    from ohsurvey._inference.summaries.features import with_features

    chosen = counts(rows, "components") + counts(rows, "masks") > 0
    fresh = pack(
        replace(r, fit=r.fit and with_features(r.sightline, r.fit, settings))
        for r in unpack(select(rows, chosen))
    )
    sightlines, components = np.copy(rows["sightlines"]), np.copy(rows["components"])
    sightlines["n_features"][chosen] = fresh["sightlines"]["n_features"]
    components["feature"] = fresh["components"]["feature"]
    changed = {"sightlines": sightlines, "components": components}
    return rows | changed | {name: fresh[name] for name in ("features", "masers")}


def _whole(table: str) -> tuple[str, ...]:
    return tuple(column.name for column in merged_columns(table))


MIGRATIONS = (
    Migration(
        version=2,
        columns={
            "sightlines": ("n_features",),
            "components": ("feature",),
            "features": _whole("features"),
            "masers": _whole("masers"),
        },
        apply=_add_features,
    ),
)


def upgrade(rows: Rows, version: int, settings: Settings) -> Rows:
    """Rows that were stored in format ``version``, with today's tables and columns."""
    rows = completed(rows)
    for migration in MIGRATIONS:
        if version < migration.version:
            rows = migration.apply(rows, settings)
    return rows


def computed_columns(table: str, version: int) -> set[str]:
    """The columns of a table that `upgrade` computes for a file of this format."""
    due = (migration for migration in MIGRATIONS if version < migration.version)
    return {name for migration in due for name in migration.columns.get(table, ())}
