"""From settings to the normalised prior of one component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import lgamma

import numpy as np
from scipy.special import ndtr

from ohsurvey._model.kernels.arrays import AMPLITUDES, BLOCK, CENTRE, LN_FWHM, Prior, record
from ohsurvey._model.mixtures import Gaussians, mixture
from ohsurvey._model.models import MODELS, CloudModel
from ohsurvey._results import ModelName
from ohsurvey._settings.fit import FitSettings, Model, Priors
from ohsurvey._sightline import MAIN_LINES, Array


@dataclass(frozen=True, eq=False)
class ComponentPrior:
    """The prior of everything but the centre: ``blocks`` cover the parameters in order."""

    model: ModelName
    lines: tuple[int, ...]
    free: tuple[int, ...]  # lines whose peaks are parameters
    mixing: Array  # (line, amplitude): the four peaks in terms of the free ones
    blocks: tuple[Gaussians, ...]
    packed: Prior

    @property
    def definition(self) -> CloudModel:
        """The model that this is a prior of."""
        return MODELS[self.model]

    @property
    def n_params(self) -> int:
        """Parameters in one component."""
        return LN_FWHM + sum(block.means.shape[1] for block in self.blocks)

    def columns(self, natural: Array) -> dict[str, Array]:
        """Catalogue columns of natural parameters along the last axis."""
        fwhm = np.exp(natural[..., LN_FWHM])
        own = self.definition.columns(fwhm, natural[..., AMPLITUDES:], self.mixing, self.lines)
        return {"velocity": natural[..., CENTRE], "fwhm": fwhm} | own

    def sampled(self, clouds: Sequence[Mapping[str, float]]) -> Array:
        """Clouds given as catalogue columns, in the sampled parameters: (cloud, parameter)."""
        natural = [
            [
                cloud["velocity"],
                np.log(cloud["fwhm"]),
                *self.definition.amplitudes(cloud, self.free),
            ]
            for cloud in clouds
        ]
        return self.definition.to_sampled(np.array(natural, float).reshape(-1, self.n_params))

    def main_line_signs(self, sampled: Array) -> Array:
        """The sign of each component's two main lines together, or 0 if neither was observed."""
        return np.sign(sampled @ self._main_lines)

    @cached_property
    def _main_lines(self) -> Array:
        observed = np.array([float(line in self.lines) for line in MAIN_LINES])
        weights = observed @ self.definition.main_lines(self.mixing)
        return np.append(np.zeros(AMPLITUDES), weights)[: self.n_params]

    def ln_density(self, natural: Array, v_min: float, v_max: float) -> float:
        """ln of the prior of a model, (component, natural parameter).

        That is the paper's Eq. 11 for the centres, N! / (v_max − v_min)ᴺ, times the density of each
        component's other parameters. Velocities are in km/s.
        """
        total, first = lgamma(len(natural) + 1) - len(natural) * np.log(v_max - v_min), LN_FWHM
        for block in self.blocks:
            size = block.means.shape[1]
            total += block.ln_density(natural[:, first : first + size]).sum()
            first += size
        return float(total)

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
    amplitudes = MODELS[model].amplitude_prior(priors, options, lines)
    blocks = [mixture(priors.log_fwhm, np.log(10)), *amplitudes.blocks]
    return ComponentPrior(
        model, lines, amplitudes.free, amplitudes.mixing, tuple(blocks), _pack(blocks)
    )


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
    shown = MODELS[model].described_lines(lines)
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


def _pack(blocks: list[Gaussians]) -> Prior:
    total = sum(len(block.weights) for block in blocks)
    packed = Prior(
        blocks=np.zeros(len(blocks), BLOCK),
        ln_norm=np.zeros(total),
        cumulative=np.zeros(total),
        mean=np.zeros((total, 4)),
        factor=np.zeros((total, 4, 4)),
    )
    first, begin = LN_FWHM, 0
    for i, block in enumerate(blocks):
        size, end = block.means.shape[1], begin + len(block.weights)
        factor = np.linalg.cholesky(np.linalg.inv(block.covariances))
        ln_peak = np.log(np.diagonal(factor, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        packed.blocks[i] = record(BLOCK, first=first, size=size, begin=begin, end=end)
        packed.ln_norm[begin:end] = np.log(block.weights) + ln_peak
        packed.cumulative[begin:end] = np.cumsum(block.weights)
        packed.mean[begin:end, :size] = block.means
        packed.factor[begin:end, :size, :size] = factor
        first, begin = first + size, end
    return packed
