"""Images: one main line's features, where they fall in the other's band, 352 km/s away."""

from collections.abc import Iterator, Sequence

import numpy as np

from ohsurvey._inference.preparation.greedy import Sketch
from ohsurvey._inference.preparation.robust import Selection, runs
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._results import Mask
from ohsurvey._sightline import MAIN_LINES, Array

# Which of two features 352 km/s apart is the cloud.
CONFIRMED = 25.0  # (S/N)² in other lines that shows a feature to be a cloud, not an image
# Whether its image matters.
IMAGE_RATIO = {1665: 1.0, 1667: 1.8}  # the most that this line is, in thermal gas, over the other
IMAGE_SNR = 2.5  # both predicted and seen: a fainter image cannot become a component
SEEN_SHARE = 0.25  # of the prediction: where the data show less, the feature had no image
# How far it is masked.
LEFT_SNR = 0.7  # of what is left of it on each side
BROADER = 1.15  # than predicted, since the sketch is rough
DEEPEST = 0.99  # absorption, beyond which the sketch cannot tell τ


def find_images(spectra: Sequence[WeightedSpectrum], rough: Sketch) -> Iterator[Mask]:
    """The channels in which the sketch predicts an image that matters, and the data show it."""
    problem, theta = rough.problem, rough.mode.theta
    centres, widths = problem.shapes(theta)
    reachable = [
        weighted
        for weighted in spectra
        if weighted.spectrum.line in MAIN_LINES and _may_hold_image(weighted, centres, widths)
    ]
    if not reachable:
        return
    models = [problem.whole_spectra(component) for component in problem.split(theta)]
    clouds = np.flatnonzero(~_are_images(spectra, centres, widths, models))
    for i, weighted in enumerate(spectra):
        if any(weighted is other for other in reachable):
            image = np.zeros(len(weighted.value))
            for k in clouds:
                image += _image(spectra, weighted, centres[k], widths[k], models[k])
            level = weighted.baseline(rough.rough_models[i].baseline)
            yield from _masks(weighted, image, weighted.value - level)


def _other(line: int) -> int:
    return sum(MAIN_LINES) - line


def _image_velocity(velocity: Array, seen_as: int) -> Array:
    """The radio velocity at which the other main line appears on this one's axis."""
    ratio = rest_frequency(_other(seen_as)) / rest_frequency(seen_as)
    return SPEED_OF_LIGHT - ratio * (SPEED_OF_LIGHT - velocity)


def _may_hold_image(weighted: WeightedSpectrum, centres: Array, widths: Array) -> bool:
    at, band = _image_velocity(centres, weighted.spectrum.line), weighted.spectrum.velocity
    return bool(np.any((at + 2 * widths > band[0]) & (at - 2 * widths < band[-1])))


def _are_images(
    spectra: Sequence[WeightedSpectrum], centres: Array, widths: Array, models: list[list[Array]]
) -> Selection:
    """Of each pair of features 352 km/s apart, the one that the other lines do not confirm."""
    lines = np.array([weighted.spectrum.line for weighted in spectra])
    power = np.array(  # (feature, spectrum): (S/N)²
        [[w.power(m, 0)[0] for w, m in zip(spectra, own, strict=True)] for own in models]
    )
    # Support from outside the one main line in which a feature could be an image.
    lone = {line: power[:, lines != line].sum(axis=1) for line in MAIN_LINES}
    is_image = np.zeros(len(centres), bool)
    for upper, velocity in enumerate(_image_velocity(centres, 1665)):
        touching = np.abs(centres - velocity) < (widths + widths[upper]) / 2 + spectra[0].step
        for lower in np.flatnonzero(touching):
            as_1665, as_1667 = lone[1665][lower], lone[1667][upper]
            if min(as_1665, as_1667) > CONFIRMED:
                continue
            if max(as_1665, as_1667) > CONFIRMED:
                is_image[lower if as_1665 < as_1667 else upper] = True
            else:  # nothing else tells them apart, and gas is commonest at low velocities
                is_image[lower if abs(centres[lower]) > abs(centres[upper]) else upper] = True
    return is_image


def _image(
    spectra: Sequence[WeightedSpectrum],
    own: WeightedSpectrum,
    centre: float,
    fwhm: float,
    models: Sequence[Array],
) -> Array:
    """One cloud's other main line in a spectrum: as fitted, or else scaled from this line."""
    line, kind = own.spectrum.line, own.spectrum.kind

    def shape(weighted: WeightedSpectrum, at: float, stretch: float = 1.0) -> Array:
        width = stretch * np.hypot(fwhm, weighted.step * np.sqrt(weighted.noise.length))
        return np.exp2(-4 * ((weighted.spectrum.velocity - at) / width) ** 2)

    peaks = {}
    for weighted, model in zip(spectra, models, strict=True):
        if weighted.spectrum.kind == kind and weighted.distance_to_data(centre) < fwhm + own.step:
            top = np.abs(model).argmax()
            peak = -np.log1p(-min(model[top], DEEPEST)) if kind == "absorption" else model[top]
            peaks[weighted.spectrum.line] = peak / max(shape(weighted, centre)[top], 0.05)
    peak = peaks.get(_other(line), IMAGE_RATIO[_other(line)] * peaks.get(line, 0.0))
    image = peak * shape(own, float(_image_velocity(np.array(centre), line)), BROADER)
    return -np.expm1(-image) if kind == "absorption" else image


def _masks(weighted: WeightedSpectrum, image: Array, data: Array) -> Iterator[Mask]:
    """Each stretch of a predicted image that the data, less their baseline, bear out."""
    weight = weighted.usable / (weighted.noise.rms * np.sqrt(weighted.noise.length))
    for start, stop in runs(np.abs(image) > 0.01 * weighted.rms):
        predicted, seen = (image * weight)[start:stop], (data * weight)[start:stop]
        snr = np.linalg.norm(predicted)
        if snr < IMAGE_SNR or predicted @ seen / snr < max(IMAGE_SNR, SEEN_SHARE * snr):
            continue
        before = np.cumsum(predicted**2)
        first, last = start + np.searchsorted(before, [LEFT_SNR**2, before[-1] - LEFT_SNR**2])
        values = weighted.value[first : last + 1]
        yield weighted.mask("image", first, last, values[np.abs(values).argmax()])
