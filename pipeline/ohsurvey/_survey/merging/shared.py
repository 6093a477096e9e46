"""The master's side of a shared merge: it places the volumes, and copies bytes into one file."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ohsurvey._catalogue.parts import DamagedPartError
from ohsurvey._catalogue.schema import GRIDS, POOLS
from ohsurvey._catalogue.writer import INDEX, CatalogueFile, chunk_rows, merged_dtype
from ohsurvey._survey.merging.volumes import SORTED, PartMap, Volume, encode, map_part, measure
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.code import CODE
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.stopping import stop_if_asked
from ohsurvey._survey.totals import Totals

Task = TypeVar("Task")
Result = TypeVar("Result")

KEYS_PER_VOLUME = 2**16  # about 70 MB of tables on empty sky
FEWEST_SIGHTLINES = 200_000  # which one process merges in a few seconds
FEWEST_WORKERS = 3  # The workers read the tables three times, so fewer would gain nothing.


class PartsChangedError(Exception):
    """A part went, or proved unfit, during a shared merge."""


def worth_sharing(ledger: Ledger, pool: Callable[[], Pool]) -> bool:
    """Whether to share a finished run's merge. Another code's parts may need an upgrade."""
    if ledger.n_done < FEWEST_SIGHTLINES or ledger.codes != {CODE}:
        return False
    return pool().size >= FEWEST_WORKERS and not pool().may_lack_disk


def merge_on_workers(
    file: CatalogueFile,
    folder: RunFolder,
    ledger: Ledger,
    totals: Totals,
    pool: Pool,
    progress: Progress,
) -> None:
    """Fill a catalogue from the folder's parts, and note what it holds in `ledger` and `totals`."""
    parts, volumes = _plan(folder, ledger, pool)
    measured = {volume.number: contents for volume, contents in _each(pool, measure, volumes)}
    sizes, firsts = Counter[str](), []
    for volume in volumes:
        firsts.append({name: sizes[name] for name in SORTED})
        sizes.update(measured[volume.number].sizes)
        totals.join(measured[volume.number].totals)
    flags = {0}.union(*(contents.flags for contents in measured.values()))
    dtypes, sizes["index"] = {"index": INDEX}, sizes["sightlines"]
    for name in SORTED:
        widths = [contents.widths[name] for contents in measured.values()]
        dtypes[name] = merged_dtype(name, {c: max(w[c] for w in widths) for c in widths[0]}, flags)
    forms = {name: (dtype, chunk_rows(dtype, sizes[name])) for name, dtype in dtypes.items()}
    tables = {name: file.create_table(name, *forms[name], sizes[name]) for name in forms}

    done = 0
    progress.restart("sightlines merged")
    for (volume, _), encoded in _each(
        pool, partial(encode, forms), zip(volumes, firsts, strict=True)
    ):
        with file.checked():
            for name, own in encoded.items():
                for row, chunk in own.chunks.items():
                    tables[name].id.write_direct_chunk((row,), chunk)
                for row, rows in own.edges.items():
                    tables[name][row : row + len(rows)] = rows
        done += measured[volume.number].sizes["sightlines"]
        progress.update(done, totals.sightlines)
    _copy_bulk(file, parts, progress)


def _plan(folder: RunFolder, ledger: Ledger, pool: Pool) -> tuple[list[PartMap], list[Volume]]:
    """Have the parts checked and mapped, and group their pieces by volume."""
    paths = folder.parts()
    mapped = dict(_each(pool, partial(map_part, KEYS_PER_VOLUME), paths))
    parts, owners, pieces, filled = [], [], [], Counter[str]()
    for part, own, attrs in map(mapped.pop, paths):
        if (attrs.get("run"), attrs.get("codes")) != (ledger.run, [CODE]):
            raise PartsChangedError
        ledger.add(attrs)
        for name in POOLS:
            own[name][:, 0] += filled[name]
            filled[name] += part.sizes[name]
        parts.append(part)
        owners += [part] * len(own)
        pieces.append(own)
    ledger.tidy()
    if not owners:
        raise PartsChangedError
    joined = np.concatenate(pieces)
    order = np.argsort(joined["sightline"], kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(joined["sightline"][order])) + 1)
    return parts, [Volume(n, [owners[i] for i in g], joined[g]) for n, g in enumerate(groups)]


def _each(
    pool: Pool, step: Callable[[Task], Result | None], tasks: Iterable[Task]
) -> Iterator[tuple[Task, Result]]:
    """Each task with its result. A failed one is raised last, so that the pool is left idle."""
    changed = False
    for task, result in pool.map_unordered(step, tasks):
        stop_if_asked()
        if result is None:
            changed = True
        else:
            yield task, result
    if changed:
        raise PartsChangedError


def _copy_bulk(file: CatalogueFile, parts: list[PartMap], progress: Progress) -> None:
    """Copy the spectra and draws whole, even of the few sightlines that are in two parts."""
    dtypes: dict[str, Any] = dict.fromkeys(POOLS, "<f4") | {"grids": GRIDS, "velocities": "<f8"}
    progress.restart("parts' spectra copied")
    for number, part in enumerate(parts, 1):
        try:
            bulk = {name: part.read(name, dtype) for name, dtype in dtypes.items()}
        except (FileNotFoundError, DamagedPartError):
            raise PartsChangedError from None
        with file.checked():
            file.append_bulk(bulk)
        progress.update(number, len(parts))
        stop_if_asked()
