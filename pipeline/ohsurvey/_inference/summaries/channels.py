"""A fit, channel by channel: the data, noise, mask, baseline and model of each spectrum.

`Result.channels`, the plots, the report and the integrals all take their curves from here.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray

from ohsurvey._model.spectra import Cloud, predict, smoothing_share
from ohsurvey._results import Component, Mask, SightlineFit, SpectrumFit
from ohsurvey._sightline import Array, Sightline, Spectrum

Settings = Mapping[str, Any]  # as a catalogue records them


@dataclass(frozen=True)
class Channels:
    """One spectrum and its fit, in the unit of its kind. Each array is computed on first use.

    If the spectrum took no part in a fit, ``adopted`` is None, every channel is masked, and the
    baseline and model are NaN.
    """

    spectrum: Spectrum
    fit: SightlineFit | None
    adopted: SpectrumFit | None
    settings: Settings

    @property
    def velocity(self) -> Array:
        """The centre of each channel, km/s."""
        return self.spectrum.velocity

    @property
    def data(self) -> Array:
        """What was measured, masked or not."""
        return self.spectrum.value

    @property
    def step(self) -> float:
        """The width of a channel, km/s; NaN if the spectrum was not fitted."""
        return self.adopted.channel_width if self.adopted else np.nan

    @cached_property
    def masks(self) -> list[Mask]:
        """The ranges that the fit left out of this spectrum."""
        own = (self.spectrum.line, self.spectrum.kind)
        return [m for m in self.fit.masks if (m.line, m.kind) == own] if self.fit else []

    @cached_property
    def blank(self) -> NDArray[np.bool_]:
        """The channels that lack a value, or the rms or background that should go with it."""
        given = (self.spectrum.value, self.spectrum.rms, self.spectrum.tbg)
        return ~np.logical_and.reduce([np.isfinite(x) for x in given if x is not None])

    @cached_property
    def masked(self) -> NDArray[np.bool_]:
        """The channels that the fit did not use: those that are blank, and those in `masks`."""
        masked = self.blank | (self.adopted is None)
        for mask in self.masks:
            masked |= (self.velocity >= mask.v_min) & (self.velocity <= mask.v_max)
        return masked

    @cached_property
    def rms(self) -> Array:
        """The noise in each channel, as the fit used it."""
        rms = _expected_rms(self.spectrum, self.adopted.rms if self.adopted else np.nan)
        factor = self.adopted.noise_factor if self.adopted else None
        if factor is None:
            return rms
        return rms * (factor if len(factor) else self._unrecorded_factor())

    def _unrecorded_factor(self) -> Array | float:
        """Format 1 kept only the median noise, so its run along the band is measured again."""
        # Imported here, since it loads numba, which nothing else that reads a catalogue needs.
        from ohsurvey._inference.preparation.noise.level import estimate_noise
        from ohsurvey._settings.fit import Noise

        if self.spectrum.rms is not None:
            return 1.0
        options = Noise(varying=self.settings.get("noise", {}).get("varying", True))
        residual, usable = np.nan_to_num(self.residual), ~self.masked
        (noise,) = estimate_noise([residual], [usable], [None], options, has_lines=False)
        typical = np.median(noise.rms[usable])
        return noise.rms / typical if typical > 0 else 1.0

    @cached_property
    def baseline(self) -> Array:
        """The baseline in each channel."""
        return self.baseline_at(self.velocity)

    @cached_property
    def clouds(self) -> list[dict[str, float]]:
        """The central values of each of the sightline's components."""
        return [central_values(c) for c in self.fit.components] if self.fit else []

    @cached_property
    def model(self) -> Array:
        """The baseline and all the components together, at their central values."""
        return self.baseline + self.signal(self.clouds)

    @cached_property
    def components(self) -> Array:
        """Each component alone, without the baseline: (component, channel)."""
        curves = [self.signal([cloud]) for cloud in self.clouds]
        return np.reshape(curves, (len(curves), len(self.velocity)))

    @cached_property
    def residual(self) -> Array:
        """The data less the model, and NaN in masked channels."""
        return np.where(self.masked, np.nan, self.data - self.model)

    def baseline_at(self, velocity: Array) -> Array:
        """The baseline at any velocities."""
        if self.adopted is None:
            return np.full(len(velocity), np.nan)
        terms, wave = self.adopted.baseline, self.adopted.ripple_at(velocity)
        if len(terms) < 2:
            return wave + terms.sum()
        first, last = self.velocity[[0, -1]]
        return wave + legval((2 * velocity - first - last) / (last - first), terms)

    def signal(self, clouds: Iterable[Cloud], grid: Spectrum | None = None) -> Array:
        """What these clouds give in this spectrum as the fit modelled it, without the baseline.

        Clouds given as draws add a leading axis. ``grid`` is the spectrum on other channels of the
        same width.
        """
        grid = grid or self.spectrum
        if self.adopted is None:
            return np.full(len(grid.velocity), np.nan)
        model = self.settings.get("model", {})
        length = self.adopted.correlation_length
        smoothing = smoothing_share(length) if model.get("smooth_lines") else 0.0
        average = model.get("average_channels", True)
        return predict(grid, clouds, average, smoothing, self.adopted.velocity_offset)


def channels(sightline: Sightline, fit: SightlineFit | None, settings: Settings) -> list[Channels]:
    """The channels of each of a sightline's spectra, in its order."""
    adopted = {(s.line, s.kind): s for s in fit.spectra} if fit else {}
    return [Channels(s, fit, adopted.get((s.line, s.kind)), settings) for s in sightline.spectra]


def central_values(component: Component) -> dict[str, float]:
    """The catalogue's medians, completed from the draws where it gives none."""
    known = {name: e.median for name, e in component.estimates.items() if np.isfinite(e.median)}
    lacking = (name for name in component.draws if name not in known)
    return {name: float(np.median(component.draws[name])) for name in lacking} | known


def _expected_rms(spectrum: Spectrum, typical: float) -> Array:
    """The noise in each channel, as far as the spectrum and the median noise tell it."""
    if spectrum.rms is not None:
        return spectrum.rms
    if spectrum.noise_ratio is not None:
        return typical * spectrum.noise_ratio
    return np.full(len(spectrum.velocity), typical)


def noise_factor(spectrum: Spectrum, used: Array, typical: float) -> Array | None:
    """`SpectrumFit.noise_factor`, from the noise ``used`` in each channel and its median."""
    expected = _expected_rms(spectrum, typical)
    if (used == expected).all():
        return None
    with np.errstate(all="ignore"):  # blank channels have no noise
        factor = (used / expected).astype(np.float32)
    known = np.isfinite(factor)
    if not known.any():
        return None
    first = float(factor[known.argmax()])
    if np.ptp(factor[known]) > 1e-6 * first:  # more than the rounding of single precision
        return np.where(known, factor, np.float32(1)).astype(float)
    return None if abs(first - 1) < 1e-6 else np.array([first])
