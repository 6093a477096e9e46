"""From the catalogue's rows back to records: the reverse of `records.pack`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column
from ohsurvey._catalogue.records import BASELINE_COLUMNS, DRAWN, Record
from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows, counts, each_grid
from ohsurvey._catalogue.schema import (
    FEATURE_QUANTITIES,
    INTEGRALS,
    NOT_RECORDED,
    QUANTITIES,
)
from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.integrals import Stack
from ohsurvey._model.frames import shifted
from ohsurvey._results import (
    Component,
    Estimate,
    Feature,
    Maser,
    Mask,
    Rung,
    SegmentFit,
    SightlineFit,
    SpectrumFit,
)
from ohsurvey._sightline import Array, Sightline, Spectrum


def unpack(rows: Rows) -> Iterator[Record]:
    """The records that were packed."""
    grids = dict(each_grid(rows))
    edges = {name: np.cumsum(np.append(0, counts(rows, name))) for name in PER_SIGHTLINE}
    for i in range(len(rows["sightlines"])):
        own = {name: rows[name][edge[i] : edge[i + 1]] for name, edge in edges.items()}
        (row,) = _as_dicts(own["sightlines"])
        pairs = list(_spectra(own, grids))
        sightline = _filled(Sightline, row, spectra=tuple(spectrum for spectrum, _ in pairs))
        adopted = tuple(fit for _, fit in pairs if fit is not None)
        fit = _fit(row, own, adopted) if row["model"] else None
        row |= _as_dicts(own["timings"])[0]
        yield _filled(Record, row, key=row["sightline"], sightline=sightline, fit=fit)


def each_draw_set(layout: NDArray[Any], draws: NDArray[Any]) -> Iterator[dict[str, NDArray[Any]]]:
    """The posterior draws of each component in turn, by column."""
    start = 0
    for present, size in layout[["present", "size"]].tolist():
        names = [name for bit, name in enumerate(DRAWN) if present >> bit & 1]
        block = draws[start : start + size].reshape(len(names), -1) if names else ()
        yield dict(zip(names, block, strict=True))
        start += size


def _as_dicts(table: NDArray[Any]) -> list[dict[str, Any]]:
    if not len(table):
        return []
    names = table.dtype.names or ()
    return [
        dict(zip(names, [x.decode() if type(x) is bytes else x for x in row], strict=True))
        for row in table.tolist()
    ]


def _spectra(own: Rows, grids: dict[int, Array]) -> Iterator[tuple[Spectrum, SpectrumFit | None]]:
    """Each spectrum, with its noise and baseline if it was fitted."""
    start = 0
    for row, layout in zip(_as_dicts(own["spectra"]), _as_dicts(own["channel_sets"]), strict=True):
        stored = own["channels"][start : start + layout["size"]].astype(float)
        start += layout["size"]
        at_noise = layout["size"] - max(layout["noise"], 0)
        at_tbg = at_noise - layout["tbg"]
        n = at_tbg - layout["rms"]
        rms, tbg = (_widened(x, n) for x in (stored[n:at_tbg], stored[at_tbg:at_noise]))
        grid, shift = axis = grids[layout["grid"]], layout["shift"]
        arrays: dict[str, Any] = {"velocity": grid, "value": stored[:n], "rms": rms, "tbg": tbg}
        if shift:
            arrays.update(velocity=shifted(grid, shift), cube_axis=axis)
        if layout["ratio"]:
            arrays.update(noise_ratio=_dense(grids[layout["ratio"]], len(grid)))
        if not isnan(layout["dropped"]):
            arrays.update(value=np.full(len(grid), nan), dropped=layout["dropped"])
        fit = None
        if row["fitted"]:
            baseline = np.array([row[name] for name in BASELINE_COLUMNS[: row["baseline_terms"]]])
            factor = stored[at_noise:] if layout["noise"] else None
            fit = _filled(SpectrumFit, row, baseline=baseline, noise_factor=factor)
        yield _filled(Spectrum, row, **arrays), fit


def _dense(sparse: Array, size: int) -> Array:
    ratio, (uneven, values) = np.ones(size), np.split(sparse, 2)
    ratio[uneven.astype(int)] = values
    return ratio


def _widened(values: Array, size: int) -> Array | None:
    return None if not len(values) else values if len(values) == size else np.full(size, values[0])


def _fit(sightline: dict[str, Any], own: Rows, spectra: tuple[SpectrumFit, ...]) -> SightlineFit:
    rungs, components, members = defaultdict(list), defaultdict(list), defaultdict(list)
    for row in _as_dicts(own["models"]):
        rungs[row["segment"]].append(_filled(Rung, row))
    draw_sets = each_draw_set(own["draw_sets"], own["draws"])
    for row, draws in zip(_as_dicts(own["components"]), draw_sets, strict=True):
        estimates = _estimates(row, QUANTITIES)
        components[row["segment"]].append(_filled(Component, row, estimates=estimates, draws=draws))
        members[row["feature"]].append(row["component"])
    segments = tuple(
        _filled(SegmentFit, row, rungs=tuple(rungs[i]), components=tuple(components[i]))
        for i, row in enumerate(_as_dicts(own["segments"]))
    )
    return _filled(
        SightlineFit,
        sightline,
        segments=segments,
        spectra=spectra,
        masks=tuple(_filled(Mask, row) for row in _as_dicts(own["masks"])),
        features=tuple(_feature(r, members[r["feature"]]) for r in _as_dicts(own["features"])),
        masers=tuple(_filled(Maser, row) for row in _as_dicts(own["masers"])),
    )


def _feature(row: dict[str, Any], components: list[int]) -> Feature:
    limits = {c.name: x for c in INTEGRALS if not isnan(x := row[f"{c.name}_limit"])}
    estimates = _estimates(row, FEATURE_QUANTITIES)
    return _filled(Feature, row, components=tuple(components), estimates=estimates, limits=limits)


def _estimates(row: dict[str, Any], columns: Sequence[Column]) -> dict[str, Estimate]:
    triples = {c.name: (row[c.name], row[f"{c.name}_lo"], row[f"{c.name}_hi"]) for c in columns}
    return {name: Estimate(*t) for name, t in triples.items() if not all(map(isnan, t))}


def _filled(result_type: Any, row: dict[str, Any], /, **others: Any) -> Any:
    """A result whose fields come from the columns of the same names, where there are any."""
    known = row | others
    fields = {name: known[name] for name in result_type.__dataclass_fields__ if name in known}
    if "flags" in fields:
        fields["flags"] = Flag(fields["flags"])
    return result_type(**fields)


def empty_stacks(
    rows: Rows, excluded: NDArray[np.bool_]
) -> tuple[list[tuple[NDArray[np.intp], Stack]], NDArray[np.bool_]]:
    """The spectra of sightlines with no component or mask, in stacks, and the other sightlines.

    Most of a survey is empty, and this spares it the cost of a `Record` for each sightline. Each
    stack comes with its rows of `spectra`. Its residuals still hold the baseline's polynomial,
    which `integrate_stack` takes out exactly. The ``excluded`` sightlines count among the others.
    """
    spectra, layouts, sightlines = rows["spectra"], rows["channel_sets"], rows["sightlines"]
    owner = np.repeat(np.arange(len(sightlines)), counts(rows, "spectra"))
    others = (sightlines["n_components"] + counts(rows, "masks") > 0) | (sightlines["flags"] != 0)
    others |= excluded
    unusual = (layouts["noise"] == NOT_RECORDED) | ~np.isnan(layouts["dropped"])
    others[owner[unusual | (spectra["ripple_period"] != 0)]] = True
    shapes = layouts[["grid", "ratio", "rms", "tbg", "noise", "size"]].tolist()
    kinds, alike = spectra[["kind", "baseline_terms"]].tolist(), defaultdict(list)
    for i in np.flatnonzero(spectra["fitted"] & ~others[owner]).tolist():
        alike[*shapes[i], *kinds[i]].append(i)
    grids, starts, stacks = dict(each_grid(rows)), np.cumsum(layouts["size"]) - layouts["size"], []
    for (grid, ratio, n_rms, n_tbg, n_noise, size, kind, terms), chosen in alike.items():
        own, n = spectra[chosen], len(grids[grid])
        stored = rows["channels"][starts[chosen, None] + np.arange(size)].astype(float)
        value, rms, tbg, factor = np.split(stored, np.cumsum([n, n_rms, n_tbg]), axis=1)
        if not n_rms:
            rms = own["rms"][:, None] * (_dense(grids[ratio], n) if ratio else 1.0)
        stack = Stack(
            velocity=np.array([shifted(grids[grid], x) for x in layouts["shift"][chosen].tolist()]),
            residual=np.where(np.isfinite(value + rms + (tbg if n_tbg else 0)), value, nan),
            signal=np.zeros(value.shape),
            rms=np.broadcast_to(rms * factor if n_noise else rms, value.shape),
            step=own["channel_width"],
            correlation_length=own["correlation_length"],
            is_absorption=kind == b"absorption",
            baseline_terms=terms,
        )
        stacks.append((np.array(chosen), stack))
    return stacks, others
