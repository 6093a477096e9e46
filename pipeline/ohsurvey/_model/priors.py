"""From settings to the normalised prior of one component."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import ndtr

from ohsurvey._model.kernels.arrays import AMPLITUDES, BLOCK, CENTRE, LN_FWHM, Prior
from ohsurvey._model.kernels.components import natural_columns
from ohsurvey._model.lines import SUM_RULE
from ohsurvey._results import ModelName
from ohsurvey._settings.fit import FitSettings, Mixture, Model, Priors
from ohsurvey._sightline import LINES, Array

SCALE_RATIO = 3.2  # between neighbouring terms of a scaled prior: close enough to leave no gaps
MAX_SCALES = 16
# The share of ordinary clouds at each scale beyond the largest. Without them, one very strong cloud
# is more probable as a stack of weaker ones.
GIANTS = (0.012, 0.003)
# An ordinary cloud of unit scale: peaks near the thermal ratios 1:5:9:1, varied by these
# independent patterns (overall depth, main-line ratio, conjugate satellites, each satellite).
THERMAL = np.array([1, 5, 9, 1]) / 9
PATTERNS = np.array(
    [0.5 * THERMAL, [0, 0.3, 0, 0], [0.45, 0, 0, -0.45], [0.25, 0, 0, 0], [0, 0, 0, 0.25]]
)
ANOMALOUS_SPREAD = 0.8
ABSORBING_SHARE = 0.3  # of ordinary clouds seen in brightness


@dataclass(frozen=True)
class Gaussians:
    """A mixture over one or more parameters."""

    weights: Array  # (term), adding up to 1
    means: Array  # (term, parameter)
    covariances: Array  # (term, parameter, parameter)


@dataclass(frozen=True)
class ComponentPrior:
    """The prior of everything but the centre: ``blocks`` cover the parameters in order."""

    model: ModelName
    lines: tuple[int, ...]
    free: tuple[int, ...]  # lines whose peaks are parameters
    mixing: Array
    blocks: tuple[Gaussians, ...]
    packed: Prior

    @property
    def n_params(self) -> int:
        """Parameters in one component."""
        return AMPLITUDES + (4 if self.model == "on_off" else len(self.free))

    def columns(self, natural: Array) -> dict[str, Array]:
        """Catalogue columns of natural parameters."""
        return natural_columns(self.model, self.mixing, self.lines, natural)

    def main_line_signs(self, sampled: Array) -> Array:
        """The sign of each component's two main lines together, or 0 if neither was observed."""
        observed = [float(line in self.lines) for line in (1665, 1667)]
        if self.model == "on_off":
            return np.sign(sampled[:, -2:] @ observed)
        return np.sign(sampled[:, AMPLITUDES:] @ (observed @ self.mixing[1:3, : len(self.free)]))

    def quantiles(self, natural: Array) -> Array:
        """Where each parameter after the centre lies in its marginal prior, from 0 to 1."""
        found, first = [], LN_FWHM
        for block in self.blocks:
            sigma = np.sqrt(np.diagonal(block.covariances, axis1=1, axis2=2))
            values = natural[first : first + sigma.shape[1]]
            found.append(block.weights @ ndtr((values - block.means) / sigma))
            first += len(values)
        return np.concatenate(found)


@lru_cache(maxsize=64)
def component_prior(
    priors: Priors, options: Model, model: ModelName, lines: tuple[int, ...]
) -> ComponentPrior:
    """The prior of one component seen in these lines."""
    blocks, free, mixing = [_mixture(priors.log_fwhm, np.log(10))], lines, np.zeros((4, 4))
    if model == "on_off":
        main = _mixture(priors.inv_tex_main)
        blocks += [_mixture(priors.log_n1), _mixture(priors.inv_tex_1612), main, main]
    else:
        peaks = _peaks(priors, model)
        if model == "optical_depth" and options.sum_rule != "free":
            exact = options.sum_rule == "exact"
            peaks = _obey_sum_rule(peaks, 0.0 if exact else options.sum_rule_tolerance)
            if exact and lines == LINES:
                free = LINES[:3]
                mixing[3, :3] = -SUM_RULE[:3]
        kept = [LINES.index(line) for line in free]
        mixing[kept, range(len(kept))] = 1
        covariances = peaks.covariances[:, kept][:, :, kept]
        blocks.append(Gaussians(peaks.weights, peaks.means[:, kept], covariances))
    return ComponentPrior(model, lines, free, mixing, tuple(blocks), _pack(blocks))


