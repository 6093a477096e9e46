"""Check a sightline, and settle its noise, masks and baselines before any ladder is climbed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.packing import RoughModel, pack
from ohsurvey._inference.preparation import cleaning
from ohsurvey._inference.preparation.noise import Flags, Noise, estimate_noise
from ohsurvey._inference.preparation.sketch import MAX_FEATURES, Sketch, sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Clock, Problem
from ohsurvey._model.kernels.arrays import AMPLITUDES, LN_FWHM
from ohsurvey._model.priors import component_prior
from ohsurvey._model.spectra import channel_width
from ohsurvey._results import Mask, ModelName
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array, Sightline, Spectrum

MIN_CHANNELS = 3
MIN_CHANNELS_FOR_NOISE = 12
MAX_PASSES = 4
CROWD = 3
STEADY = 1.12  # the sketch stands if the noise moves by less than this factor


def check_sightline(sightline: Sightline) -> ModelName:
    """The model that a sightline's spectra call for. Raises `InputError` if none can be fitted."""
    return _check(sightline)[0]


def _usable(spectrum: Spectrum) -> Flags:
    usable = np.isfinite(spectrum.value)
    for extra in (spectrum.rms, spectrum.tbg):
        if extra is not None:
            usable &= np.isfinite(extra)
    return usable


def _check(sightline: Sightline) -> tuple[ModelName, list[Spectrum]]:
    spectra, ranges = [], {}
    for spectrum in sorted(sightline.spectra, key=lambda s: (s.line, s.kind)):
        if spectrum.kind == "texp" and spectrum.tbg is None:
            raise InputError(f"{spectrum.name} needs its background, tbg_{spectrum.line}")
        usable = _usable(spectrum)
        if usable.sum() < (MIN_CHANNELS_FOR_NOISE if spectrum.rms is None else MIN_CHANNELS):
            continue
        if spectrum.rms is not None and spectrum.rms[usable].min() <= 0:
            raise InputError(
                f"{spectrum.name}_rms is zero or negative: give the true noise, or none"
            )
        if spectrum.rms is None and np.ptp(spectrum.value[usable]) == 0:
            raise InputError(
                f"{spectrum.name} is constant, so its rms is zero: blank it or remove it"
            )
        spectra.append(spectrum)
        ranges[spectrum.name] = spectrum.velocity[usable][[0, -1]]
    if not spectra:
        raise InputError(
            f"no usable channels: a spectrum needs {MIN_CHANNELS_FOR_NOISE} that are not blank, "
            f"or {MIN_CHANNELS} with an rms"
        )
    early, late = min(ranges, key=lambda n: ranges[n][1]), max(ranges, key=lambda n: ranges[n][0])
    if ranges[early][1] < ranges[late][0]:
        raise InputError(
            f"the velocities of {early} (up to {ranges[early][1]:g} km/s) and {late} (from "
            f"{ranges[late][0]:g} km/s) do not overlap: check their units and rest frequencies"
        )
    kinds = {spectrum.kind for spectrum in spectra}
    if "tb" in kinds and len(kinds) > 1:
        raise InputError("brightness (tb) cannot be fitted together with tau or texp: use one kind")
    if kinds == {"texp"}:
        raise InputError("texp needs an optical depth beside it; for emission alone, name it tb")
    return (
        "brightness" if "tb" in kinds else "on_off" if "texp" in kinds else "optical_depth",
        spectra,
    )


