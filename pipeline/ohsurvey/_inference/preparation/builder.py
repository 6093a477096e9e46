"""Check that a sightline can be fitted, and build the problems of its velocity ranges."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.packing import RoughModel, pack
from ohsurvey._inference.preparation.greedy import MAX_FEATURES
from ohsurvey._inference.preparation.masks.ranges import blank_ranges
from ohsurvey._inference.preparation.robust import Selection
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Clock, Problem
from ohsurvey._model.models import model_for_kinds
from ohsurvey._model.priors import component_prior
from ohsurvey._results import Mask, ModelName
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum

MIN_CHANNELS = 3  # one for each of a Gaussian's parameters
MIN_CHANNELS_FOR_NOISE = 12  # fewer cannot show their own rms


def check_sightline(sightline: Sightline) -> ModelName:
    """The model that a sightline's spectra call for. Raises `InputError` if none can be fitted."""
    return _check(sightline)[0]


def usable_channels(spectrum: Spectrum) -> Selection:
    """The channels that are not blank."""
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
        usable = usable_channels(spectrum)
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
    return model_for_kinds({spectrum.kind for spectrum in spectra}).name, spectra


class ProblemBuilder:
    """Builds problems for one sightline's model."""

    def __init__(self, sightline: Sightline, settings: FitSettings, clock: Clock) -> None:
        self.settings, self.clock = settings, clock
        self.offsets: dict[int, float] = {}  # of lines that are out of register, km/s
        self.user_masks: list[Mask] = []
        if settings.cleaning.ranges:
            blanked = [blank_ranges(s, settings.cleaning.ranges) for s in sightline.spectra]
            sightline = replace(sightline, spectra=tuple(spectrum for spectrum, _ in blanked))
            self.user_masks = [mask for _, masks in blanked for mask in masks]
        try:
            self.model, self.spectra = _check(sightline)
        except InputError as error:
            if self.user_masks:
                raise InputError(f"after masking cleaning.ranges, {error}") from None
            raise
        lines = tuple(sorted({spectrum.line for spectrum in self.spectra}))
        self.prior = component_prior(settings.priors, settings.model, self.model, lines)

    def problem(
        self,
        weighted_spectra: Sequence[WeightedSpectrum],
        rough_models: Sequence[RoughModel],
        limits: tuple[float, float],
    ) -> Problem | None:
        """The problem within these velocities, or None if they hold too few channels."""
        packed = pack(
            weighted_spectra, rough_models, self.prior, self.settings.model, limits, self.offsets
        )
        return Problem(packed, self.prior, MAX_FEATURES, self.clock) if packed else None

    def whole(
        self, weighted_spectra: Sequence[WeightedSpectrum], rough_models: Sequence[RoughModel]
    ) -> Problem:
        """The problem of the uncut spectra."""
        problem = self.problem(weighted_spectra, rough_models, (-np.inf, np.inf))
        assert problem is not None  # each spectrum keeps several channels
        return problem
