"""Images: one main line's features, where they fall in the other's band, 352 km/s away."""

from collections.abc import Iterator, Sequence

import numpy as np

from ohsurvey._inference.preparation.sketch import Sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._results import Mask
from ohsurvey._sightline import MAIN_LINES

NARROWEST_BAND = 340.0  # km/s: a narrower band cannot hold both a cloud and its image
CONFIRMED = 25.0  # (S/N)² in other lines that shows a feature to be a cloud, not an image


def find_images(spectra: Sequence[WeightedSpectrum], rough: Sketch) -> Iterator[Mask]:
    """Where a cloud's 1667 MHz line falls in the 1665 MHz spectrum, and the reverse."""
    problem = rough.problem
    centres, widths = problem.shapes(rough.mode.theta)
    if not len(centres) or problem.data.v_max - problem.data.v_min < NARROWEST_BAND:
        return
    lines = np.array([weighted.spectrum.line for weighted in spectra])
    power = np.array(  # (feature, spectrum): (S/N)²
        [
            [
                np.sum((m * w.filter[0][s]) ** 2)
                for m, w, s in zip(problem.spectra(c), spectra, problem.spans, strict=True)
            ]
            for c in problem.split(rough.mode.theta)
        ]
    )
    # Support from outside the one main line in which a feature could be an image.
    lone = {line: power[:, lines != line].sum(axis=1) for line in MAIN_LINES}
    is_image = np.zeros(len(centres), bool)
    for upper, velocity in enumerate(centres):
        apart = np.abs(centres - _image_velocity(velocity, 1667, 1665))
        for lower in np.flatnonzero(apart < (widths + widths[upper]) / 2 + spectra[0].step):
            as_1665, as_1667 = lone[1665][lower], lone[1667][upper]
            if min(as_1665, as_1667) > CONFIRMED:
                continue
            if max(as_1665, as_1667) > CONFIRMED:
                is_image[lower if as_1665 < as_1667 else upper] = True
            else:  # nothing else tells them apart, and gas is commonest at low velocities
                is_image[lower if abs(centres[lower]) > abs(velocity) else upper] = True
    for velocity, fwhm in zip(centres[~is_image], widths[~is_image], strict=True):
        for weighted in spectra:
            if weighted.spectrum.line in MAIN_LINES:
                line = weighted.spectrum.line
                centre = _image_velocity(velocity, sum(MAIN_LINES) - line, line)
                offset = np.abs(weighted.spectrum.velocity - centre)
                near = np.flatnonzero(weighted.usable & (offset < 2 * fwhm + weighted.step))
                if len(near):
                    peak = weighted.value[near[np.abs(weighted.value[near]).argmax()]]
                    yield weighted.mask("image", near[0], near[-1], peak)


def _image_velocity(velocity: float, line: int, seen_as: int) -> float:
    """The radio velocity at which one line appears on another's velocity axis."""
    ratio = rest_frequency(line) / rest_frequency(seen_as)
    return SPEED_OF_LIGHT - ratio * (SPEED_OF_LIGHT - velocity)
