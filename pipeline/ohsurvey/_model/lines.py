"""The four ground-state lines of OH, and how level populations set their optical depths."""

import numpy as np
from numpy.typing import ArrayLike

from ohsurvey._sightline import LINES, Array

SPEED_OF_LIGHT = 299_792.458  # km/s
PLANCK_OVER_BOLTZMANN = 4.799243073e-11  # K/Hz
GAUSSIAN_AREA = float(np.sqrt(np.pi / (4 * np.log(2))))  # of unit peak and unit FWHM
FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

# In the order of LINES. The frequencies (Hz) were measured on cold molecules, to 15 Hz (0.003 km/s)
# or better: the main lines by Hudson et al. 2006 (Phys. Rev. Lett. 96, 143004), and the satellites
# by Lev et al. 2006 (Phys. Rev. A 74, 061402).
FREQUENCY = np.array([1_612_230_825.0, 1_665_401_803.0, 1_667_358_996.0, 1_720_529_887.0])
EINSTEIN_A = np.array([1.302e-11, 7.177e-11, 7.778e-11, 9.496e-12])  # 1/s
UPPER_WEIGHT = np.array([3.0, 3.0, 5.0, 5.0])
SUM_RULE = np.array([1.0, -1 / 5, -1 / 9, 1.0])  # its dot product with the four τ is zero
TYPICAL_INV_TEX = 0.15  # 1/K; stands in where the data say nothing

LEVEL_WEIGHT = np.array([3.0, 5.0, 3.0, 5.0])  # levels 1 to 4
LOWER_LEVEL = np.array([1, 0, 1, 0])  # of each line, counted from zero
LINE_TEMPERATURE = PLANCK_OVER_BOLTZMANN * FREQUENCY  # hν/k, K

# Peak τ × FWHM (km/s) for one molecule per cm² in each lower sublevel and none in the upper.
_WAVELENGTH = 1e5 * SPEED_OF_LIGHT / FREQUENCY  # cm
OPACITY = _WAVELENGTH**3 * UPPER_WEIGHT * EINSTEIN_A / (8 * np.pi * 1e5 * GAUSSIAN_AREA)


def rest_frequency(line: int) -> float:
    """Rest frequency of a line, Hz."""
    return float(FREQUENCY[LINES.index(line)])


def column_per_tex(line: int) -> float:
    """N(OH)/Tex for each km/s of a line's integrated τ, cm⁻² K⁻¹.

    It assumes that all sublevels are about equally filled, which holds for |Tex| ≫ 0.08 K.
    """
    index = LINES.index(line)
    return float(LEVEL_WEIGHT.sum() / (GAUSSIAN_AREA * OPACITY[index] * LINE_TEMPERATURE[index]))


def all_inv_tex(inv_tex: ArrayLike) -> Array:
    """Append 1/Tex(1720) to those of 1612, 1665 and 1667 (1/K, last axis): the paper's Eq. 3."""
    three = np.asarray(inv_tex, dtype=float)
    fourth = (three * FREQUENCY[:3] * (-1, 1, 1)).sum(axis=-1, keepdims=True) / FREQUENCY[3]
    return np.concatenate([three, fourth], axis=-1)


def level_columns(log_n1: ArrayLike, inv_tex: ArrayLike) -> Array:
    """Column densities of the four levels (cm⁻², last axis): the paper's Eq. 2.

    ``inv_tex`` holds 1/Tex of 1612, 1665 and 1667 MHz (1/K) along its last axis.
    """
    x = all_inv_tex(inv_tex) * LINE_TEMPERATURE
    steps = np.stack([0 * x[..., 0], x[..., 1] - x[..., 0], x[..., 1], x[..., 3]], axis=-1)
    n1 = 10.0 ** np.asarray(log_n1, dtype=float)[..., None]
    return n1 * LEVEL_WEIGHT / LEVEL_WEIGHT[0] * np.exp(-steps)


def peak_tau(fwhm: ArrayLike, log_n1: ArrayLike, inv_tex: ArrayLike) -> Array:
    """Peak optical depths of the four lines (last axis): the paper's Eq. 4. FWHM is in km/s."""
    per_sublevel = (level_columns(log_n1, inv_tex) / LEVEL_WEIGHT)[..., LOWER_LEVEL]
    net_absorption = -np.expm1(-all_inv_tex(inv_tex) * LINE_TEMPERATURE)
    return OPACITY * per_sublevel * net_absorption / np.asarray(fwhm, dtype=float)[..., None]


def sum_rule_residual(tau: ArrayLike) -> Array:
    """τ(1612) + τ(1720) − τ(1665)/5 − τ(1667)/9, which the paper's Eq. 5 sets to zero.

    ``tau`` holds the four peak optical depths along its last axis.
    """
    return np.asarray(tau, dtype=float) @ SUM_RULE


def on_off_columns(fwhm: ArrayLike, log_n1: ArrayLike, inv_tex: ArrayLike) -> dict[str, Array]:
    """The catalogue columns that follow from the on-off model's parameters."""
    tau, inverse = peak_tau(fwhm, log_n1, inv_tex), all_inv_tex(inv_tex)
    return {
        "log_n1": np.asarray(log_n1, dtype=float),
        "log_n_oh": np.log10(level_columns(log_n1, inv_tex).sum(axis=-1)),
        **{f"tau_{line}": tau[..., i] for i, line in enumerate(LINES)},
        **{f"inv_tex_{line}": inverse[..., i] for i, line in enumerate(LINES)},
    }
