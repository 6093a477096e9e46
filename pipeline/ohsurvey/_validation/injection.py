"""Test a survey's completeness by adding clouds to its own spectra."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._model.spectra import channel_width, predict, smoothing_share
from ohsurvey._results import Component, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum
from ohsurvey._simulation.clouds import (
    TrueCloud,
    log_uniform,
    peak_kind,
    reference_line,
    typical_cloud,
)
from ohsurvey._validation.grades import centres, match

WINGS = 2.0  # FWHM either side of a component, where it has fallen to 10⁻⁵ of its peak


@dataclass(frozen=True)
class Population:
    """Ranges of the clouds to add, each uniform in its logarithm. FWHM is in km/s."""

    peak: tuple[float, float]
    fwhm: tuple[float, float]


def without(sightline: Sightline, fit: SightlineFit, components: Sequence[Component]) -> Sightline:
    """The sightline with these components, its masers and its main-line images masked."""
    spectra = []
    for spectrum in sightline.spectra:
        velocity, value = spectrum.velocity, spectrum.value.copy()
        for component in components:
            reach = WINGS * component.estimates["fwhm"].median + channel_width(velocity)
            value[np.abs(velocity - component.estimates["velocity"].median) < reach] = np.nan
        for mask in fit.masks:
            if mask.line == spectrum.line and mask.reason != "spike":
                value[(velocity >= mask.v_min) & (velocity <= mask.v_max)] = np.nan
        spectra.append(replace(spectrum, value=value))
    return replace(sightline, spectra=tuple(spectra))


def has_room(sightline: Sightline, fit: SightlineFit) -> bool:
    """Whether at least a fifth of the usable channels are free of lines."""
    spectra = without(sightline, fit, fit.components).spectra
    free, usable = (
        sum(np.isfinite(s.value).sum() for s in own) for own in (spectra, sightline.spectra)
    )
    return bool(free >= 0.2 * usable)


def line_smoothing(adopted: SpectrumFit, settings: FitSettings) -> float:
    """The smoothing that the fit gave to the lines of a spectrum."""
    return smoothing_share(adopted.correlation_length) if settings.model.smooth_lines else 0.0


def fitted_spectra(sightline: Sightline, fit: SightlineFit) -> list[tuple[Spectrum, SpectrumFit]]:
    """Each spectrum that the fit used, with the noise and baseline adopted for it."""
    used = {(adopted.line, adopted.kind): adopted for adopted in fit.spectra}
    return [(s, used[s.line, s.kind]) for s in sightline.spectra if (s.line, s.kind) in used]


def draw_injection(
    rng: Generator, host: Sightline, fit: SightlineFit, population: Population
) -> TrueCloud:
    """An ordinary cloud, centred anywhere that its reference line has a usable channel."""
    lines = sorted({spectrum.line for spectrum in fit.spectra})
    reference = next(
        s for s in host.spectra if s.line == reference_line(lines) and s.kind != "texp"
    )
    free = reference.velocity[np.isfinite(reference.value)]
    velocity = rng.choice(free) + rng.uniform(-0.5, 0.5) * channel_width(reference.velocity)
    fwhm, peak = log_uniform(rng, *population.fwhm), log_uniform(rng, *population.peak)
    return typical_cloud(rng, fit.model, velocity, fwhm, peak, lines)


def inject(
    rng: Generator,
    sightline: Sightline,
    fit: SightlineFit,
    settings: FitSettings,
    population: Population,
) -> dict[str, float]:
    """Add one cloud to the line-free part of a fitted sightline, and say whether it is found."""
    host = without(sightline, fit, fit.components)
    cloud = draw_injection(rng, host, fit, population)
    spectra = []
    for spectrum, adopted in fitted_spectra(host, fit):
        signal = predict(spectrum, [cloud], True, line_smoothing(adopted, settings))
        spectra.append(replace(spectrum, value=spectrum.value + signal))
    found = fit_sightline(replace(host, spectra=tuple(spectra)), settings).components
    line = reference_line([spectrum.line for spectrum in fit.spectra])
    reference = next(s for s in fit.spectra if s.line == line and s.kind != "texp")
    return {
        "velocity": cloud["velocity"],
        "fwhm": cloud["fwhm"],
        "peak": abs(cloud[f"{peak_kind(fit.model)}_{line}"]),
        "rms": reference.rms,
        "recovered": bool(match(centres(found), [cloud], reference.channel_width)),
    }
