"""Settle a sightline's noise, masks and baselines, before any ladder is climbed.

A *plain* sightline passes through unchanged, with one measurement of its noise and one look for
features. It is plain if it has none of these, each of which starts one of the steps here:

- a value over `spikes.STRAY_SIZE`, or a range in `cleaning.ranges`;
- a step in its noise (`noise/level.py`);
- emission over `cleaning.maser_snr`, or a detrended channel over `spikes.spike_snr`;
- `interference.MIN_TEETH` channels over `interference.TOOTH_SNR`, when summed in threes;
- two jumps between neighbouring channels over `interference.EDGE_SNR`;
- a matched filter over `greedy.HINT` of the sketch's threshold;
- a baseline term that pays its price (`baselines.py`).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.preparation.builder import (
    MIN_CHANNELS_FOR_NOISE,
    ProblemBuilder,
    usable_channels,
)
from ohsurvey._inference.preparation.greedy import Sketch
from ohsurvey._inference.preparation.masks.images import find_images
from ohsurvey._inference.preparation.masks.interference import find_interference
from ohsurvey._inference.preparation.masks.masers import find_masers
from ohsurvey._inference.preparation.masks.spikes import find_spikes, find_strays
from ohsurvey._inference.preparation.noise.blends import allow_for_blends
from ohsurvey._inference.preparation.noise.hanning import with_true_covariance
from ohsurvey._inference.preparation.noise.level import estimate_noise, noise_beside_lines
from ohsurvey._inference.preparation.sketch import sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.spectra import channel_width
from ohsurvey._results import Mask
from ohsurvey._sightline import Array

MAX_PASSES = 4
STEADY = 1.12  # the sketch stands if the noise moves by less than this factor
CLEAR_SNR = 3.0  # a channel with a fainter line than this counts towards the level of the noise
GENTLE = 1.0  # times the rms: a bend so small is lost in the running median
NO_NOISE = 1e-9  # of a spectrum's largest value: an rms below this is rounding error


@dataclass(frozen=True)
class Settled:
    """A sightline ready to be cut.

    Attributes
    ----------
    exact
        Whether the sketch was made on these very spectra.
    measured_rms
        The noise that a fit is judged against: that of the spectra, less any rise under a line.
    """

    weighted_spectra: list[WeightedSpectrum]
    rough: Sketch
    masks: list[Mask]
    exact: bool
    measured_rms: list[Array]


def settle(builder: ProblemBuilder) -> Settled:
    """Estimate the noise, mask faults and sketch the lines, until the three agree."""
    settings, channels = builder.settings, _Channels(builder)
    options = settings.cleaning
    ripples = (
        settings.baseline.ripples and settings.baseline.enabled and settings.baseline.max_order > 0
    )
    first = spectra = _mask_faults(channels)
    exact, seek_images = True, options.images
    for attempt in range(MAX_PASSES):
        rough = sketch(spectra, builder.whole, ripples)
        spectra = list(rough.spectra)
        if _leaves_the_noise(rough):
            break
        masked = seek_images and channels.mask(find_images(spectra, rough))
        seek_images = False
        better = channels.measure(rough)
        change = max(map(_change, spectra, better))
        if options.spikes and change > STEADY and channels.mask(find_spikes(better)):
            better = channels.measure(rough)
        if change == 1 and not masked:
            break
        # The next sketch must not take this one's misfit for noise, or it would fit worse still.
        calm = list(map(_beside_lines, better, first, rough.models))
        if any(new is not own for new, own in zip(calm, better, strict=True)):
            change = max(map(_change, spectra, calm))
        if (change < STEADY and not masked) or attempt == MAX_PASSES - 1:
            exact = False
            spectra = [
                replace(old, usable=new.usable, noise=new.noise)
                for old, new in zip(spectra, better, strict=True)
            ]
            break
        spectra = calm
    measured = [w.noise.rms for w in map(_beside_lines, spectra, first, rough.models)]
    lenient = allow_for_blends(spectra, rough, settings.noise.blend_tolerance)
    return Settled(lenient or spectra, rough, channels.masks, exact and not lenient, measured)


def _mask_faults(channels: "_Channels") -> list[WeightedSpectrum]:
    """Mask what can be told without a fit, and measure the noise of the rest."""
    options = channels.settings.cleaning
    if options.spikes:
        channels.mask(find_strays(channels.spectra, channels.usable))
    spectra = channels.measure()
    # One fault can raise the noise around it, or outshine another, which shows once it is masked.
    for wanted, find in (
        (options.spikes, find_interference),
        (options.masers, lambda spectra: find_masers(spectra, options.maser_snr)),
        (options.spikes, find_spikes),
    ):
        for _ in range(MAX_PASSES):
            if not (wanted and channels.mask(find(spectra))):
                break
            spectra = channels.measure()
    return spectra


class _Channels:
    """Which channels of a sightline still count, and the masks that took the others."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self.settings, self.spectra = builder.settings, builder.spectra
        self.usable = [usable_channels(spectrum) for spectrum in self.spectra]
        self.masks = list(builder.user_masks)
        self._steps = [channel_width(spectrum.velocity) for spectrum in self.spectra]

    def mask(self, found: Iterable[Mask]) -> bool:
        """Apply these masks, unless they would leave too little; say whether any took effect."""
        before = len(self.masks)
        for new in list(found):
            i = [(s.line, s.kind) for s in self.spectra].index((new.line, new.kind))
            velocity = self.spectra[i].velocity
            left = self.usable[i] & ((velocity < new.v_min) | (velocity > new.v_max))
            if MIN_CHANNELS_FOR_NOISE <= left.sum() < self.usable[i].sum():
                self.usable[i] = left
                self.masks.append(new)
        return len(self.masks) > before

    def measure(self, rough: Sketch | None = None) -> list[WeightedSpectrum]:
        """The spectra, weighted by the noise of their residuals from a sketch, if there is one."""
        spectra, usable, baseline = self.spectra, self.usable, self.settings.baseline
        values = rough.residuals() if rough else [spectrum.value for spectrum in spectra]
        given = [
            None if s.rms is None else np.where(ok, s.rms, np.inf)
            for s, ok in zip(spectra, usable, strict=True)
        ]
        ratios = [spectrum.noise_ratio for spectrum in spectra]
        options, clear = self.settings.noise, None
        # Under strong lines a sketch fits part of the noise, and misses part of the signal.
        # Either would pass for a change in the correlation.
        if rough and options.correlation == "auto":
            pairs = zip(rough.spectra, rough.models, strict=True)
            clear = [np.abs(model) < CLEAR_SNR * weighted.rms for weighted, model in pairs]
        noises = estimate_noise(values, usable, given, options, not rough, ratios, clear)
        for spectrum, ok, noise in zip(spectra, usable, noises, strict=True):
            if spectrum.rms is None and not (
                noise.rms.min() > NO_NOISE * np.abs(spectrum.value[ok]).max()
            ):
                raise InputError(
                    f"{spectrum.name} shows no noise (an rms of zero): give {spectrum.name}_rms"
                )
        if self.settings.model.smooth_lines:
            estimated = [rms is None for rms in given]
            noises = list(map(with_true_covariance, noises, values, usable, estimated))
        max_terms = baseline.max_order + 1 if baseline.enabled else 0
        return [
            WeightedSpectrum(*parts, max_terms)
            for parts in zip(spectra, usable, noises, self._steps, strict=True)
        ]


def _leaves_the_noise(rough: Sketch) -> bool:
    """Whether a sketch has no feature, and no baseline that could have biased the first noise."""
    return not len(rough.mode.theta) and (
        rough.is_flat
        or all(
            not w.ripple and np.linalg.norm(r.baseline[1:]) < GENTLE * w.rms
            for w, r in zip(rough.spectra, rough.rough_models, strict=True)
        )
    )


def _beside_lines(now: WeightedSpectrum, first: WeightedSpectrum, model: Array) -> WeightedSpectrum:
    rms = noise_beside_lines(now.noise.rms, first.noise.rms, model)
    return now if rms is now.noise.rms else replace(now, noise=replace(now.noise, rms=rms))


def _change(old: WeightedSpectrum, new: WeightedSpectrum) -> float:
    """The factor by which the noise on a broad line has moved, over all but a few channels."""
    ratio = new.noise.rms[new.usable] / old.noise.rms[new.usable]
    shifts = np.abs(np.log(ratio) + 0.5 * np.log(new.noise.length / old.noise.length))
    return float(np.exp(np.sort(shifts)[-min(6, len(shifts))]))
