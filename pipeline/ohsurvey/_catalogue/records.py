"""One sightline's outcome, and its conversion to the catalogue's rows."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import isnan, nan
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT
from ohsurvey._catalogue.rows import Rows
from ohsurvey._catalogue.schema import (
    BASELINE_TERMS,
    GRIDS,
    LAYOUTS,
    NOT_RECORDED,
    POOLS,
    QUANTITIES,
    TABLES,
    stored_columns,
    table_dtype,
)
from ohsurvey._errors import SpectraNotKeptError
from ohsurvey._inference.summaries.channels import Channels, channels
from ohsurvey._model.frames import shifted
from ohsurvey._results import (
    Component,
    Estimate,
    Feature,
    SegmentFit,
    SightlineFit,
    SpectrumFit,
)
from ohsurvey._sightline import Array, Sightline, Spectrum

DRAWN = tuple(quantity.name for quantity in QUANTITIES)
BASELINE_COLUMNS = tuple(f"baseline_{n}" for n in range(BASELINE_TERMS))
_NO_BASELINE = dict.fromkeys(BASELINE_COLUMNS, 0.0)
_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Record:
    """What became of one sightline.

    Attributes
    ----------
    status
        ``ok`` or ``incomplete``, which come with a fit; ``failed``; or why there was none to make.
    reason
        What went wrong, in words.
    field
        Where it came from, in a catalogue that combines several.
    """

    key: int
    sightline: Sightline
    status: str
    reason: str
    fit: SightlineFit | None
    cpu_seconds: float = 0.0
    field: str = ""

    @property
    def has_spectra(self) -> bool:
        """False if its run dropped its spectra, and they have not been read again."""
        return all(spectrum.dropped is None for spectrum in self.sightline.spectra)

    @property
    def is_empty(self) -> bool:
        """Whether it was fitted in full, and nothing was found, flagged or masked."""
        fit = self.fit
        if fit is None or self.status != "ok":
            return False
        masked = any(mask.reason != "user" for mask in fit.masks)
        return not (masked or any(s.components or s.flags for s in fit.segments))

    def channels(self, settings: Mapping[str, Any]) -> list[Channels]:
        """Each spectrum's data, noise, mask, baseline and model, given the fit's settings."""
        if not self.has_spectra:
            raise SpectraNotKeptError(
                f"the spectra of {self.sightline.name} were not kept (storage.spectra = "
                '"detections"), and its cubes are gone or changed. Put them back as they were.'
            )
        return channels(self.sightline, self.fit, settings)


def encode(text: str) -> bytes:
    """Text as it is stored. A file name that is not valid Unicode is spelled with escapes."""
    return text.encode("utf-8", "backslashreplace")


def value_check(value: Array) -> float:
    """A sum of a spectrum's values that any real change to them alters."""
    return float(np.nansum(value * _check_weights(len(value))))


@lru_cache(maxsize=8)
def _check_weights(size: int) -> Array:
    return 1 + np.sin(np.arange(size))


def pack(records: Iterable[Record], keep_empty: bool = True) -> Rows:
    """Turn records into arrays. Spectra and draws keep single precision.

    Without ``keep_empty``, the values of sightlines in which there is nothing are dropped.
    """
    packer = _Packer(keep_empty)
    for record in records:
        packer.add(record)
    return packer.rows()


class _Form:
    """How the rows of one table are filled by name, and become an array."""

    def __init__(self, table: str) -> None:
        columns = stored_columns(table)
        self.table, self.dtype = table, table_dtype(table)
        self.blank = {column.name: column.blank for column in columns}
        self.in_order = itemgetter(*self.blank)
        self.texts = [column.name for column in columns if column.dtype == TEXT]

    def array(self, rows: list[dict[str, Any]]) -> NDArray[Any]:
        widths = {}
        for name in self.texts:
            for row in rows:
                row[name] = encode(row[name]) if isinstance(row[name], str) else row[name]
            widths[name] = max((len(row[name]) for row in rows), default=1)
        dtype = table_dtype(self.table, widths) if rows and widths else self.dtype
        return np.array(list(map(self.in_order, rows)), dtype)


_FORMS = {name: _Form(name) for name in (*TABLES, *LAYOUTS)}


