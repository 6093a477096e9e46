"""The sightlines that the speed benchmark fits, and the least-squares fit that it compares with."""

import numpy as np
from astropy.table import Table
from scipy.optimize import least_squares

from ohsurvey._sightline import LINES, Sightline, Spectrum

VELOCITY = np.linspace(-10, 10, 201)
TAU_RMS, TEXP_RMS, BACKGROUND = 0.02, 0.15, 3.0
# The appendix of Petzler, Dawson & Wardle (2021): centre, log FWHM, log N1, three 1/Tex.
TRUTH = np.array(
    [
        [-3, 0.114, 14.0, 0.2, 0.067, 0.067],
        [-1, 0.255, 14.5, -0.2, 0.1, 0.067],
        [3, -0.097, 13.5, 0.067, 0.2, 0.1],
    ]
)
NU = np.array([1612.231e6, 1665.402e6, 1667.359e6, 1720.530e6])
EINSTEIN_A = np.array([1.302e-11, 7.177e-11, 7.778e-11, 9.496e-12])
G_UPPER = np.array([3, 3, 5, 5])
T_LINE = 4.799243e-11 * NU
OPACITY = (2.99792458e10 / NU) ** 3 * G_UPPER * EINSTEIN_A / (8 * np.pi * 1e5 * 1.064467)
NOISE = np.repeat([TAU_RMS, TEXP_RMS], 4)[:, None]


def plain_model(parameters):
    """Four τ and four Texp spectra, as one would write them in NumPy."""
    tau_total, texp = np.zeros((2, 4, len(VELOCITY)))
    for centre, log_fwhm, log_n1, x12, x65, x67 in parameters.reshape(-1, 6):
        inv_tex = np.array([x12, x65, x67, (NU[1] * x65 + NU[2] * x67 - NU[0] * x12) / NU[3]])
        level_2 = np.exp(T_LINE[0] * x12 - T_LINE[1] * x65)
        lower = 10**log_n1 / 3 * np.array([level_2, 1, level_2, 1])
        fwhm = 10**log_fwhm
        peak = OPACITY * lower * -np.expm1(-T_LINE * inv_tex) / fwhm
        tau = peak[:, None] * np.exp(-4 * np.log(2) * ((VELOCITY - centre) / fwhm) ** 2)
        tau_total += tau
        texp += (1 / inv_tex[:, None] - BACKGROUND) * -np.expm1(-tau)
    return np.vstack([tau_total, texp])


def appendix(seed):
    """The paper's example with fresh noise."""
    values = plain_model(TRUTH) + NOISE * np.random.default_rng(seed).normal(
        size=(8, len(VELOCITY))
    )
    ones = np.ones(len(VELOCITY))
    tau = [Spectrum(n, "tau", VELOCITY, values[i], TAU_RMS * ones) for i, n in enumerate(LINES)]
    texp = [
        Spectrum(n, "texp", VELOCITY, values[4 + i], TEXP_RMS * ones, BACKGROUND * ones)
        for i, n in enumerate(LINES)
    ]
    return Sightline(f"appendix{seed}", (*tau, *texp))


def least_squares_fit(sightline):
    """Levenberg–Marquardt with finite differences, started at the truth."""
    data = np.array([spectrum.value for spectrum in sightline.spectra])
    return least_squares(
        lambda p: ((plain_model(p) - data) / NOISE).ravel(), TRUTH.ravel(), method="lm"
    )


def empty(seed, channels):
    """Noise of unknown size in four lines, each on its own grid of 0.1 km/s."""
    rng, grid = np.random.default_rng(seed), 0.1 * (np.arange(channels) - channels / 2)
    spectra = [
        Spectrum(n, "absorption", grid * 1667 / n, rng.normal(0, 0.02, channels)) for n in LINES
    ]
    return Sightline(f"empty{seed}", tuple(spectra))


def save(sightline, folder):
    """Write a sightline whose spectra share a grid as a CSV table."""
    table = Table({"velocity": sightline.spectra[0].velocity})
    for spectrum in sightline.spectra:
        table[spectrum.name], table[f"{spectrum.name}_rms"] = spectrum.value.round(7), spectrum.rms
        if spectrum.tbg is not None:
            table[f"tbg_{spectrum.line}"] = spectrum.tbg
    table.write(path := folder / f"{sightline.name}.csv")
    return path


def print_header():
    print("| Work | Against | Target | Measured | Met |\n" + "| --- " * 5 + "|")


def print_row(work, against, target, measured, met):
    word = {True: "yes", False: "**no**", None: ""}[met if met is None else bool(met)]
    print(f"| {work} | {against} | {target} | {measured} | {word} |", flush=True)
