"""Fetching the spectra of chosen pixels with few, long, ascending reads.

A memory map would fault in one page at a time, which a network filesystem serves slowly, and
would count the whole cube against a worker's memory.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ohsurvey._readers.cubes.fitsfile import Raster, truncated, unpacked
from ohsurvey._settings.encoding import unreadable

Indices = NDArray[np.int64]
Spectra = NDArray[np.float32]

_BUFFER_BYTES = 32 * 2**20
_BUFFER_READS = 8192
_CACHE_VALUES = 2**17  # converted and transposed at a time
_BLANK_RUN = 6


@dataclass(frozen=True)
class _Plan:
    """Reads the same ``runs`` of elements after each of the ``outer`` offsets."""

    outer: Indices
    starts: Indices
    lengths: Indices
    picks: Indices | slice  # the wanted elements among those read

    @classmethod
    def covering(cls, outer: Indices, inner: Indices, gap: int) -> "_Plan":
        breaks = np.flatnonzero(np.diff(inner) > gap + 1) + 1
        starts = inner[np.r_[0, breaks]]
        lengths = inner[np.r_[breaks - 1, -1]] + 1 - starts
        run = np.searchsorted(starts, inner, side="right") - 1
        picks = (np.cumsum(lengths) - lengths)[run] + inner - starts[run]
        if len(starts) == 1 and len(outer) > 1:
            pitch = np.diff(outer).min()
            if pitch - lengths[0] <= gap:  # reading on to the next plane joins the two reads
                lengths = np.array([pitch])
        dense = picks[-1] == len(picks) - 1
        return cls(outer, starts, lengths, slice(0, len(picks)) if dense else picks)

    def requests(self, group: slice) -> tuple[Indices, Indices]:
        """First element and length of each read, in the order of the file."""
        starts = (self.outer[group, None] + self.starts).ravel()
        ends = starts + np.tile(self.lengths, len(starts) // len(self.starts))
        apart = starts[1:] != ends[:-1]
        firsts = starts[np.r_[True, apart]]
        return firsts, ends[np.r_[apart, True]] - firsts


def _plans(
    raster: Raster, offsets: Indices, channels: Indices, gap_bytes: int
) -> Iterator[tuple[slice, _Plan, bool]]:
    """For each stretch of the pixels, its plan, and whether channels are the outer index."""
    gap = gap_bytes // raster.itemsize
    stride = raster.strides[2]
    planes = channels * stride
    if stride == 1:
        yield slice(None), _Plan.covering(offsets, planes, gap), False
        return
    # With the spectral axis between the sky axes, each row of the map has planes of its own.
    new_row = np.diff(offsets // stride) > 0
    # The gaps that are read over count towards what one plane's reads may hold.
    steps = np.diff(offsets, prepend=offsets[0])
    held = np.cumsum(np.where(steps > gap + 1, 1, steps)) * raster.itemsize
    edges = np.flatnonzero(new_row | (np.diff(held // _BUFFER_BYTES) > 0)) + 1
    for start, stop in zip(np.r_[0, edges], np.r_[edges, len(offsets)], strict=True):
        yield slice(start, stop), _Plan.covering(planes, offsets[start:stop], gap), True


def _offsets(raster: Raster, x: Indices, y: Indices) -> Indices:
    return raster.first + x.astype(np.int64) * raster.strides[0] + y * np.int64(raster.strides[1])


def planned_reads(raster: Raster, x: Indices, y: Indices, channels: Indices, gap: int) -> int:
    """The bytes that `read_spectra` would read."""
    if not len(x):
        return 0
    plans = _plans(raster, np.unique(_offsets(raster, x, y)), np.sort(channels), gap)
    return raster.itemsize * sum(len(p.outer) * int(p.lengths.sum()) for _, p, _ in plans)


def read_spectra(
    raster: Raster,
    x: Indices,
    y: Indices,
    channels: Indices,
    gap: int,
    zero_is_blank: bool = False,
    out: Spectra | None = None,
) -> Spectra:
    """Values at these pixels (rows) and channels (columns, rising or falling), NaN where blank.

    Values fewer than ``gap`` bytes apart are fetched together.
    """
    if out is None:
        out = np.empty((len(x), len(channels)), np.float32)
    if not out.size:
        return out
    offsets = _offsets(raster, x, y)
    if (np.diff(offsets) <= 0).any():
        _, first, inverse = np.unique(offsets, return_index=True, return_inverse=True)
        distinct = read_spectra(raster, x[first], y[first], channels, gap, zero_is_blank)
        for start in range(0, len(out), 1024):
            out[start : start + 1024] = distinct[inverse[start : start + 1024]]
        return out
    target = out[:, ::-1] if channels[0] > channels[-1] else out
    integers = np.dtype(raster.dtype).kind != "f"
    with _opened(raster) as (read, announce):
        for pixels, plan, by_channel in _plans(raster, offsets, np.sort(channels), gap):
            view = target[pixels].T if by_channel else target[pixels]
            for group, stored in _fetch(raster, plan, read, announce):
                _convert(raster, stored, view[group], zero_is_blank and not integers)
    if zero_is_blank and integers:
        _blank_integer_zeros(out)
    return out


_Read = Callable[[memoryview, int], int]
_Announce = Callable[[int, int], None]


@contextmanager
def _opened(raster: Raster) -> Iterator[tuple[_Read, _Announce]]:
    """Functions to read at an offset, and to say what will be read next."""
    if raster.compressed_hdu is not None:
        data = memoryview(unpacked(raster))

        def copy(buffer: memoryview, offset: int) -> int:
            piece = data[offset : offset + len(buffer)]
            buffer[: len(piece)] = piece
            return len(piece)

        yield copy, lambda offset, size: None
        return
    try:
        with raster.path.open("rb", buffering=0) as file:
            number = file.fileno()

            def advise(offset: int, size: int, advice: str = "POSIX_FADV_WILLNEED") -> None:
                if hasattr(os, advice):
                    os.posix_fadvise(number, offset, size, getattr(os, advice))

            advise(0, 0, "POSIX_FADV_RANDOM")  # the kernel's read-ahead would fetch other tiles
            yield lambda buffer, offset: os.preadv(number, [buffer], offset), advise
    except OSError as error:
        raise unreadable(raster.path, error, "cube") from None


def _fetch(
    raster: Raster, plan: _Plan, read: _Read, announce: _Announce
) -> Iterator[tuple[slice, NDArray[np.generic]]]:
    """Stored values for a few outer indices at a time, while the next are on their way."""
    size, width = raster.itemsize, int(plan.lengths.sum())
    step = max(1, min(_BUFFER_BYTES // (width * size), _BUFFER_READS // len(plan.starts)))
    groups = [slice(i, i + step) for i in range(0, len(plan.outer), step)]
    buffer = np.empty((min(step, len(plan.outer)), width), raster.dtype)
    space = buffer.view(np.uint8).ravel().data

    def announced(group: slice) -> list[tuple[int, int]]:
        starts, lengths = plan.requests(group)
        lengths = np.minimum(lengths, raster.elements - starts) * size
        spans = list(zip((raster.offset + starts * size).tolist(), lengths.tolist(), strict=True))
        for span in spans:
            announce(*span)
        return spans

    upcoming = announced(groups[0])
    for index, group in enumerate(groups, 1):
        spans, filled = upcoming, 0
        upcoming = announced(groups[index]) if index < len(groups) else []
        for offset, length in spans:
            while length:
                count = read(space[filled : filled + length], offset)
                if not count:
                    raise truncated(raster.path, f"it ends at byte {offset}")
                filled, offset, length = filled + count, offset + count, length - count
        yield group, buffer[: len(plan.outer[group]), plan.picks]


def _convert(raster: Raster, stored: NDArray[np.generic], out: Spectra, zeros: bool) -> None:
    step = max(1, _CACHE_VALUES // len(stored))
    for start in range(0, stored.shape[1], step):
        piece = stored[:, start : start + step]
        with np.errstate(over="ignore", invalid="ignore"):
            if (raster.scale, raster.zero) == (1, 0):
                values = piece.astype(np.float32)
            else:
                values = (piece.astype(float) * raster.scale + raster.zero).astype(np.float32)
        blank = np.isinf(values)
        if zeros:
            blank |= values == 0
        if raster.blank is not None:
            blank |= piece == raster.blank
        if blank.any():
            values[blank] = np.nan
        out[:, start : start + step] = values


def _blank_integer_zeros(spectra: Spectra) -> None:
    """A rounded value is often zero by chance; a run of them, or a whole plane, is not."""
    if len(spectra) >= 2 * _BLANK_RUN:
        spectra[:, ~(np.fmax.reduce(spectra) > 0) & ~(np.fmin.reduce(spectra) < 0)] = np.nan
    count = spectra.shape[1] - _BLANK_RUN + 1
    for start in range(0, len(spectra) if count > 0 else 0, 1024):
        rows = spectra[start : start + 1024]
        zero = rows == 0
        begins = np.logical_and.reduce([zero[:, i : i + count] for i in range(_BLANK_RUN)])
        for i in range(_BLANK_RUN):
            rows[:, i : i + count][begins] = np.nan
