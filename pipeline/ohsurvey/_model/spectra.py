"""The model spectra in plain NumPy: for plots, simulations, and checking the compiled kernels."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf, exprel

from ohsurvey._model.lines import FWHM_PER_SIGMA, LINE_TEMPERATURE, LOWER_LEVEL, OPACITY
from ohsurvey._sightline import LINES, Array, Spectrum

# Catalogue columns of one component. Each is a number, or an array of posterior draws.
Cloud = Mapping[str, ArrayLike]
MAY_BE_WHITE = 1.3  # channels: white noise can show a correlation length of up to this by chance


def channel_width(velocity: Array) -> float:
    """The width of a spectrum's channels, km/s. Missing rows do not change it."""
    steps = np.diff(velocity)[:: len(velocity) // 500 + 1]
    return float(np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2])


def profile(velocity: Array, centre: ArrayLike, fwhm: ArrayLike, width: float = 0.0) -> Array:
    """A Gaussian of unit peak, averaged over channels of this width if it is not zero (km/s)."""
    sigma = np.asarray(fwhm) / FWHM_PER_SIGMA
    z = (velocity - np.asarray(centre)) / sigma
    if width == 0:
        return np.exp(-0.5 * z**2)
    h = width / sigma
    return np.sqrt(np.pi / 2) / h * (erf((z + h / 2) / np.sqrt(2)) - erf((z - h / 2) / np.sqrt(2)))


def absorption(tau: Array) -> Array:
    """1 − exp(−τ): the share of a background source that is absorbed.

    It is (T_off − T_on) / T_c in the paper's Eqs. 6 and 7.
    """
    return -np.expm1(-tau)


def expected_brightness(tau: Array, tau_times_tex: Array, tbg: ArrayLike, shape: Array) -> Array:
    """Texp = (Tex − Tbg)(1 − exp(−τ(v))) of one cloud, K: the paper's Eq. 8.

    It is written in the peak τ and the peak τ × Tex (K), so that it stays finite as 1/Tex passes
    through zero. ``shape`` is the profile, of unit peak. With the continuum source's brightness
    added to ``tbg`` (K), this is Eq. 1.
    """
    return (tau_times_tex - np.asarray(tbg) * tau) * shape * exprel(-tau * shape)


def smoothing_share(correlation_length: float) -> float:
    """The a of the kernel (a, 1 − 2a, a) that gives noise this correlation length.

    It is 1/4 for Hanning smoothing. It is 0 for noise that may be white, since a chance
    correlation would bias the widths of very strong lines.
    """
    if correlation_length < MAY_BE_WHITE:
        return 0.0
    return float(2 - np.sqrt(max(6 / correlation_length - 2, 0))) / 6


def predict(
    spectrum: Spectrum,
    clouds: Iterable[Cloud],
    average_channels: bool,
    smoothing: float = 0.0,
    offset: float = 0.0,
) -> Array:
    """What these clouds give in a spectrum's channels, without its baseline.

    Channels are the last axis; clouds given as draws add a leading one. ``smoothing`` is as from
    `smoothing_share`. The clouds appear at their velocities plus ``offset`` (km/s).
    """
    line, velocity = spectrum.line, spectrum.velocity - offset
    width = channel_width(velocity) if average_channels else 0.0
    total = np.zeros(len(velocity))
    for cloud in clouds:
        shape = profile(velocity, _column(cloud, "velocity"), _column(cloud, "fwhm"), width)
        if spectrum.kind == "tb":
            total = total + _column(cloud, f"tb_{line}") * shape
        elif spectrum.kind == "texp":
            tau, tbg = _column(cloud, f"tau_{line}"), np.asarray(spectrum.tbg)
            total = total + expected_brightness(tau, _tau_times_tex(cloud, line), tbg, shape)
        else:
            total = total + _column(cloud, f"tau_{line}") * shape
    total = absorption(total) if spectrum.kind == "absorption" else total
    if not smoothing:
        return total
    steps = np.diff(total, prepend=0.0, append=0.0)
    return total + smoothing * np.diff(steps)


def _column(cloud: Cloud, name: str) -> Array:
    return np.asarray(cloud[name], dtype=float)[..., None]


def _tau_times_tex(cloud: Cloud, line: int) -> Array:
    """Peak τ × Tex, K. At 1/Tex = 0 it comes from the column density instead."""
    index = LINES.index(line)
    inverse = _column(cloud, f"inv_tex_{line}")
    at_zero = inverse == 0
    ratio = _column(cloud, f"tau_{line}") / np.where(at_zero, 1.0, inverse)
    if not at_zero.any():
        return ratio
    per_sublevel = 10 ** _column(cloud, "log_n1") / 3
    if LOWER_LEVEL[index] == 1 and {"inv_tex_1612", "inv_tex_1665"} <= cloud.keys():
        per_sublevel = per_sublevel * np.exp(
            LINE_TEMPERATURE[0] * _column(cloud, "inv_tex_1612")
            - LINE_TEMPERATURE[1] * _column(cloud, "inv_tex_1665")
        )
    limit = OPACITY[index] * per_sublevel * LINE_TEMPERATURE[index] / _column(cloud, "fwhm")
    return np.where(at_zero, limit, ratio)
