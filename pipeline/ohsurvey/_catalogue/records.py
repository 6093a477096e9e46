"""One sightline's outcome, and its conversion to and from the catalogue's rows."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows, counts, each_grid
from ohsurvey._catalogue.schema import (
    BASELINE_TERMS,
    GRIDS,
    LAYOUTS,
    POOLS,
    QUANTITIES,
    TABLES,
    table_dtype,
)
from ohsurvey._flags import Flag
from ohsurvey._results import (
    UNMEASURED,
    Component,
    Estimate,
    Mask,
    Rung,
    SegmentFit,
    SightlineFit,
    SpectrumFit,
)
from ohsurvey._sightline import LINES, POSITION, Array, Sightline, Spectrum

_NAMES = tuple(quantity.name for quantity in QUANTITIES)
_DTYPES = {name: table_dtype(name) for name in (*TABLES, *LAYOUTS)}


@dataclass(frozen=True)
class Record:
    """What became of one sightline.

    Attributes
    ----------
    status
        ``ok``, ``failed``, or why there was nothing to fit. Only ``ok`` comes with a fit.
    reason
        What went wrong, in words.
    """

    key: int
    sightline: Sightline
    status: str
    reason: str
    fit: SightlineFit | None
    cpu_seconds: float = 0.0


def encode(text: str) -> bytes:
    """Text as it is stored. A file name that is not valid Unicode is spelled with escapes."""
    return text.encode("utf-8", "backslashreplace")


def pack(records: Iterable[Record]) -> Rows:
    """Turn records into arrays. Spectra and draws keep single precision."""
    packer = _Packer()
    for record in records:
        packer.add(record)
    return packer.rows()


class _Packer:
    def __init__(self) -> None:
        self.entries: dict[str, list[Any]] = defaultdict(list)
        self.grids: dict[bytes, int] = {}
        self.widths = {"name": 1, "status": 1, "reason": 1}

    def add(self, record: Record) -> None:
        key, fit = record.key, record.fit
        adopted = {(s.line, s.kind): s for s in fit.spectra} if fit else {}
        for spectrum in record.sightline.spectra:
            self._add_spectrum(key, spectrum, adopted.get((spectrum.line, spectrum.kind)))
        total, flags = 0, 0
        for number, segment in enumerate(fit.segments if fit else ()):
            self._add_segment(key, number, segment)
            flags |= int(segment.flags)
            for component in segment.components:
                self._add_component((key, number, total), component)
                total += 1
        for m in fit.masks if fit else ():
            self.entries["masks"].append((key, m.line, m.kind, m.reason, m.v_min, m.v_max, m.peak))
        noise = {(kind in ("texp", "tb"), line): s.rms for (line, kind), s in adopted.items()}
        name, status, reason = map(encode, (record.sightline.name, record.status, record.reason))
        for column, text in (("name", name), ("status", status), ("reason", reason)):
            self.widths[column] = max(self.widths[column], len(text))
        position = [getattr(record.sightline, axis) for axis in POSITION]
        rms = [noise.get((kelvin, line), nan) for kelvin in (False, True) for line in LINES]
        model = fit.model if fit else ""
        row = (key, name, *position, status, total, model, *rms, reason, flags)
        self.entries["sightlines"].append(row)
        self.entries["timings"].append((key, record.cpu_seconds))

    def _add_spectrum(self, key: int, spectrum: Spectrum, fit: SpectrumFit | None) -> None:
        velocity = np.asarray(spectrum.velocity, dtype="<f8")
        band = (velocity[0], velocity[-1]) if len(velocity) else (nan, nan)
        noise = (fit.rms, fit.channel_width, fit.correlation_length) if fit else (nan, nan, nan)
        terms = list(fit.baseline) if fit else []
        baseline = (len(terms), *terms, *[0.0] * (BASELINE_TERMS - len(terms)))
        head = (key, spectrum.line, spectrum.kind, *band, len(velocity), fit is not None)
        self.entries["spectra"].append((*head, *noise, *baseline))

        content = velocity.tobytes()
        if content not in self.grids:
            self.grids[content] = int.from_bytes(hashlib.sha256(content).digest()[:8], "little")
        rms, tbg = _shortened(spectrum.rms), _shortened(spectrum.tbg)
        size = len(spectrum.value) + len(rms) + len(tbg)
        self.entries["channel_sets"].append((key, self.grids[content], len(rms), len(tbg), size))
        self.entries["channels"] += [spectrum.value, rms, tbg]

    def _add_segment(self, key: int, number: int, segment: SegmentFit) -> None:
        probability = next((rung.probability for rung in segment.rungs if rung.accepted), nan)
        head = (key, number, segment.v_min, segment.v_max, len(segment.components))
        tail = (probability, segment.chi2, segment.n_channels, int(segment.flags))
        self.entries["segments"].append(head + tail)
        for rung in segment.rungs:
            evidence = (rung.n_components, rung.ln_evidence, rung.ln_evidence_err, rung.accepted)
            details = (rung.probability, rung.ln_likelihood, rung.ess, rung.method)
            self.entries["models"].append((key, number, *evidence, *details))

    def _add_component(self, address: tuple[int, int, int], component: Component) -> None:
        values: list[float] = []
        present = size = 0
        for bit, name in enumerate(_NAMES):
            estimate = component.estimates.get(name, UNMEASURED)
            values += (estimate.median, estimate.lo, estimate.hi)
            if name in component.draws:
                present |= 1 << bit
                size += len(component.draws[name])
                self.entries["draws"].append(component.draws[name])
        quality = (component.snr, component.delta_chi2, int(component.flags))
        self.entries["components"].append((*address, *values, *quality))
        self.entries["draw_sets"].append((address[0], present, size))

    def rows(self) -> Rows:
        dtypes = _DTYPES | {"sightlines": table_dtype("sightlines", self.widths)}
        rows = {name: np.array(self.entries[name], dtype) for name, dtype in dtypes.items()}
        with np.errstate(over="ignore"):  # absurd input may become infinite, but must be stored
            for pool in POOLS:
                rows[pool] = np.concatenate(self.entries[pool] or [[]], dtype="<f4")
        rows["grids"] = np.array([(n, len(v) // 8) for v, n in self.grids.items()], GRIDS)
        rows["velocities"] = np.frombuffer(b"".join(self.grids), dtype="<f8")
        return rows


def _shortened(values: Array | None) -> Array:
    if values is None:
        return np.empty(0)
    return values[:1] if (values == values[:1]).all() else values


def unpack(rows: Rows) -> Iterator[Record]:
    """The records that were packed."""
    grids = dict(each_grid(rows))
    edges = {name: np.cumsum(np.append(0, counts(rows, name))) for name in PER_SIGHTLINE}
    for i in range(len(rows["sightlines"])):
        own = {name: rows[name][edge[i] : edge[i + 1]] for name, edge in edges.items()}
        (row,) = _as_dicts(own["sightlines"])
        spectra = tuple(_spectra(own, grids))
        sightline = Sightline(row["name"], spectra, *(row[axis] for axis in POSITION))
        fit = _fit(row["model"], own) if row["model"] else None
        seconds = float(own["timings"]["cpu_seconds"][0])
        yield Record(row["sightline"], sightline, row["status"], row["reason"], fit, seconds)


def each_draw_set(layout: NDArray[Any], draws: NDArray[Any]) -> Iterator[dict[str, NDArray[Any]]]:
    """The posterior draws of each component in turn, by column."""
    start = 0
    for present, size in layout[["present", "size"]].tolist():
        names = [name for bit, name in enumerate(_NAMES) if present >> bit & 1]
        block = draws[start : start + size].reshape(len(names), -1) if names else ()
        yield dict(zip(names, block, strict=True))
        start += size


def _as_dicts(table: NDArray[Any]) -> list[dict[str, Any]]:
    return [
        {
            name: value.decode() if isinstance(value, bytes) else value
            for name, value in zip(table.dtype.names or (), row, strict=True)
        }
        for row in table.tolist()
    ]


def _spectra(own: Rows, grids: dict[int, Array]) -> Iterator[Spectrum]:
    start = 0
    for row, layout in zip(_as_dicts(own["spectra"]), _as_dicts(own["channel_sets"]), strict=True):
        stored = own["channels"][start : start + layout["size"]].astype(float)
        start += layout["size"]
        n = layout["size"] - layout["rms"] - layout["tbg"]
        value, rms, tbg = np.split(stored, [n, n + layout["rms"]])
        extras = [np.resize(extra, n) if len(extra) else None for extra in (rms, tbg)]
        yield Spectrum(row["line"], row["kind"], grids[layout["grid"]], value, *extras)


def _fit(model: Any, own: Rows) -> SightlineFit:
    rungs, components = defaultdict(list), defaultdict(list)
    for row in _as_dicts(own["models"]):
        rungs[row["segment"]].append(_filled(Rung, row))
    draw_sets = each_draw_set(own["draw_sets"], own["draws"])
    for row, draws in zip(_as_dicts(own["components"]), draw_sets, strict=True):
        triples = {name: (row[name], row[f"{name}_lo"], row[f"{name}_hi"]) for name in _NAMES}
        estimates = {name: Estimate(*t) for name, t in triples.items() if not all(map(isnan, t))}
        components[row["segment"]].append(_filled(Component, row, estimates=estimates, draws=draws))
    segments = tuple(
        _filled(SegmentFit, row, rungs=tuple(rungs[i]), components=tuple(components[i]))
        for i, row in enumerate(_as_dicts(own["segments"]))
    )
    spectra = tuple(
        _filled(SpectrumFit, row, baseline=_baseline(row))
        for row in _as_dicts(own["spectra"])
        if row["fitted"]
    )
    masks = tuple(_filled(Mask, row) for row in _as_dicts(own["masks"]))
    return SightlineFit(model, segments, spectra, masks)


def _baseline(row: dict[str, Any]) -> Array:
    return np.array([row[f"baseline_{n}"] for n in range(row["baseline_terms"])])


def _filled(result_type: Any, row: dict[str, Any], **others: Any) -> Any:
    """A result whose fields come from the columns of the same names."""
    known = row | others | {"flags": Flag(row.get("flags", 0))}
    return result_type(**{name: known[name] for name in result_type.__dataclass_fields__})
