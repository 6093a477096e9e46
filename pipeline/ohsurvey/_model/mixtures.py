"""Mixtures of Gaussians, from which every prior but that of the centre is built."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import logsumexp

from ohsurvey._model.lines import SUM_RULE
from ohsurvey._settings.fit import Mixture
from ohsurvey._sightline import Array

SCALE_RATIO = 3.2  # between neighbouring terms of a scaled prior: close enough to leave no gaps
MAX_SCALES = 16  # bounds the cost of a prior with a very wide range
# The share of ordinary clouds at each scale beyond the largest. Without them, one very strong cloud
# is more probable as a stack of weaker ones.
GIANTS = (0.012, 0.003)
# An ordinary cloud of unit scale: peaks near the thermal ratios 1:5:9:1, varied by these
# independent patterns (overall depth, main-line ratio, conjugate satellites, each satellite).
THERMAL = np.array([1, 5, 9, 1]) / 9
PATTERNS = np.array(
    [0.5 * THERMAL, [0, 0.3, 0, 0], [0.45, 0, 0, -0.45], [0.25, 0, 0, 0], [0, 0, 0, 0.25]]
)
ANOMALOUS_SPREAD = 0.8  # σ of each peak of an anomalous cloud of unit scale


@dataclass(frozen=True)
class Gaussians:
    """A mixture over one or more parameters."""

    weights: Array  # (term), adding up to 1
    means: Array  # (term, parameter)
    covariances: Array  # (term, parameter, parameter)

    def ln_density(self, values: Array) -> Array:
        """ln of the density at each row of (row, parameter)."""
        offsets = values[:, None] - self.means
        distance = np.einsum("rti,tij,rtj->rt", offsets, np.linalg.inv(self.covariances), offsets)
        ln_volume = np.linalg.slogdet(2 * np.pi * self.covariances)[1]
        return logsumexp(-0.5 * (distance + ln_volume), b=self.weights, axis=1)


def mixture(terms: Mixture, unit: float = 1.0) -> Gaussians:
    """The mixture of one parameter that a setting describes, with its values times ``unit``."""
    weights, means, sigmas = np.array(terms, dtype=float).T
    variances = (unit * sigmas[:, None, None]) ** 2
    return Gaussians(weights / weights.sum(), unit * means[:, None], variances)


def independent_peaks(terms: Mixture) -> Gaussians:
    """Four peaks that each follow one mixture, as in the paper's section 3.2."""
    one = mixture(terms)
    choices = np.array(list(product(range(len(one.weights)), repeat=4)))
    variances = one.covariances[choices, 0, 0][:, :, None] * np.eye(4)
    return Gaussians(one.weights[choices].prod(axis=1), one.means[choices, 0], variances)


def scaled_peaks(limits: tuple[float, float], anomalous: float, negative: float) -> Gaussians:
    """Clouds of one shape at scales spread evenly in the logarithm."""
    count = min(1 + round(np.log(limits[1] / limits[0]) / np.log(SCALE_RATIO)), MAX_SCALES)
    shapes = [
        ((1 - anomalous) * (1 - negative), THERMAL, PATTERNS.T @ PATTERNS),
        ((1 - anomalous) * negative, -THERMAL, PATTERNS.T @ PATTERNS),
        (anomalous, np.zeros(4), ANOMALOUS_SPREAD**2 * np.eye(4)),
    ]
    terms = [
        (weight * (1 - sum(GIANTS)) / count, scale * mean, scale**2 * covariance)
        for scale in np.geomspace(*limits, count)
        for weight, mean, covariance in shapes
        if weight > 0
    ]
    for step, share in enumerate(GIANTS, 1):
        scale = limits[1] * SCALE_RATIO**step
        terms.append((share, scale * THERMAL, scale**2 * PATTERNS.T @ PATTERNS))
    return Gaussians(*(np.array(part) for part in zip(*terms, strict=True)))


def obey_sum_rule(peaks: Gaussians, tolerance: float) -> Gaussians:
    """Condition each Gaussian on a sum-rule residual of zero, give or take a share of its own."""
    pull = peaks.covariances @ SUM_RULE
    gain = pull / ((1 + tolerance**2) * (pull @ SUM_RULE))[:, None]
    means = peaks.means - gain * (peaks.means @ SUM_RULE)[:, None]
    return Gaussians(peaks.weights, means, peaks.covariances - gain[:, :, None] * pull[:, None, :])