class _Packer:
    def __init__(self, keep_empty: bool) -> None:
        self.keep_empty = keep_empty
        self.entries: dict[str, list[Any]] = defaultdict(list)
        self.grids: dict[bytes, int] = {}
        self.key = 0

    def put(self, table: str, *results: Any, **cells: Any) -> dict[str, Any]:
        """Add a row to the present sightline, from the fields of some results and from ``cells``.

        What names no column is ignored, and a column that nothing names has its default.
        """
        row = _FORMS[table].blank.copy()
        for result in results:
            row.update(result if isinstance(result, dict) else vars(result))
        row.update(cells, sightline=self.key)
        self.entries[table].append(row)
        return row

    def add(self, record: Record) -> None:
        self.key, sightline, fit = record.key, record.sightline, record.fit
        row = self.put("sightlines", sightline, record)
        self.put("timings", record)
        adopted = {(s.line, s.kind): s for s in fit.spectra} if fit else {}
        keep = self.keep_empty or not record.is_empty
        for spectrum in sightline.spectra:
            self._add_spectrum(spectrum, adopted.get((spectrum.line, spectrum.kind)), keep)
            if not isnan(spectrum.continuum) and row["continuum_unit"] in (b"", spectrum.unit):
                row[f"continuum_{spectrum.line}"] = spectrum.continuum
                row["continuum_unit"] = spectrum.unit
        for (line, kind), own in adopted.items():
            row[f"rms_{'tb' if kind in ('texp', 'tb') else 'tau'}_{line}"] = own.rms
        if fit is not None:
            self._add_fit(fit, row)

    def _add_fit(self, fit: SightlineFit, row: dict[str, Any]) -> None:
        feature_of = {}
        for number, feature in enumerate(fit.features):
            self._add_feature(number, feature)
            feature_of.update(dict.fromkeys(feature.components, number))
        total = 0
        for number, segment in enumerate(fit.segments):
            self._add_segment(number, segment)
            row["flags"] = int(row["flags"]) | int(segment.flags)
            for component in segment.components:
                own = feature_of.get(total, -1)
                self._add_component(component, segment=number, component=total, feature=own)
                total += 1
        for mask in fit.masks:
            self.put("masks", mask)
        for maser in fit.masers:
            self.put("masers", maser)
        row.update(model=fit.model, n_components=total, n_features=len(fit.features))

    def _add_spectrum(self, spectrum: Spectrum, fit: SpectrumFit | None, keep: bool) -> None:
        velocity = np.asarray(spectrum.velocity, dtype="<f8")
        row = self.put("spectra", _NO_BASELINE, spectrum, rms=nan, n_channels=len(velocity))
        if len(velocity):
            row.update(v_min=velocity[0], v_max=velocity[-1])
        if fit is not None:
            row.update(vars(fit), fitted=True, baseline_terms=len(fit.baseline))
            row.update(
                zip(BASELINE_COLUMNS[: len(fit.baseline)], fit.baseline.tolist(), strict=True)
            )

        grid, shift = spectrum.cube_axis or (velocity, 0.0)
        if not np.array_equal(shifted(grid, shift), velocity):
            grid, shift = velocity, 0.0
        factor = fit.noise_factor if fit else None
        rms, tbg, noise = _shortened(spectrum.rms), _shortened(spectrum.tbg), _shortened(factor)
        value, dropped = spectrum.value, spectrum.dropped
        if dropped is None and not keep:
            dropped = value_check(value)
        if dropped is not None:
            value = rms = tbg = _NOTHING
        self.entries["channels"] += [value, rms, tbg, noise]
        self.put(
            "channel_sets",
            grid=self._shared(grid),
            shift=shift,
            ratio=0
            if spectrum.noise_ratio is None
            else self._shared(_sparse(spectrum.noise_ratio)),
            dropped=nan if dropped is None else dropped,
            rms=len(rms),
            tbg=len(tbg),
            noise=0 if factor is None else len(noise) or NOT_RECORDED,
            size=len(value) + len(rms) + len(tbg) + len(noise),
        )

    def _shared(self, values: Array) -> int:
        """Store an array that many sightlines may have, once, and return its number."""
        content = np.asarray(values, dtype="<f8").tobytes()
        if content not in self.grids:
            self.grids[content] = int.from_bytes(hashlib.sha256(content).digest()[:8], "little")
        return self.grids[content]

    def _add_segment(self, number: int, segment: SegmentFit) -> None:
        row = self.put("segments", segment, segment=number, n_components=len(segment.components))
        for rung in segment.rungs:
            self.put("models", rung, segment=number)
            if rung.accepted:
                row["probability"] = rung.probability

    def _add_component(self, own: Component, **address: int) -> None:
        self.put("components", own, _cells(own.estimates), address)
        present = size = 0
        for bit, name in enumerate(DRAWN):
            if name in own.draws:
                present |= 1 << bit
                size += len(own.draws[name])
                self.entries["draws"].append(own.draws[name])
        self.put("draw_sets", present=present, size=size)

    def _add_feature(self, number: int, own: Feature) -> None:
        cells = _cells(own.estimates) | {f"{name}_limit": x for name, x in own.limits.items()}
        self.put("features", own, cells, feature=number, n_components=len(own.components))

    def rows(self) -> Rows:
        rows = {name: form.array(self.entries[name]) for name, form in _FORMS.items()}
        with np.errstate(over="ignore"):  # absurd input may become infinite, but must be stored
            for pool in POOLS:
                rows[pool] = np.concatenate(self.entries[pool] or [[]], dtype="<f4")
        rows["grids"] = np.array([(n, len(v) // 8) for v, n in self.grids.items()], GRIDS)
        rows["velocities"] = np.frombuffer(b"".join(self.grids), dtype="<f8")
        return rows


def _cells(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    cells = {}
    for name, estimate in estimates.items():
        cells[name], cells[f"{name}_lo"] = estimate.median, estimate.lo
        cells[f"{name}_hi"] = estimate.hi
    return cells


def _shortened(values: Array | None) -> Array:
    if values is None:
        return _NOTHING
    return values[:1] if (values == values[:1]).all() else values


def _sparse(ratio: Array) -> Array:
    """The channels in which a ratio is not 1, and then its values there."""
    uneven = np.flatnonzero(ratio != 1)
    return np.concatenate([uneven, ratio[uneven]])
