"""The compiled prior, and the posterior that the samplers see.

Components are exchangeable, so a model is an unordered set of them. Its density is N! times that
of a labelled one, which is the same as the paper's ordering of the centres.
"""

import math
from typing import Any

import numpy as np

from ohsurvey._model.kernels.arrays import (
    CENTRE,
    LN_FWHM,
    Data,
    Derivatives,
    Posterior,
    Prior,
    Work,
)
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.components import pull_back, to_natural, to_sampled
from ohsurvey._model.kernels.jacobian import Expansion, add_likelihood_slopes
from ohsurvey._model.kernels.likelihood import ln_likelihood
from ohsurvey._model.kernels.numerics import add_scaled, exp, fill, solve_upper
from ohsurvey._sightline import Array

LEAST_SHARE = 1e-4  # a Gaussian with less of a mixture's density adds nothing to its slopes
# Curvature added so that steps and proposals stay local for a component that the data do not see.
CENTRE_STIFFNESS = 1.0  # per FWHM²
WIDTH_STIFFNESS = 1.0


@inline
def _term_offset(prior: Prior, block: Any, term: int, natural: Array, j: int) -> float:
    """Element j of Lᵀ(x − μ) for one Gaussian of a block."""
    z = 0.0
    for i in range(j, block.size):
        z += prior.factor[term, i, j] * (natural[block.first + i] - prior.mean[term, i])
    return z


@inline
def _ln_block(prior: Prior, block: Any, natural: Array, shares: Array) -> float:
    """ln of one block's density. ``shares`` receives each term's share of it."""
    highest, shares = -np.inf, shares[: block.end - block.begin]
    for t in range(len(shares)):
        shares[t] = prior.ln_norm[block.begin + t]
        for j in range(block.size):
            shares[t] -= 0.5 * _term_offset(prior, block, block.begin + t, natural, j) ** 2
        highest = max(highest, shares[t])
    total = 0.0
    for t in range(len(shares)):
        shares[t] = exp(shares[t] - highest)
        total += shares[t]
    for t in range(len(shares)):
        shares[t] /= total
    return highest + np.log(total)


@kernel
def ln_component_prior(data: Data, prior: Prior, work: Work, component: Array) -> float:
    """ln of one component's prior density in the sampled parameters."""
    total = to_natural(data, component, work.natural) - np.log(data.v_max - data.v_min)
    if not (data.v_min <= component[CENTRE] <= data.v_max and abs(total) < np.inf):
        return -np.inf
    for block in prior.blocks:
        total += _ln_block(prior, block, work.natural, work.shares)
    return total


@kernel
def draw_component(data: Data, prior: Prior, component: Array) -> None:
    """Draw one component from the prior."""
    component[CENTRE] = data.v_min + (data.v_max - data.v_min) * np.random.random()
    for block in prior.blocks:
        term, chance = block.begin, np.random.random()
        while term < block.end - 1 and prior.cumulative[term] < chance:
            term += 1
        values = component[block.first : block.first + block.size]
        for j in range(block.size):
            values[j] = np.random.standard_normal()
        solve_upper(prior.factor[term], values)
        add_scaled(prior.mean[term, : block.size], 1.0, values)
    to_sampled(data, component)


@kernel
def ln_posterior(posterior: Posterior, theta: Array) -> float:
    """ln of prior × L / L₀. Its integral over unordered sets of components is Z / Z₀."""
    data, prior, work = posterior
    size = data.n_params
    total = math.lgamma(len(theta) // size + 1.0)
    for first in range(0, len(theta), size):
        total += ln_component_prior(data, prior, work, theta[first : first + size])
    if total > -np.inf:
        total += ln_likelihood(data, work, theta)
    return total if abs(total) < np.inf else -np.inf


@entry
def ln_posteriors(posterior: Posterior, thetas: Array, out: Array) -> None:
    """`ln_posterior` of each row."""
    for i in range(len(thetas)):
        out[i] = ln_posterior(posterior, thetas[i])


@kernel
def _add_prior_slopes(
    posterior: Posterior, slopes: Derivatives, theta: Array, first: int, out: Expansion
) -> float:
    """Add one component's prior, and return ln of its density in the natural parameters.

    Each Gaussian of a mixture counts by its share of the density.
    """
    data, prior, work = posterior
    size, own = data.n_params, slopes.prior
    component, ln_density = theta[first : first + size], 0.0
    for a in range(size + 1):
        fill(own[a], 0.0)
    for block in prior.blocks:
        ln_density += _ln_block(prior, block, work.natural, work.shares)
        for term in range(block.begin, block.end):
            share, factor = work.shares[term - block.begin], prior.factor[term]
            for j in range(block.size if share > LEAST_SHARE else 0):
                z = _term_offset(prior, block, term, work.natural, j)
                for a in range(j, block.size):
                    own[size, block.first + a] -= share * z * factor[a, j]
                    for b in range(j, block.size):
                        own[block.first + a, block.first + b] += share * factor[a, j] * factor[b, j]
    # The curvature changes variables on both sides: its rows, and then its columns.
    for a in range(size + 1):
        pull_back(data, component, own[a])
    for a in range(size):
        for b in range(a):
            own[a, b], own[b, a] = own[b, a], own[a, b]
    for a in range(size):
        pull_back(data, component, own[a])
        out.gradient[first + a] += own[size, a]
        for b in range(a + 1):
            out.fisher[first + a, first + b] += own[a, b]
    span = min(exp(component[LN_FWHM]), (data.v_max - data.v_min) / 3)
    out.fisher[first + CENTRE, first + CENTRE] += CENTRE_STIFFNESS / span**2
    out.fisher[first + LN_FWHM, first + LN_FWHM] += WIDTH_STIFFNESS
    return ln_density - np.log(data.v_max - data.v_min)


@kernel
def expand(
    posterior: Posterior, slopes: Derivatives, theta: Array, out: Expansion
) -> tuple[float, float, float]:
    """The posterior to second order around a model.

    The gradient and curvature are those of the density in the natural parameters, whose modes are
    not dragged towards zero amplitude by the change of variables.

    Returns
    -------
    ln of that density, `ln_posterior`, and ln(L / L₀); all −inf for an impossible model.
    """
    data, work, size = posterior.data, posterior.work, posterior.data.n_params
    ln_prior, ln_jacobian = math.lgamma(len(theta) // size + 1.0), 0.0
    fill(out.gradient, 0.0)
    for i in range(len(theta)):
        fill(out.fisher[i, : i + 1], 0.0)
    for first in range(0, len(theta), size):
        ln_jacobian += to_natural(data, theta[first : first + size], work.natural)
        if not (data.v_min <= theta[first + CENTRE] <= data.v_max and abs(ln_jacobian) < np.inf):
            return -np.inf, -np.inf, -np.inf
        ln_prior += _add_prior_slopes(posterior, slopes, theta, first, out)
    gain = add_likelihood_slopes(data, work, slopes, theta, out) if ln_prior > -np.inf else np.nan
    if not abs(gain) < np.inf:
        return -np.inf, -np.inf, -np.inf
    return gain + ln_prior, gain + ln_prior + ln_jacobian, gain
