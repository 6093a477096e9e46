"""The numbers behind the picture of a fit: one spectrum's data, model, band and residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray

from ohsurvey._model.spectra import channel_width, predict, smoothing_share
from ohsurvey._results import Component, Mask, SightlineFit, SpectrumFit
from ohsurvey._sightline import Array, Spectrum

Settings = Mapping[str, Any]  # as a catalogue records them

BAND = (2.5, 97.5)  # percentiles
BAND_DRAWS = 200
SMOOTH_POINTS = 500  # fewer channels than this are subdivided to draw a curve


@dataclass(frozen=True)
class Curves:
    """A spectrum's model on a grid fine enough to draw. Each curve includes the baseline."""

    velocity: Array
    baseline: Array
    model: Array
    band: Array
    components: list[Array]


def central_values(component: Component) -> dict[str, float]:
    """The catalogue's medians, completed from the draws where it gives none."""
    from_draws = {name: float(np.median(draws)) for name, draws in component.draws.items()}
    known = {name: e.median for name, e in component.estimates.items() if np.isfinite(e.median)}
    return from_draws | known


def was_fitted(spectrum: Spectrum, fit: SightlineFit | None) -> bool:
    """Whether the spectrum took part in the fit."""
    return fit is not None and any(_same(s, spectrum) for s in fit.spectra)


def baseline(spectrum: Spectrum, fit: SightlineFit, velocity: Array) -> Array:
    """The polynomial under a whole spectrum, at any velocities."""
    terms = next(s.baseline for s in fit.spectra if _same(s, spectrum))
    if len(terms) == 0:
        return np.zeros_like(velocity)
    first, last = spectrum.velocity[[0, -1]]
    return legval((2 * velocity - first - last) / (last - first), terms)


def noise(spectrum: Spectrum, fit: SightlineFit) -> Array:
    """The rms in each channel if the input gave it, and otherwise the median that was found."""
    if spectrum.rms is not None:
        return spectrum.rms
    return np.full(len(spectrum.velocity), next(s.rms for s in fit.spectra if _same(s, spectrum)))


def masked_channels(spectrum: Spectrum, fit: SightlineFit | None) -> NDArray[np.bool_]:
    """The channels that the fit left out as spikes, masers or images."""
    masked = np.zeros(len(spectrum.velocity), dtype=bool)
    for mask in fit.masks if fit else ():
        if _same(mask, spectrum):
            masked |= (spectrum.velocity >= mask.v_min) & (spectrum.velocity <= mask.v_max)
    return masked


def _response(spectrum: Spectrum, fit: SightlineFit, settings: Settings) -> tuple[bool, float]:
    """Whether the fit averaged its model over this spectrum's channels, and how it smoothed it."""
    model = settings.get("model", {})
    length = next(s.correlation_length for s in fit.spectra if _same(s, spectrum))
    smoothing = smoothing_share(length) if model.get("smooth_lines") else 0.0
    return model.get("average_channels", True), smoothing


def residuals(spectrum: Spectrum, fit: SightlineFit, settings: Settings) -> Array:
    """Data less the model of the medians and the baseline; NaN in masked channels."""
    model = predict(
        spectrum, map(central_values, fit.components), *_response(spectrum, fit, settings)
    )
    left = spectrum.value - model - baseline(spectrum, fit, spectrum.velocity)
    return np.where(masked_channels(spectrum, fit), np.nan, left)


def model_curves(spectrum: Spectrum, fit: SightlineFit, shown: slice, settings: Settings) -> Curves:
    """The model over some of a spectrum's channels, of which there must be at least two."""
    velocity = spectrum.velocity[shown]
    tbg = None if spectrum.tbg is None else spectrum.tbg[shown]
    # A curve between the channels is what a channel of the same width would measure there.
    steps = int(np.clip(SMOOTH_POINTS // len(velocity), 1, 16))
    shifts = ((np.arange(steps) + 0.5) / steps - 0.5) * channel_width(velocity)
    grids = [replace(spectrum, velocity=velocity + shift, tbg=tbg) for shift in shifts]
    fine = np.concatenate([grid.velocity for grid in grids])
    order = np.argsort(fine)
    under = baseline(spectrum, fit, fine[order])

    def curve(clouds: list) -> Array:
        values = [predict(grid, clouds, *_response(spectrum, fit, settings)) for grid in grids]
        return np.concatenate(values, axis=-1)[..., order] + under

    clouds = [central_values(component) for component in fit.components]
    n = min([BAND_DRAWS, *(len(component.draws["velocity"]) for component in fit.components)])
    draws = [{name: values[:n] for name, values in c.draws.items()} for c in fit.components]
    band = np.percentile(np.atleast_2d(curve(draws)), BAND, axis=0)
    return Curves(fine[order], under, curve(clouds), band, [curve([c]) for c in clouds])


def _same(one: SpectrumFit | Mask, spectrum: Spectrum) -> bool:
    return (one.line, one.kind) == (spectrum.line, spectrum.kind)
