"""What the values of a spectrum show by themselves: padding, marks for blanks, and its level."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._readers.tables.judge import Judge
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import Array

_BLANK_MARKS = (-99, -999, -1000, -9999, -99999)
SHORTEST = 8  # channels
_FEWEST_LEFT = 0.2  # of the channels
_LOPSIDED = 0.8
_MOST_REPEATS = 0.2  # coarsely rounded noise repeats itself by chance
_FEWEST_TURNS = 0.2  # white noise turns at two channels in three, smoothed noise at one


def is_padding(values: Array) -> NDArray[np.bool_]:
    """The channels in long runs of one value, if the others hold noise and so cannot make any."""
    edges = np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
    lengths = np.diff(edges)
    flat = np.repeat(lengths >= SHORTEST, lengths)
    if not flat.any():
        return flat
    rest = values[~flat & np.isfinite(values)]
    steps = np.diff(rest)
    if len(steps) <= SHORTEST:
        return np.zeros_like(flat)
    # A few channels may be narrow lines with no noise, unless they lie on both sides of the run.
    straddles = abs(np.mean(np.sign(rest - values[flat][0]))) < _LOPSIDED
    noisy = (
        (straddles or len(rest) > _FEWEST_LEFT * len(values))
        and np.mean(steps == 0) < _MOST_REPEATS
        and np.mean(steps[1:] * steps[:-1] < 0) > _FEWEST_TURNS
    )
    return flat & noisy


def unmeasured(value: Array, rms: Array | None) -> NDArray[np.bool_]:
    """The channels whose noise is zero, and whose value is the 0 or 1 of an empty spectrum."""
    if rms is None or not ((rms > 0).any() or np.nanmax(value) == np.nanmin(value)):
        return np.zeros(len(value), bool)
    return (rms == 0) & ((value == 0) | (value == 1))


def padded_rows(axis: Array, value: Array) -> NDArray[np.bool_]:
    """Rows at either end in which the axis too was filled with zeros."""
    empty = (axis == 0) & ((value == 0) | np.isnan(value))
    padded = np.zeros(len(axis), bool)
    for order in (slice(None), slice(None, None, -1)):
        run = np.logical_and.accumulate(empty[order])
        rest = axis[order][~run][:2]
        # The zero nearest to the data is a true channel if it continues their axis.
        if len(rest) == 2 and run.any() and np.isclose(2 * rest[0], rest[1], rtol=1e-3):
            run[run.sum() - 1] = False
        elif len(rest) < 2 or (run.sum() == 1 and abs(rest[0]) < 2 * abs(rest[1] - rest[0])):
            run[:] = False
        padded[order] |= run
    return padded


def check_blanks(name: str, value: Array, temperature: bool, judge: Judge) -> None:
    """Question a number that usually stands for a blank, though a temperature may reach it."""
    marked = np.isin(value, _BLANK_MARKS)
    if not marked.any():
        return
    mark = value[marked].min()
    doubt = (
        f"{name} holds {mark:g}. If that marks a blank, empty those cells or set "
        f"`table.missing = [{mark:g}]`."
    )
    if not temperature:
        raise judge.refusal(doubt)
    if not (value[~marked] < mark / 2).any():
        judge.warn(doubt)


def check_level(name: str, value: Array, settings: TableSettings, judge: Judge) -> None:
    """Most channels hold no line, so their level shows what a column really is."""
    finite = value[np.isfinite(value)]
    if not len(finite):
        return
    level, line = float(np.median(finite)), name[-4:]
    ends = np.median(np.r_[finite[: len(finite) // 10 + 1], finite[-len(finite) // 10 :]])
    if name.startswith("transmission"):
        wrong = abs(level - 1) > 0.5 and abs(ends - 1) > 0.5
        advice = f"not 1. If it is τ or 1 − exp(−τ), call it tau_{line} or absorption_{line}"
        if settings.continuum is not None:
            advice = "not 1. Check `table.continuum` and `table.continuum_subtracted`"
    else:
        wrong = abs(level - 1) < 0.3 and abs(ends - 1) < 0.3
        advice = f"not 0. If it is exp(−τ), call it transmission_{line}"
    if wrong:
        raise judge.refusal(
            f"{name} sits near {level:.2g}, {advice}. If it is right as it is, set "
            "`table.check_levels = false`."
        )
