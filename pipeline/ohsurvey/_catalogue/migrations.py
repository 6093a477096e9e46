"""Rows of an older format as rows of today's, for merged catalogues and for parts alike.

A table or column that an older file lacks is empty, or holds its default. A migration is needed
only where something better can be computed from what the file does hold.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ohsurvey._catalogue.rows import Rows, completed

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


MIGRATIONS: tuple[Migration, ...] = ()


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
