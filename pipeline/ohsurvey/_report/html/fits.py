"""One sightline as its page shows it: its numbers as text, and its curves."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

from ohsurvey._catalogue.records import Record
from ohsurvey._inference.summaries.channels import Channels, Settings
from ohsurvey._model.models import MODELS
from ohsurvey._model.spectra import channel_width
from ohsurvey._report.curves import drawable, unmeasured, visible
from ohsurvey._report.html.bundle import Bundle
from ohsurvey._report.tables.text import format_estimate, own_flags
from ohsurvey._results import Component, Estimate, Feature, SegmentFit

_HIDDEN = ("log_n1", "inv_tex")  # the sampler's parameters, of which N(OH) and Tex are shown
_COLUMN_UNIT = 1e14  # of N(OH)/Tex, in cm⁻² K⁻¹
_FLIPS = {"1612_blue": "1612 inverted at lower v", "1720_blue": "1720 inverted at lower v"}


def numbers_of(record: Record) -> dict[str, Any]:
    """A fit's features, components, segments, masers and masks. What is empty is left out."""
    if (fit := record.fit) is None:
        return {}
    mask_columns = ("line", "kind", "reason", "v_min", "v_max")
    numbers = {
        "model": MODELS[fit.model].title,
        "features": [_feature(number, feature) for number, feature in enumerate(fit.features)],
        "components": [_component(component) for component in fit.components],
        "segments": [_segment(segment) for segment in fit.segments],
        "masks": [{name: getattr(mask, name) for name in mask_columns} for mask in fit.masks],
        "masers": [
            {"line": m.line, "v_min": m.v_min, "v_max": m.v_max} | maser_texts(vars(m))
            for m in fit.masers
        ],
    }
    return {name: value for name, value in numbers.items() if value}


def maser_texts(maser: Mapping[str, Any]) -> dict[str, str]:
    """A maser's measurements, with their errors and units."""
    unit = "× continuum" if maser["unit"] == "continuum" else maser["unit"]
    units = {"velocity": "", "peak": f" {unit}", "integrated": f" {unit} km/s"}
    return {name: with_error(maser[name], maser[f"{name}_err"]) + units[name] for name in units}


def with_error(value: float, error: float) -> str:
    """A value, to two figures of its error."""
    return format_estimate(Estimate(value, value - error, value + error))


def _texts(estimates: Mapping[str, Estimate]) -> dict[str, str]:
    texts = {}
    for name, e in estimates.items():
        if name.startswith("n_oh_per_tex"):
            e = Estimate(e.median / _COLUMN_UNIT, e.lo / _COLUMN_UNIT, e.hi / _COLUMN_UNIT)
        if not name.startswith(_HIDDEN):
            texts[name] = format_estimate(e)
    return texts


def _feature(number: int, feature: Feature) -> dict[str, Any]:
    values = {"snr": f"{feature.snr:.1f}"} | _texts(feature.estimates)
    values |= {f"limit_{name[-4:]}": f"{limit:.2g}" for name, limit in feature.limits.items()}
    if feature.flip:
        values["flip"] = f"{_FLIPS[feature.flip]}, P = {feature.p_flip:.2f}"
    place = {"number": number, "v_min": feature.v_min, "v_max": feature.v_max}
    return place | {"components": feature.components, "flags": int(feature.flags), "values": values}


def _component(component: Component) -> dict[str, Any]:
    known = component.estimates
    values = {"snr": f"{component.snr:.1f}"} | _texts(known)
    values |= {name: "not measured" for name in component.draws if name not in known}
    return {
        "velocity": round(known["velocity"].median, 4),
        "fwhm": round(known["fwhm"].median, 4),
        "flags": int(component.flags),
        "values": {name: text for name, text in values.items() if not name.startswith(_HIDDEN)},
    }


def _segment(segment: SegmentFit) -> dict[str, Any]:
    best = next((rung.ln_evidence for rung in segment.rungs if rung.accepted), 0.0)
    rungs = [
        (
            rung.n_components,
            _rounded(rung.ln_evidence - best, 1),
            _rounded(rung.ln_evidence_err, 1),
            _rounded(rung.probability, 2),
            rung.accepted,
        )
        for rung in segment.rungs
    ]
    chi2 = _rounded(segment.chi2 / max(segment.n_channels, 1), 2)
    place = {"v_min": round(segment.v_min, 4), "v_max": round(segment.v_max, 4)}
    return place | {"chi2": chi2, "flags": int(own_flags(segment)), "rungs": rungs}


def _rounded(value: float, places: int) -> float | None:
    return round(value, places) if isfinite(value) else None


def spectra_of(record: Record, settings: Settings, bundle: Bundle) -> list[dict[str, Any]]:
    """The curves of each spectrum that has something to show. Their arrays go into the bundle."""
    return [_spectrum(channels, bundle) for channels in drawable(record, settings)]


def _spectrum(channels: Channels, bundle: Bundle) -> dict[str, Any]:
    adopted = channels.adopted
    entry: dict[str, Any] = {
        "line": channels.spectrum.line,
        "kind": channels.spectrum.kind,
        "width": adopted.channel_width if adopted else channel_width(channels.velocity),
        "velocity": bundle.add(channels.velocity),
        "data": bundle.add(channels.data),
    }
    if adopted is None:
        return entry
    # The page fills in what is left out here, which for an empty sightline is most of it.
    rms = channels.rms
    entry["rms"] = bundle.add(rms[:1] if (rms == rms[0]).all() else rms)
    entry["baseline"] = bundle.add(channels.baseline)
    if channels.clouds:
        entry["model"] = bundle.add(channels.model)
    for name, marked in (("masked", channels.masked), ("unmeasured", unmeasured(channels))):
        if marked.any():
            entry[name] = bundle.add(marked)
    if len(channels.clouds) > 1:
        entry["components"] = []
        for curve in channels.components:
            seen = np.flatnonzero(visible(curve)).tolist() or [0]
            own = slice(max(seen[0] - 1, 0), seen[-1] + 2)
            values = bundle.add(curve[own] + channels.baseline[own])
            entry["components"].append({"start": own.start, "values": values})
    return entry
