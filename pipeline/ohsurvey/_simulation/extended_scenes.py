"""The fields on which `link` is validated. Each has a beam of three pixels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ohsurvey._sightline import LINES
from ohsurvey._simulation.extended import THERMAL, ExtendedCloud, Telescope

Scene = tuple[Telescope, list[ExtendedCloud]]

SIDE = 48  # pixels
FWHM = (1.4, 2.2)  # km/s
GRADIENT = (0.03, 0.15)  # km/s in a beam
BLEND_FWHMS, BLEND_SNR = (0.6, 1.25), (15, 35)
FAINT_BEAMS, FAINT_SNR = 4.0, 3.5


def four_clouds(rng: Generator, telescope: Telescope) -> Scene:
    """Two that overlap on the sky and in velocity, a lone one, and one too faint for any pixel."""
    middle = np.array(telescope.shape) / 2

    def cloud(
        place: np.ndarray, beams: float, snr: float, velocity: float, fwhm: float
    ) -> ExtendedCloud:
        centre = velocity + telescope.slope(rng, place[0], place[1], rng.uniform(*GRADIENT))
        anomaly = rng.uniform(-0.3, 0.3)
        ratios = THERMAL | {1612: THERMAL[1612] + anomaly, 1720: THERMAL[1720] - anomaly}
        return telescope.cloud(
            rng, telescope.blob(place[0], place[1], beams), snr, centre, fwhm, ratios
        )

    widths, angle = rng.uniform(*FWHM, 4), rng.uniform(0, 2 * np.pi)
    apart = rng.uniform(4, 6) * np.array([np.sin(angle), np.cos(angle)])
    half = rng.uniform(*BLEND_FWHMS) * widths[:2].mean() / 2
    pair = [
        cloud(middle + sign * apart, rng.uniform(4, 5), rng.uniform(*BLEND_SNR), sign * half, fwhm)
        for sign, fwhm in zip((1, -1), widths, strict=False)
    ]
    # Both centres are given where the two overlap, so that they are as far apart as was asked.
    at = tuple(middle.astype(int))
    shifts = (
        sign * half - own.centre[at[0] - 3 : at[0] + 4, at[1] - 3 : at[1] + 4].mean()
        for sign, own in zip((1, -1), pair, strict=True)
    )
    pair = [
        replace(own, centre=own.centre + shift) for own, shift in zip(pair, shifts, strict=True)
    ]
    lone = cloud(
        middle + rng.uniform(-8, 8, 2), rng.uniform(2, 5), rng.uniform(6, 12), -9, widths[2]
    )
    faint = cloud(middle + rng.uniform(-8, 8, 2), FAINT_BEAMS, FAINT_SNR, 9, widths[3])
    # Against a patchy continuum, that is its S/N at the root mean square of what lies behind it.
    snr = telescope.snr(faint)
    usual = np.linalg.norm(snr) / np.linalg.norm(faint.peak) * faint.peak.max()
    return telescope, [*pair, lone, replace(faint, peak=faint.peak * FAINT_SNR / usual)]


def brightness(rng: Generator) -> Scene:
    """Four clouds in one line."""
    return four_clouds(rng, Telescope((SIDE, SIDE)))


def absorption(rng: Generator) -> Scene:
    """Four clouds in four lines, against a continuum that has bright patches and holes."""
    telescope = Telescope((SIDE, SIDE), LINES, channels=100, channel_width=0.35)
    patches = np.exp(0.6 * telescope.smooth_noise(rng, fwhm=8))
    low, high = np.percentile(patches, [3, 75])
    return four_clouds(
        rng, replace(telescope, continuum=np.clip((patches - low) / (high - low), 0, 1))
    )


def filament(rng: Generator) -> Scene:
    """Half a ring, two beams thick, whose velocity swings by two FWHMs along it."""
    telescope = Telescope((SIDE, SIDE))
    y, x = np.indices(telescope.shape) - np.array([0.25, 0.5])[:, None, None] * SIDE
    radius, angle = np.hypot(y, x) - rng.uniform(15, 19), np.arctan2(x, y)
    pattern = 0.5 ** (radius / telescope.beam) ** 2 * np.exp(-((angle / 1.3) ** 4))
    fwhm = rng.uniform(*FWHM)
    centre = fwhm * np.sin(rng.uniform(1, 2) * angle + rng.uniform(0, 2 * np.pi))
    return telescope, [telescope.cloud(rng, pattern, rng.uniform(6, 20), centre, fwhm)]


def noise(rng: Generator) -> Scene:
    """No cloud."""
    return Telescope((SIDE, SIDE)), []


SCENES: dict[str, Callable[[Generator], Scene]] = {
    scene.__name__: scene for scene in (brightness, absorption, filament, noise)
}
