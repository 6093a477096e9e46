"""What the report's table lists, and which of its fits are drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._flags import Flag, flag_names
from ohsurvey._report.overview import DOUBTFUL, Overview
from ohsurvey._sightline import Array

MOST_ROWS = 200_000  # a browser slows beyond this


def choose_drawn(overview: Overview, limit: int) -> NDArray[np.intp]:
    """Rows of `sightlines` to draw: up to half for the doubtful and failed, then the strongest."""
    snr = np.nan_to_num(overview.strongest(overview.components["snr"]))
    flags = overview.sightlines["flags"]
    weight = np.bitwise_count(flags & int(DOUBTFUL)) + 2 * ((flags & int(Flag.POOR_FIT)) > 0)
    worst = np.lexsort((-snr, -weight))[: overview.doubtful.sum()]
    failed = np.flatnonzero(overview.failed)
    few = max(1, limit // 10)  # failures tend to be alike
    troubled = np.concatenate([failed[:few], worst, failed[few:]])
    strongest = np.argsort(-snr, kind="stable")[: overview.detected.sum()]
    queue = np.concatenate(
        [troubled[: limit // 2], strongest, troubled, np.flatnonzero(overview.fitted)]
    )
    return queue[np.sort(np.unique(queue, return_index=True)[1])[:limit]]


def listing(overview: Overview, drawn: Mapping[int, Any]) -> dict[str, Any]:
    """The table's columns, and the components that a row opens, as JSON values."""
    components, segments = overview.components, overview.segments
    snr = overview.strongest(components["snr"])
    is_drawn = np.isin(overview.sightlines["sightline"], list(drawn))
    interest = (np.nan_to_num(snr), overview.doubtful | overview.failed, is_drawn)
    rows = np.sort(np.lexsort(interest)[-MOST_ROWS:])
    sightlines = overview.sightlines[rows]
    chi2 = segments["chi2"] / np.maximum(segments["n_channels"], 1)
    numbers = {
        "glon": (overview.sightlines["glon"], 4),
        "glat": (overview.sightlines["glat"], 4),
        "velocity": (overview.strongest(components["velocity"]), 2),
        "peak": (overview.strongest(components[overview.peak_column]), 4),
        "snr": (snr, 1),
        "chi2": (overview.worst_segment(chi2, np.fmax), 2),
        "probability": (overview.worst_segment(segments["probability"], np.fmin), 2),
    }
    listed = components[np.isin(components["sightline"], sightlines["sightline"])]
    places = {"velocity": 2, "fwhm": 2, overview.peak_column: 4, "snr": 1}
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
        "peakName": overview.peak_column,
        "flagNames": {int(flag): flag_names(flag) for flag in Flag},
        "doubtful": int(DOUBTFUL),
    }


def _rounded(values: Array, places: int) -> list[float | None]:
    return np.where(np.isfinite(values), values.round(places).astype(object), None).tolist()  # type: ignore[call-overload]
