"""What people publish, computed draw by draw so that the intervals keep every correlation."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT, Column, with_interval
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import COLUMNS_PER_TEX, INTEGRALS
from ohsurvey._flags import Flag
from ohsurvey._model.lines import GAUSSIAN_AREA, column_per_tex, sum_rule_residual
from ohsurvey._sightline import LINES, MAIN_LINES, Array

SATELLITES = (1612, 1720)
SURE = 0.975  # the share of draws that settles a line's sign
COMPONENTS_AT_ONCE = 1000

_NEEDED = ("fwhm", *(f"{kind}_{line}" for kind in ("tau", "tb") for line in LINES))
_ESTIMATES = (
    *INTEGRALS,
    *COLUMNS_PER_TEX,
    Column(
        "ratio_1667_1665",
        "<f8",
        "Ratio of the peaks, tau or else tb",
        "spect.line.intensity;arith.ratio",
    ),
    Column(
        "sum_rule_residual",
        "<f8",
        "tau_1612 + tau_1720 - tau_1665/5 - tau_1667/9",
        "stat.fit.residual",
    ),
)
_CHANCES = tuple(
    Column(f"p_inverted_{n}", "<f8", f"Probability that tau_{n} is negative", "stat.probability")
    for n in SATELLITES
)
_PATTERN = Column(
    "satellite_pattern",
    TEXT,
    "1612_inverted, 1720_inverted, both, neither or uncertain",
    "meta.code.class",
)
DERIVED = (*with_interval(*_ESTIMATES), *_CHANCES, _PATTERN)


def derive(draws: Mapping[str, Array]) -> dict[str, Array]:
    """Draws of each derived quantity that these draws of catalogue columns allow."""
    result = {}
    for kind in ("tb", "tau"):
        peaks = {line: draws[f"{kind}_{line}"] for line in LINES if f"{kind}_{line}" in draws}
        for line, peak in peaks.items():
            result[f"int_{kind}_{line}"] = GAUSSIAN_AREA * peak * draws["fwhm"]
            if kind == "tau" and line in MAIN_LINES:
                result[f"n_oh_per_tex_{line}"] = column_per_tex(line) * result[f"int_tau_{line}"]
        if peaks.keys() >= set(MAIN_LINES):
            result["ratio_1667_1665"] = peaks[1667] / np.where(peaks[1665], peaks[1665], np.nan)
        if kind == "tau" and len(peaks) == len(LINES):
            result["sum_rule_residual"] = sum_rule_residual(np.stack(list(peaks.values()), -1))
    return result


def derived_columns(
    catalogue: Catalogue, sightlines: slice | None = None
) -> dict[str, NDArray[Any]]:
    """The values of the DERIVED columns, for the components of all or some `sightlines`."""
    medians = catalogue.array("components", [*_NEEDED, "flags"], sightlines)
    columns = {c.name: np.full(len(medians), np.nan) for c in DERIVED if c is not _PATTERN}
    stream = enumerate(catalogue.draws(sightlines))
    while batch := list(islice(stream, COMPONENTS_AT_ONCE)):
        alike: dict[tuple[tuple[str, ...], int], dict[int, Any]] = defaultdict(dict)
        for row, draws in batch:
            # What only the prior constrains has no median, and nothing is derived from it.
            names = tuple(n for n in _NEEDED if n in draws and np.isfinite(medians[n][row]))
            if "fwhm" in names:
                alike[names, len(draws["fwhm"])][row] = [draws[name] for name in names]
        for (names, _), group in alike.items():
            stacked = np.array(list(group.values()), dtype=float).swapaxes(0, 1)
            _summarise(dict(zip(names, stacked, strict=True)), list(group), columns)
    _follow_chosen_decomposition(medians, columns)
    return columns | {_PATTERN.name: satellite_pattern(*(columns[c.name] for c in _CHANCES))}


def _summarise(draws: dict[str, Array], rows: list[int], columns: dict[str, Array]) -> None:
    for name, values in derive(draws).items():
        levels = np.percentile(values, [50, 16, 84], axis=-1)
        for suffix, level in zip(("", "_lo", "_hi"), levels, strict=True):
            columns[name + suffix][rows] = level
    for line in SATELLITES:
        if f"tau_{line}" in draws:
            columns[f"p_inverted_{line}"][rows] = (draws[f"tau_{line}"] < 0).mean(axis=-1)


def _follow_chosen_decomposition(medians: NDArray[Any], columns: dict[str, Array]) -> None:
    """Where the draws mix several decompositions, describe the one that the catalogue does."""
    rows = np.flatnonzero(medians["flags"] & int(Flag.AMBIGUOUS))
    for row in rows:
        known = {n: medians[n][row : row + 1] for n in _NEEDED if np.isfinite(medians[n][row])}
        for name, (value,) in derive(known).items():
            columns[name][row] = value
            columns[f"{name}_lo"][row] = min(value, columns[f"{name}_lo"][row])
            columns[f"{name}_hi"][row] = max(value, columns[f"{name}_hi"][row])


def satellite_pattern(p_1612: Array, p_1720: Array) -> NDArray[np.bytes_]:
    """Which satellite lines are surely inverted, given the probability that each is."""
    cases = {
        b"": np.isnan(p_1612) & np.isnan(p_1720),
        b"both": (p_1612 >= SURE) & (p_1720 >= SURE),
        b"1612_inverted": p_1612 >= SURE,
        b"1720_inverted": p_1720 >= SURE,
        b"neither": (p_1612 <= 1 - SURE) & (p_1720 <= 1 - SURE),
    }
    return np.select(list(cases.values()), list(cases), b"uncertain")
