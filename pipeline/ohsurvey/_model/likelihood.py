"""The likelihood and the evidence in plain NumPy. `kernels.likelihood` is tested against this."""

import numpy as np
from scipy.special import logsumexp

from ohsurvey._sightline import Array


def ln_likelihood(data: Array, model: Array, rms: Array | float) -> float:
    """ln L of one spectrum in white noise: the paper's Eq. 10.

    L = ∏ exp(−(dᵢ − mᵢ)² / 2σᵢ²) / (σᵢ √2π). All three arguments are in the spectrum's unit.
    """
    return float(np.sum(-0.5 * ((data - model) / rms) ** 2 - np.log(rms * np.sqrt(2 * np.pi))))


def ln_correlated_likelihood(data: Array, model: Array, covariance: Array) -> float:
    """Eq. 10 for noise of any covariance between channels, in the spectrum's unit squared."""
    residual = data - model
    chi2 = residual @ np.linalg.solve(covariance, residual)
    return float(-0.5 * (chi2 + np.linalg.slogdet(2 * np.pi * covariance)[1]))


def with_baseline(covariance: Array, polynomials: Array, sigma: float) -> Array:
    """The covariance that integrates out a baseline: C + σ² PᵀP.

    ``polynomials`` is (term, channel). Each coefficient has a Gaussian prior of width ``sigma``, in
    the spectrum's unit.
    """
    return covariance + sigma**2 * polynomials.T @ polynomials


def ln_evidence(ln_posteriors: Array, ln_proposals: Array) -> float:
    """ln Z = ln ∫ L × prior dθ, the denominator of the paper's Eq. 9, by importance sampling.

    The arguments are ln(L × prior) of some draws, and ln of the density that they were drawn from.
    """
    return float(logsumexp(ln_posteriors - ln_proposals) - np.log(len(ln_posteriors)))
