"""What telescopes do to spectra."""

from collections.abc import Collection

import numpy as np
from numpy.polynomial.legendre import legval
from numpy.random import Generator

from ohsurvey._model.spectra import profile
from ohsurvey._sightline import Array

HANNING = np.array([0.25, 0.5, 0.25])
BASELINE_ORDER = 3
BASELINE_SIZE = 1.5  # scatter of each Legendre coefficient, in units of the rms
NOISY_SHARE = 0.15  # of the band
NOISY_FACTOR = 8.0
SPIKE_SNR = (6.0, 30.0)
MASER_SNR = (100.0, 1000.0)


def smooth(values: Array) -> Array:
    """Hanning-smooth along the last axis, which loses its two end channels."""
    return (
        HANNING[0] * values[..., :-2]
        + HANNING[1] * values[..., 1:-1]
        + HANNING[2] * values[..., 2:]
    )


def smooth_signal(signal: Array) -> Array:
    """Hanning-smooth along the last axis, keeping its length."""
    return smooth(np.concatenate([signal[..., :1], signal, signal[..., -1:]], axis=-1))


def noise_shape(n_channels: int, faults: Collection[str]) -> Array:
    """Noise in each channel, relative to that of the quiet part of the band."""
    if "noisy-end" not in faults:
        return np.ones(n_channels)
    into_end = np.clip((np.linspace(0, 1, n_channels) - 1) / NOISY_SHARE + 1, 0, 1)
    return 1 + (NOISY_FACTOR - 1) * np.sin(np.pi / 2 * np.minimum(2 * into_end, 1)) ** 2


def draw_noise(rng: Generator, shape: tuple[int, ...], faults: Collection[str]) -> Array:
    """Noise whose rms is one in the quiet channels (the last axis), smoothed or not."""
    if "hanning" in faults:
        noise = smooth(rng.standard_normal((*shape[:-1], shape[-1] + 2))) / np.linalg.norm(HANNING)
    else:
        noise = rng.standard_normal(shape)
    return noise * noise_shape(shape[-1], faults)


def draw_artefacts(rng: Generator, n_channels: int, faults: Collection[str]) -> Array:
    """The baseline and spikes of one spectrum, in units of its rms."""
    artefacts = np.zeros(n_channels)
    if "baseline" in faults:
        coefficients = rng.normal(0, BASELINE_SIZE, BASELINE_ORDER + 1)
        artefacts += legval(np.linspace(-1, 1, n_channels), coefficients)
    if "spikes" in faults:
        count = rng.integers(0, 3)
        heights = rng.uniform(*SPIKE_SNR, count) * rng.choice([-1, 1], count)
        artefacts[rng.integers(0, n_channels, count)] += heights
    return artefacts


def draw_maser(rng: Generator, velocity: Array) -> Array:
    """A narrow emission line somewhere in the band, in units of the rms."""
    width = float(velocity[1] - velocity[0])
    shape = profile(velocity, rng.uniform(velocity[0], velocity[-1]), rng.uniform(0.3, 1.0), width)
    return rng.uniform(*MASER_SNR) * shape / shape.max()


def draw_blanks(rng: Generator, n_channels: int, faults: Collection[str]) -> Array:
    """NaN in the channels that were lost (a few at one end, and 1% elsewhere), zero in the rest."""
    blanks = np.zeros(n_channels)
    if "blanks" in faults:
        blanks[: n_channels // 50] = np.nan
        blanks[rng.random(n_channels) < 0.01] = np.nan
    return blanks
