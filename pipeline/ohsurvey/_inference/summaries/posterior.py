"""From a rung's posterior to components: labels, medians, intervals and draws."""

from dataclasses import dataclass

import numpy as np

from ohsurvey._inference.engines.evidence import Sampled
from ohsurvey._inference.engines.kernels.mixture import relabel
from ohsurvey._inference.engines.unresolved import spread
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import CENTRE
from ohsurvey._results import Estimate
from ohsurvey._sightline import Array

N_SUMMARY = (1000, 5000)  # fewest and most equally weighted draws behind the percentiles
PERCENTILES = (0.16, 0.5, 0.84)
# The ln likelihood by which the medians may fall short of the mode.
MISFIT, MISFIT_PER_PARAMETER = 2.5, 0.1


@dataclass(frozen=True)
class PosteriorSummary:
    """The accepted model, with its components in order of velocity.

    Attributes
    ----------
    theta
        The medians, as a model.
    columns
        Catalogue columns: (draw, component).
    ambiguous
        Whether the medians had to come from a part of the posterior in order to fit the data.
    """

    theta: Array
    columns: dict[str, Array]
    estimates: list[dict[str, Estimate]]
    ambiguous: bool


def summarise(
    problem: Problem, sampled: Sampled, mode: Mode, n_draws: int, rng: np.random.Generator
) -> PosteriorSummary:
    """Summarise a posterior so that its medians are themselves a good fit."""
    n = max(int(np.clip(2 * sampled.ess, *N_SUMMARY)), n_draws)
    thetas = _sort_labels(problem, sampled.resample(n, rng), mode)
    thetas = spread(problem, thetas, rng, sampled.covers_ridges)
    natural = problem.natural(thetas)
    core = _coherent_part(problem, thetas, natural, mode)
    ambiguous = len(core) < len(thetas)
    columns = problem.prior.columns(natural)
    stacked = np.stack(list(columns.values()))
    lo, middle, hi = _percentiles(stacked)
    if ambiguous:
        middle = _percentiles(stacked[:, core])[1]
        lo, hi = np.minimum(lo, middle), np.maximum(hi, middle)
    estimates = [
        {
            name: Estimate(float(middle[i, k]), float(lo[i, k]), float(hi[i, k]))
            for i, name in enumerate(columns)
        }
        for k in range(natural.shape[1])
    ]
    for own in estimates:
        own |= {name[4:]: _reciprocal(x) for name, x in own.items() if name.startswith("inv_tex")}
    return PosteriorSummary(_median_model(problem, natural[core]), columns, estimates, ambiguous)


def _percentiles(values: Array) -> Array:
    """Of (column, draw, component), as (percentile, column, component)."""
    ordered = np.sort(values.transpose(0, 2, 1))
    return np.stack([ordered[..., int(p * ordered.shape[-1])] for p in PERCENTILES])


def _reciprocal(inverse: Estimate) -> Estimate:
    """Tex from 1/Tex. If that interval spans zero, Tex has no bound on one side."""
    with np.errstate(divide="ignore"):
        middle, hi, lo = 1 / np.array([inverse.median, inverse.lo, inverse.hi])
    if inverse.lo <= 0 <= inverse.hi:
        lo, hi = (lo, np.inf) if middle > 0 else (-np.inf, hi)
    return Estimate(float(middle), float(lo), float(hi))


def _sort_labels(problem: Problem, thetas: Array, mode: Mode) -> Array:
    """Give each cloud one label in every draw, by matching to the mode and then to the medians."""
    if thetas.shape[1] == problem.size:
        return thetas
    relabel(thetas, mode.theta, mode.covariance.diagonal() ** -0.5, problem.size, problem.labels)
    lo, middle, hi = _percentiles(thetas[None, :400])[:, 0]
    scale = np.maximum(hi - lo, 0.1 * np.sqrt(mode.covariance.diagonal()))
    relabel(thetas, middle, 2 / scale, problem.size, problem.labels)
    components = problem.split(thetas)
    order = np.argsort(_percentiles(components[None, :, :, CENTRE])[1, 0])
    return components[:, order].reshape(thetas.shape)


def _median_model(problem: Problem, natural: Array) -> Array:
    middle = _percentiles(natural.transpose(1, 0, 2))[1]
    return problem.prior.definition.to_sampled(middle).ravel()


def _coherent_part(problem: Problem, thetas: Array, natural: Array, mode: Mode) -> np.ndarray:
    """The draws, all if possible, whose medians fit the data nearly as well as the mode does.

    Medians of a curved or many-peaked posterior can fall between its ridges. Then the set shrinks
    towards the mode until they do not.
    """

    def gain(kept: np.ndarray) -> float:
        return float(problem.gains(_median_model(problem, natural[kept])[None])[0])

    needed = mode.gain - MISFIT - MISFIT_PER_PARAMETER * len(mode.theta)
    everything = np.arange(len(thetas))
    if gain(everything) >= needed:
        return everything
    lo, middle, hi = _percentiles(thetas[None])[:, 0]
    sharpness = 1 / np.maximum(hi - lo, np.sqrt(mode.covariance.diagonal()))
    centre = mode.theta[None].copy()
    relabel(centre, middle, sharpness, problem.size, problem.labels)
    nearest = np.argsort((((thetas - centre) * sharpness) ** 2).sum(axis=1))
    parts = [everything, *(nearest[: len(thetas) >> halvings] for halvings in range(1, 6))]
    return max(parts, key=lambda part: min(gain(part), needed))
