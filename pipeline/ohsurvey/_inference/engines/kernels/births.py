"""The importance sampler's proposal: Student-t densities at the modes, and births.

A birth adds one faint component, from the prior or from its own Student-t, to a posterior draw
of the rung below. Births cover surplus components, which can hide anywhere under the noise. Their
density holds the lower rung's exact posterior, so the components that the two rungs share add no
error to the Bayes factor.
"""

from typing import NamedTuple

import numpy as np

from ohsurvey._inference.engines.kernels.mixture import (
    Labels,
    StudentMixture,
    draw_student,
    ln_student,
)
from ohsurvey._model.kernels.arrays import Data, Integers, Posterior, Work
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.likelihood import strength
from ohsurvey._model.kernels.numerics import add_logs, copy
from ohsurvey._model.kernels.posterior import draw_component, ln_component_prior, ln_posterior
from ohsurvey._sightline import Array

FAINT = 36.0  # (S/N)² below which a draw from the prior is worth a likelihood
ATTEMPTS_PER_BIRTH = 40


class Births(NamedTuple):
    """The rung below, and where its new components come from."""

    parents: Array  # (draw, parameter), equally weighted
    ln_evidence: float  # of the rung below
    bumps: StudentMixture  # each over one component
    attempts: Integers  # (1): draws from the prior, faint or not; `propose` sets it


class Sources(NamedTuple):
    """Everything that proposes models of one rung, and scratch space."""

    modes: StudentMixture
    births: Births
    labels: Labels
    rest: Array  # a model of one component fewer


@entry
def propose(posterior: Posterior, sources: Sources, n_faint: int, seed: int, thetas: Array) -> int:
    """Fill ``thetas`` with the draws that stand, and return their number."""
    np.random.seed(seed)
    data, prior, work = posterior
    modes, births, labels, _ = sources
    size, n = data.n_params, 0
    for b in range(len(modes.draws)):
        for _ in range(modes.draws[b]):
            n += draw_student(modes, b, thetas[n], size, labels)
    first_birth = n
    for b in range(len(births.bumps.draws)):
        for _ in range(births.bumps.draws[b]):
            n += draw_student(births.bumps, b, thetas[n, -size:], size, labels)
    births.attempts[0], wanted = 0, n + n_faint
    while n < wanted and births.attempts[0] < ATTEMPTS_PER_BIRTH * n_faint:
        births.attempts[0] += 1
        draw_component(data, prior, thetas[n, -size:])
        n += strength(data, work, thetas[n, -size:]) < FAINT
    for i in range(first_birth, n):
        copy(births.parents[int(np.random.random() * len(births.parents))], thetas[i])
    return n


@entry
def weigh(
    posterior: Posterior, sources: Sources, thetas: Array, ln_weights: Array, origins: Integers
) -> None:
    """ln of the posterior over the summed density of all the draws, for each row.

    ``origins`` receives what proposes each row most: a mode, then a bump, or last the prior.
    """
    modes, births, labels, rest = sources
    size, n_modes = posterior.data.n_params, len(modes.draws)
    has_births = births.attempts[0] > 0 or len(births.bumps.draws) > 0
    for i in range(len(thetas)):
        theta, total, best = thetas[i], -np.inf, -np.inf
        ln_weights[i], origins[i] = ln_posterior(posterior, theta), 0
        if ln_weights[i] == -np.inf:
            continue
        for b in range(n_modes):
            density = ln_student(modes, b, theta, size, labels)
            total = add_logs(total, density)
            if density > best:
                best, origins[i] = density, b
        for first in range(0, len(theta) if has_births else 0, size):
            density, source = _ln_newborn(posterior, births, labels, theta[first : first + size])
            if density > -np.inf:
                _remove(theta, first, size, rest)
                density += ln_posterior(posterior, rest) - births.ln_evidence
                total = add_logs(total, density)
                if density > best:
                    best, origins[i] = density, n_modes + source
        ln_weights[i] -= total


@kernel
def _ln_newborn(
    posterior: Posterior, births: Births, labels: Labels, component: Array
) -> tuple[float, int]:
    """ln of the summed density of new components, and its main source."""
    data, prior, work = posterior
    total, source = -np.inf, len(births.bumps.draws)
    if births.attempts[0] > 0 and strength(data, work, component) < FAINT:
        total = np.log(births.attempts[0]) + ln_component_prior(data, prior, work, component)
    best = total
    for b in range(len(births.bumps.draws)):
        density = ln_student(births.bumps, b, component, len(component), labels)
        total = add_logs(total, density)
        if density > best:
            best, source = density, b
    return total, source


@inline
def _remove(theta: Array, first: int, size: int, rest: Array) -> None:
    copy(theta[:first], rest)
    copy(theta[first + size :], rest[first:])


@entry
def strengths(data: Data, work: Work, components: Array, out: Array) -> None:
    """Roughly (S/N)² of each row, a component."""
    for k in range(len(components)):
        out[k] = strength(data, work, components[k])
