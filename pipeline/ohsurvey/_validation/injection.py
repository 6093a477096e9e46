"""Test a survey on its own spectra: add clouds to them, and turn them upside down."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._model.spectra import channel_width, predict, smoothing_share
from ohsurvey._results import Component, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum
from ohsurvey._validation.grades import centres, match, medians
from ohsurvey._validation.simulation.clouds import (
    TrueCloud,
    log_uniform,
    peak_kind,
    reference_line,
    typical_cloud,
)

WINGS = 2.0  # FWHM either side of a component, where it has fallen to 10⁻⁵ of its peak
SECURE_CHI2 = 60.0  # noise alone does not lower χ² by this much
MARGINAL_SNR = 4.5  # over all channels and lines


@dataclass(frozen=True)
class Population:
    """Ranges of the clouds to add, each uniform in its logarithm. FWHM is in km/s."""

    peak: tuple[float, float]
    fwhm: tuple[float, float]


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


def flipped_components(sightline: Sightline, fit: SightlineFit, settings: FitSettings) -> int:
    """New components of the usual sign when the noise is negated: as many as the real noise makes.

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
    for spectrum, adopted in _fitted(clean, fit):
        smoothing = _smoothing(adopted, settings)
        noise = spectrum.value - predict(spectrum, map(medians, lines), average, smoothing)
        spectra.append(replace(spectrum, value=predict(spectrum, kept, average, smoothing) - noise))
    found = fit_sightline(replace(clean, spectra=tuple(spectra)), settings).components
    known = match(centres(found), kept, max(s.channel_width for s in fit.spectra)).values()
    return sum(not is_inverted(c) for i, c in enumerate(found) if i not in known)


def _smoothing(adopted: SpectrumFit, settings: FitSettings) -> float:
    return smoothing_share(adopted.correlation_length) if settings.model.smooth_lines else 0.0


def _fitted(sightline: Sightline, fit: SightlineFit) -> list[tuple[Spectrum, SpectrumFit]]:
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
    for spectrum, adopted in _fitted(host, fit):
        signal = predict(spectrum, [cloud], True, _smoothing(adopted, settings))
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
