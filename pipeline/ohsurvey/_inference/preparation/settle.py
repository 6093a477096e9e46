"""Settle a sightline's noise, masks and baselines, before any ladder is climbed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.preparation.blends import allow_for_blends
from ohsurvey._inference.preparation.builder import (
    MIN_CHANNELS_FOR_NOISE,
    ProblemBuilder,
    usable_channels,
)
from ohsurvey._inference.preparation.correlation import Noise
from ohsurvey._inference.preparation.masks.images import find_images
from ohsurvey._inference.preparation.masks.masers import find_masers
from ohsurvey._inference.preparation.masks.spikes import find_spikes
from ohsurvey._inference.preparation.noise import estimate_noise
from ohsurvey._inference.preparation.sketch import Sketch, sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.spectra import channel_width
from ohsurvey._results import Mask
from ohsurvey._sightline import Array, Spectrum

MAX_PASSES = 4
STEADY = 1.12  # the sketch stands if the noise moves by less than this factor


@dataclass(frozen=True)
class Settled:
    """A sightline ready to be cut. ``exact`` says that the sketch was made on these spectra."""

    weighted_spectra: list[WeightedSpectrum]
    rough: Sketch
    masks: list[Mask]
    exact: bool


def settle(builder: ProblemBuilder) -> Settled:
    """Estimate the noise, mask faults and sketch the lines, until the three agree."""
    settings, spectra = builder.settings, builder.spectra
    usable = [usable_channels(spectrum) for spectrum in spectra]
    steps = [channel_width(spectrum.velocity) for spectrum in spectra]
    max_terms = settings.baseline.max_order + 1 if settings.baseline.enabled else 0
    masks = list(builder.user_masks)

    def measure(values: Sequence[Array], has_lines: bool) -> list[WeightedSpectrum]:
        given = [
            None if s.rms is None else np.where(ok, s.rms, np.inf)
            for s, ok in zip(spectra, usable, strict=True)
        ]
        noises = estimate_noise(values, usable, given, settings.noise, has_lines)
        for spectrum, noise in zip(spectra, noises, strict=True):
            _check_noise(spectrum, noise)
        return [
            WeightedSpectrum(*parts, max_terms)
            for parts in zip(spectra, usable, noises, steps, strict=True)
        ]

    def mask(found: Iterable[Mask]) -> bool:
        before = len(masks)
        for new in list(found):
            i = next(i for i, s in enumerate(spectra) if (s.line, s.kind) == (new.line, new.kind))
            velocity = spectra[i].velocity
            left = usable[i] & ((velocity < new.v_min) | (velocity > new.v_max))
            if MIN_CHANNELS_FOR_NOISE <= left.sum() < usable[i].sum():
                usable[i] = left
                masks.append(new)
        return len(masks) > before

    raw, options = [spectrum.value for spectrum in spectra], settings.cleaning
    weighted_spectra = measure(raw, has_lines=True)
    if options.masers and mask(find_masers(weighted_spectra, options.maser_snr)):
        weighted_spectra = measure(raw, has_lines=True)
    # A spike can raise the noise around it, and hide itself or another until that is redone.
    for _ in range(MAX_PASSES):
        if not (options.spikes and mask(find_spikes(weighted_spectra))):
            break
        weighted_spectra = measure(raw, has_lines=True)
    exact = True
    for attempt in range(MAX_PASSES):
        rough = sketch(weighted_spectra, builder.whole)
        if not len(rough.mode.theta) and all(len(b.baseline) < 2 for b in rough.rough_models):
            break
        masked = options.images and attempt == 0 and mask(find_images(weighted_spectra, rough))
        residuals = [
            weighted.value - rough_model.model - weighted.baseline(rough_model.baseline)
            for weighted, rough_model in zip(weighted_spectra, rough.rough_models, strict=True)
        ]
        better = measure(residuals, has_lines=False)
        change = max(map(_change, weighted_spectra, better))
        if options.spikes and change > STEADY and mask(find_spikes(better)):
            better = measure(residuals, has_lines=False)
        if change == 1 and not masked:
            break
        if (change < STEADY and not masked) or attempt == MAX_PASSES - 1:
            weighted_spectra, exact = better, False
            break
        weighted_spectra = better
    lenient = allow_for_blends(weighted_spectra, rough, settings.noise.blend_tolerance)
    return Settled(lenient or weighted_spectra, rough, masks, exact and not lenient)


def _check_noise(spectrum: Spectrum, noise: Noise) -> None:
    if spectrum.rms is None and not noise.rms.min() > 1e-9 * np.nanmax(np.abs(spectrum.value)):
        raise InputError(
            f"{spectrum.name} shows no noise (an rms of zero): give {spectrum.name}_rms"
        )


def _change(old: WeightedSpectrum, new: WeightedSpectrum) -> float:
    """The factor by which the noise on a broad line has moved, over all but a few channels."""
    ratio = new.noise.rms[new.usable] / old.noise.rms[new.usable]
    shifts = np.abs(np.log(ratio) + 0.5 * np.log(new.noise.length / old.noise.length))
    return float(np.exp(np.sort(shifts)[-min(6, len(shifts))]))