def draw_clouds(
    rng: np.random.Generator,
    settings: FitSettings,
    model: ModelName,
    lines: tuple[int, ...],
    v_min: float,
    v_max: float,
    n: int,
) -> list[dict[str, float]]:
    """Draw clouds from the priors, as catalogue columns."""
    shown = LINES if model == "on_off" else tuple(sorted(lines))
    prior = component_prior(settings.priors, settings.model, model, shown)
    natural = np.empty((n, prior.n_params))
    natural[:, CENTRE] = rng.uniform(v_min, v_max, n)
    first = LN_FWHM
    for block in prior.blocks:
        size, terms = block.means.shape[1], rng.choice(len(block.weights), n, p=block.weights)
        spread = np.linalg.cholesky(block.covariances)[terms] @ rng.normal(size=(n, size, 1))
        natural[:, first : first + size] = block.means[terms] + spread[..., 0]
        first += size
    columns = prior.columns(natural)
    return [{name: float(values[i]) for name, values in columns.items()} for i in range(n)]


def _mixture(terms: Mixture, unit: float = 1.0) -> Gaussians:
    weights, means, sigmas = np.array(terms, dtype=float).T
    variances = (unit * sigmas[:, None, None]) ** 2
    return Gaussians(weights / weights.sum(), unit * means[:, None], variances)


def _peaks(priors: Priors, model: ModelName) -> Gaussians:
    """The joint prior of all four peaks."""
    if model == "brightness":
        return _scaled(priors.tb_range, priors.anomalous, ABSORBING_SHARE)
    if priors.tau == "scaled":
        return _scaled(priors.tau_range, priors.anomalous, 0.0)
    one = _mixture(priors.tau)
    choices = np.array(list(product(range(len(one.weights)), repeat=4)))
    variances = one.covariances[choices, 0, 0][:, :, None] * np.eye(4)
    return Gaussians(one.weights[choices].prod(axis=1), one.means[choices, 0], variances)


def _scaled(limits: tuple[float, float], anomalous: float, negative: float) -> Gaussians:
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


def _obey_sum_rule(peaks: Gaussians, tolerance: float) -> Gaussians:
    """Condition each Gaussian on a sum-rule residual of zero, give or take a share of its own."""
    pull = peaks.covariances @ SUM_RULE
    gain = pull / ((1 + tolerance**2) * (pull @ SUM_RULE))[:, None]
    means = peaks.means - gain * (peaks.means @ SUM_RULE)[:, None]
    return Gaussians(peaks.weights, means, peaks.covariances - gain[:, :, None] * pull[:, None, :])


def _pack(blocks: list[Gaussians]) -> Prior:
    total = sum(len(block.weights) for block in blocks)
    packed = Prior(
        np.zeros(len(blocks), BLOCK),
        np.zeros(total),
        np.zeros(total),
        np.zeros((total, 4)),
        np.zeros((total, 4, 4)),
    )
    first, begin = LN_FWHM, 0
    for i, block in enumerate(blocks):
        size, end = block.means.shape[1], begin + len(block.weights)
        factor = np.linalg.cholesky(np.linalg.inv(block.covariances))
        ln_peak = np.log(np.diagonal(factor, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        packed.blocks[i] = (first, size, begin, end)
        packed.ln_norm[begin:end] = np.log(block.weights) + ln_peak
        packed.cumulative[begin:end] = np.cumsum(block.weights)
        packed.mean[begin:end, :size] = block.means
        packed.factor[begin:end, :size, :size] = factor
        first, begin = first + size, end
    return packed
