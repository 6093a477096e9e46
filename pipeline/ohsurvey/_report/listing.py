"""What the report's table lists, and which of its fits are drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._flags import Flag, flag_names
from ohsurvey._report.summary import DOUBTFUL, Summary
from ohsurvey._sightline import Array

MOST_ROWS = 200_000  # a browser slows beyond this


def choose_drawn(summary: Summary, limit: int) -> NDArray[np.intp]:
    """Rows of `sightlines` to draw: up to half for the doubtful and failed, then the strongest."""
    snr = np.nan_to_num(summary.strongest(summary.components["snr"]))
    flags = summary.sightlines["flags"]
    weight = np.bitwise_count(flags & int(DOUBTFUL)) + 2 * ((flags & int(Flag.POOR_FIT)) > 0)
    worst = np.lexsort((-snr, -weight))[: summary.doubtful.sum()]
    failed = np.flatnonzero(summary.failed)
    few = max(1, limit // 10)  # failures tend to be alike
    troubled = np.concatenate([failed[:few], worst, failed[few:]])
    strongest = np.argsort(-snr, kind="stable")[: summary.detected.sum()]
    queue = np.concatenate(
        [troubled[: limit // 2], strongest, troubled, np.flatnonzero(summary.fitted)]
    )
    return queue[np.sort(np.unique(queue, return_index=True)[1])[:limit]]


def listing(summary: Summary, drawn: Mapping[int, Any]) -> dict[str, Any]:
    """The table's columns, and the components that a row opens, as JSON values."""
    components, segments = summary.components, summary.segments
    snr = summary.strongest(components["snr"])
    is_drawn = np.isin(summary.sightlines["sightline"], list(drawn))
    interest = (np.nan_to_num(snr), summary.doubtful | summary.failed, is_drawn)
    rows = np.sort(np.lexsort(interest)[-MOST_ROWS:])
    sightlines = summary.sightlines[rows]
    chi2 = segments["chi2"] / np.maximum(segments["n_channels"], 1)
    numbers = {
        "glon": (summary.sightlines["glon"], 4),
        "glat": (summary.sightlines["glat"], 4),
        "velocity": (summary.strongest(components["velocity"]), 2),
        "peak": (summary.strongest(components[summary.peak_column]), 4),
        "snr": (snr, 1),
        "chi2": (summary.worst_segment(chi2, np.fmax), 2),
        "probability": (summary.worst_segment(segments["probability"], np.fmin), 2),
    }
    listed = components[np.isin(components["sightline"], sightlines["sightline"])]
    places = {"velocity": 2, "fwhm": 2, summary.peak_column: 4, "snr": 1}
    return {
        "sightlines": {
            "key": sightlines["sightline"].tolist(),
            "count": sightlines["n_components"].tolist(),
            "flags": sightlines["flags"].tolist(),
            **{
                name: [text.decode() for text in sightlines[name].tolist()]
                for name in ("name", "status", "reason")
            },
            **{name: _rounded(values[rows], n) for name, (values, n) in numbers.items()},
        },
        "components": {name: _rounded(listed[name], n) for name, n in places.items()}
        | {"flags": listed["flags"].tolist()},
        "drawn": dict(drawn),
        "peakName": summary.peak_column,
        "flagNames": {int(flag): flag_names(flag) for flag in Flag},
        "doubtful": int(DOUBTFUL),
    }


def _rounded(values: Array, places: int) -> list[float | None]:
    return np.where(np.isfinite(values), values.round(places).astype(object), None).tolist()  # type: ignore[call-overload]
