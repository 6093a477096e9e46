"""What the maps of a catalogue show: a value for each of some sightlines."""

from collections.abc import Iterator

import numpy as np

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import INTEGRALS
from ohsurvey._model.models import MODELS
from ohsurvey._report.maps.images import Layer
from ohsurvey._report.overview import Overview
from ohsurvey._report.tables.derived import derived_columns
from ohsurvey._report.tables.integrals import integral_rows
from ohsurvey._sightline import MAIN_LINES, Array

Values = dict[Layer, Array]


def fitted_layers(catalogue: Catalogue, overview: Overview) -> tuple[Values, Array]:
    """The maps of the components, and which sightline a pixel should prefer: the strongest."""
    snr = np.nan_to_num(overview.strongest(overview.components["snr"]))
    return dict(_fitted(catalogue, overview)), np.where(overview.fitted, snr, -1)


def _fitted(catalogue: Catalogue, overview: Overview) -> Iterator[tuple[Layer, Array]]:
    """NaN is not measured, and a non-detection sums to zero."""
    sightlines, components = overview.sightlines, overview.components
    derived = derived_columns(catalogue, overview.rows)

    def where_fitted(values: Array) -> Array:
        return np.where(overview.fitted, values, np.nan)

    status = np.select([overview.failed, overview.detected, overview.fitted], [-1, 1, 0], -2)
    yield Layer("status", "1 detected, 0 nothing found, -1 failed, -2 no data to fit"), status
    yield Layer("n_components", "Number of components"), where_fitted(sightlines["n_components"])
    yield Layer("flags", "Sum of the bits of the flags"), where_fitted(sightlines["flags"])
    for name, meaning in (("velocity", "Radio velocity"), ("fwhm", "FWHM")):
        layer = Layer(name, f"{meaning} of the component of highest S/N", "km/s")
        yield layer, where_fitted(overview.strongest(components[name]))
    for kind, unit in (("tau", ""), ("tb", "K")):
        models = [name.encode() for name, model in MODELS.items() if model.peak == kind]
        for line in overview.observed(kind):
            name, rms = f"{kind}_{line}", sightlines[f"rms_{kind}_{line}"]
            yield Layer(f"rms_{name}", f"Noise in one channel at {line} MHz", unit), rms
            seen = np.isfinite(rms) & np.isin(sightlines["model"], models) & overview.fitted
            if not seen.any():
                continue
            largest = overview.strongest(components[name], np.nan_to_num(np.abs(components[name])))
            peak = np.where(seen, np.where(overview.detected, largest, 0.0), np.nan)
            yield Layer(f"peak_{name}", f"Peak {name} of the largest component", unit), peak
            sums = {f"int_{name}": f"{unit} km/s"}
            if kind == "tau" and line in MAIN_LINES:
                sums[f"n_oh_per_tex_{line}"] = "cm-2 K-1"
            for column, its_unit in sums.items():
                layer = Layer(
                    column, f"{column}, summed over components; 0 if undetected", its_unit
                )
                yield layer, np.where(seen, overview.total(derived[column]), np.nan)
    if np.isin(sightlines["model"], [n.encode() for n, m in MODELS.items() if m.excitation]).any():
        total = where_fitted(overview.total(10 ** components["log_n_oh"]))
        yield Layer("n_oh", "Column density of OH, summed over components", "cm-2"), total


def integral_layers(
    catalogue: Catalogue, overview: Overview, low: float, high: float
) -> tuple[Values, Array]:
    """The data's integrals over a range, and which sightline a pixel should prefer.

    That is the one of least noise, since choosing the strongest would bias the map.
    """
    rows, values = integral_rows(catalogue, low, high, overview.rows), Values()
    noise = np.full(len(overview.sightlines), np.inf)
    for column in INTEGRALS:
        name, error = column.name, rows[f"{column.name}_err"]
        if np.isfinite(error).any():
            values[
                Layer(name, f"The data, integrated from {low:g} to {high:g} km/s", column.unit)
            ] = rows[name]
            values[Layer(f"{name}_err", f"Standard error of {name}", column.unit)] = error
            noise = np.fmin(noise, error)
    return values, 1 / (noise + 1e-30)