class ProblemBuilder:
    """Builds problems for one sightline's model."""

    def __init__(self, sightline: Sightline, settings: FitSettings, clock: Clock) -> None:
        self.settings, self.clock = settings, clock
        self.model, self.spectra = _check(sightline)
        lines = tuple(sorted({spectrum.line for spectrum in self.spectra}))
        self.prior = component_prior(settings.priors, settings.model, self.model, lines)

    def problem(
        self,
        weighted_spectra: Sequence[WeightedSpectrum],
        rough_models: Sequence[RoughModel],
        limits: tuple[float, float],
    ) -> Problem | None:
        """The problem within these velocities, or None if they hold too few channels."""
        packed = pack(weighted_spectra, rough_models, self.prior, self.settings.model, limits)
        return Problem(packed, self.prior, MAX_FEATURES, self.clock) if packed else None

    def whole(
        self, weighted_spectra: Sequence[WeightedSpectrum], rough_models: Sequence[RoughModel]
    ) -> Problem:
        """The problem of the uncut spectra."""
        problem = self.problem(weighted_spectra, rough_models, (-np.inf, np.inf))
        assert problem is not None  # each spectrum keeps several channels
        return problem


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
    usable = [_usable(spectrum) for spectrum in spectra]
    steps = [channel_width(spectrum.velocity) for spectrum in spectra]
    max_terms = settings.baseline.max_order + 1 if settings.baseline.enabled else 0
    masks: list[Mask] = []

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
    if options.masers and mask(cleaning.find_masers(weighted_spectra, options.maser_snr)):
        weighted_spectra = measure(raw, has_lines=True)
    # A spike can raise the noise around it, and hide itself or another until that is redone.
    for _ in range(MAX_PASSES):
        if not (options.spikes and mask(cleaning.find_spikes(weighted_spectra))):
            break
        weighted_spectra = measure(raw, has_lines=True)
    exact = True
    for attempt in range(MAX_PASSES):
        rough = sketch(weighted_spectra, builder.whole)
        if not len(rough.mode.theta) and all(len(b.baseline) < 2 for b in rough.rough_models):
            break
        masked = (
            options.images and attempt == 0 and mask(cleaning.find_images(weighted_spectra, rough))
        )
        residuals = [
            weighted.value - rough_model.model - weighted.baseline(rough_model.baseline)
            for weighted, rough_model in zip(weighted_spectra, rough.rough_models, strict=True)
        ]
        better = measure(residuals, has_lines=False)
        change = max(map(_change, weighted_spectra, better))
        if options.spikes and change > STEADY and mask(cleaning.find_spikes(better)):
            better = measure(residuals, has_lines=False)
        if change == 1 and not masked:
            break
        if (change < STEADY and not masked) or attempt == MAX_PASSES - 1:
            weighted_spectra, exact = better, False
            break
        weighted_spectra = better
    lenient = _allow_for_blends(weighted_spectra, rough, settings.noise.blend_tolerance)
    return Settled(lenient or weighted_spectra, rough, masks, exact and not lenient)


def _allow_for_blends(
    weighted_spectra: list[WeightedSpectrum], rough: Sketch, tolerance: float
) -> list[WeightedSpectrum] | None:
    """Spectra with more noise under strong, crowded blends; None if there are no such blends.

    Real profiles are Gaussian to a few per cent. Where several pile up, every such departure would
    otherwise earn a component of its own. The variance at most doubles, and an rms that the
    user gave is taken at its word.
    """
    centres, widths = rough.problem.shapes(rough.mode.theta)
    if (
        not tolerance
        or len(centres) < CROWD
        or all(t.spectrum.rms is not None for t in weighted_spectra)
    ):
        return None
    touching = np.abs(centres - centres[:, None]) < (widths + widths[:, None]) / 2
    crowded = (touching @ touching).sum(axis=1) >= CROWD
    if not crowded.any():
        return None
    # Real profiles depart most in their wings, so the allowance follows a blend twice as broad.
    broadened = rough.problem.split(rough.mode.theta)[crowded]
    broadened[:, LN_FWHM] += np.log(2)
    broadened[:, AMPLITUDES:] *= 2
    blend = rough.problem.spectra(broadened.ravel())
    signal_to_noise = [
        (weighted.spectrum.velocity[span], np.abs(signal) / weighted.noise.rms[span])
        for weighted, span, signal in zip(weighted_spectra, rough.problem.spans, blend, strict=True)
    ]
    lenient = []
    for weighted in weighted_spectra:
        velocity, slack = weighted.spectrum.velocity, 0.0
        if weighted.spectrum.rms is None:
            strongest = np.max([np.interp(velocity, *own, 0, 0) for own in signal_to_noise], axis=0)
            # The departures are smooth, so they do not average down over a line's channels.
            channels = max(np.median(widths[crowded]) / weighted.step, 1)
            slack = weighted.noise.rms * np.minimum(tolerance * np.sqrt(channels) * strongest, 1)
        lenient.append(replace(weighted, noise=replace(weighted.noise, slack=slack)))
    return lenient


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
