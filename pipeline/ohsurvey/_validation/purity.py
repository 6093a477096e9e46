"""Estimate a survey's false components by turning its own noise upside down."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.random import Generator

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._model.spectra import predict, smoothing_share
from ohsurvey._results import Component, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum
from ohsurvey._validation.grades import centres, match, medians
from ohsurvey._validation.injection import fitted_spectra, line_smoothing, without

SECURE_CHI2 = 60.0  # noise alone does not lower χ² by this much
MARGINAL_SNR = 4.5  # over all channels and lines
FALSE_KINDS = ("flipped", "two_faced", "faint_inverted")


def count_false(
    rng: Generator, sightline: Sightline, fit: SightlineFit, settings: FitSettings
) -> dict[str, int]:
    """A count for each of `FALSE_KINDS`. On average their sum is the false components' number."""
    counts = (
        flipped_components(sightline, fit, settings),
        two_faced_components(simulate_noise(rng, sightline, fit), settings),
        sum(map(is_doubtful, fit.components)),
    )
    return dict(zip(FALSE_KINDS, counts, strict=True))


def is_inverted(component: Component) -> bool:
    """Whether the main lines (or, with none observed, the others) have the unusual sign."""
    peaks = {
        name: estimate.median
        for name, estimate in component.estimates.items()
        if name.startswith(("tau_", "tb_")) and np.isfinite(estimate.median)
    }
    main = [value for name, value in peaks.items() if name.endswith(("1665", "1667"))]
    return sum(main or peaks.values()) < 0


def is_doubtful(component: Component) -> bool:
    """Whether a component is inverted and faint enough to be noise."""
    return is_inverted(component) and component.delta_chi2 < SECURE_CHI2


def flipped_components(sightline: Sightline, fit: SightlineFit, settings: FitSettings) -> int:
    """New components of the usual sign when the noise is negated.

    The spectra are mirrored about the fitted lines, which stay, so that a line split in two by
    noise is counted too. The priors favour one sign, and only that sign is counted. Masers are
    masked, or they would come back as deep absorption. Faint inverted components are negated with
    the noise, since they may be part of it. Other marginal ones are taken out: kept, they would be
    matched with new components and hide them, and negated, they would raise bumps beside them.
    """
    lines = [component for component in fit.components if not is_doubtful(component)]
    kept = [medians(component) for component in lines if component.snr > MARGINAL_SNR]
    clean, average = without(sightline, fit, []), settings.model.average_channels
    spectra = []
    for spectrum, adopted in fitted_spectra(clean, fit):
        smoothing = line_smoothing(adopted, settings)
        noise = spectrum.value - predict(spectrum, map(medians, lines), average, smoothing)
        spectra.append(replace(spectrum, value=predict(spectrum, kept, average, smoothing) - noise))
    found = fit_sightline(replace(clean, spectra=tuple(spectra)), settings).components
    known = match(centres(found), kept, max(s.channel_width for s in fit.spectra)).values()
    return sum(not is_inverted(c) for i, c in enumerate(found) if i not in known)


def two_faced_components(noise: Sightline, settings: FitSettings) -> int:
    """How many components `flipped_components` misses in spectra known to be pure noise.

    Some noise gives a component whichever way up it is: a bump in a satellite line, which may have
    either sign, or a broad swell that the baseline splits into a rise and a fall. Taking out the
    first component removes the second. In real spectra these cannot be told from faint clouds.
    """
    fit = fit_sightline(noise, settings)
    if not fit.components:
        return 0
    whole = flipped_components(noise, replace(fit, segments=()), settings)
    return max(whole - flipped_components(noise, fit, settings), 0)


def simulate_noise(rng: Generator, sightline: Sightline, fit: SightlineFit) -> Sightline:
    """A sightline with this one's channels, masks, baselines and kind of noise, and no line."""
    pairs = fitted_spectra(without(sightline, fit, []), fit)
    return replace(sightline, spectra=tuple(_noise_like(rng, *pair) for pair in pairs))


def _noise_like(rng: Generator, spectrum: Spectrum, adopted: SpectrumFit) -> Spectrum:
    velocity, share = spectrum.velocity, smoothing_share(adopted.correlation_length)
    kernel = np.array([share, 1 - 2 * share, share])
    white = rng.standard_normal(len(velocity) + 2)
    value = np.convolve(white, kernel / np.linalg.norm(kernel), "valid")
    value *= adopted.rms if spectrum.rms is None else spectrum.rms
    usable = np.isfinite(spectrum.value) & np.isfinite(value)
    if len(adopted.baseline):
        # The fitted baseline already holds one draw of the noise in its terms.
        x = np.interp(velocity, velocity[[0, -1]], [-1, 1])
        terms = legvander(x, len(adopted.baseline) - 1)
        value += terms @ (adopted.baseline - np.linalg.lstsq(terms[usable], value[usable])[0])
    value += adopted.ripple_at(velocity)
    return replace(spectrum, value=np.where(usable, value, np.nan))
