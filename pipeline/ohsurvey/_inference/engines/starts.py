"""Ways to alter a model, from which the search goes uphill to other modes."""

from collections.abc import Iterator

import numpy as np

from ohsurvey._inference.problem import Problem
from ohsurvey._model.kernels.arrays import AMPLITUDES, CENTRE, LN_FWHM
from ohsurvey._sightline import Array

VISIBLE = 25.0  # (S/N)² below which a component has too little shape to be worth altering
TOWERING = 1e4  # (S/N)² from which a neighbour of 1% matters
HEIR = 0.4  # a component this near a removed one, in widths and in ln FWHM / 3, takes its area
TOUCHING = 0.9  # the distance between two centres, over the sum of the FWHMs


def splits(problem: Problem, theta: Array) -> Iterator[Array]:
    """A model with each component as two side by side, and as a narrow one on a broad one."""
    components = problem.split(theta)
    for k in np.flatnonzero(problem.strengths(theta) >= VISIBLE):
        for shifts, widths in (((-0.25, 0.25), (0.8, 0.8)), ((0, 0), (0.65, 1.5))):
            pair = np.tile(components[k], (2, 1))
            pair[:, CENTRE] += np.exp(pair[0, LN_FWHM]) * np.array(shifts)
            pair[:, CENTRE] = pair[:, CENTRE].clip(problem.data.v_min, problem.data.v_max)
            pair[:, LN_FWHM] += np.log(widths)
            pair[:, AMPLITUDES:] /= 2
            yield np.concatenate([components[:k], components[k + 1 :], pair]).ravel()


def nudges(problem: Problem, theta: Array) -> Iterator[Array]:
    """A model with each component that lies under a stronger one made narrower, broader or moved.

    Such a component trades area with its neighbour along a ridge, which may have several tops.
    """
    (centres, widths), strengths = problem.shapes(theta), problem.strengths(theta)
    apart = np.abs(centres - centres[:, None]) / (widths + widths[:, None])
    apart[strengths <= strengths[:, None]] = np.inf
    for k in np.flatnonzero((apart.min(axis=1) < TOUCHING) & (strengths >= VISIBLE)):
        centre, fwhm, host = centres[k], widths[k], apart[k].argmin()
        for shape in (
            (centre, 0.6 * fwhm),
            (centre, 1.6 * fwhm),
            (centre - 0.4 * fwhm, 1.3 * fwhm),
            (centre + 0.4 * fwhm, 1.3 * fwhm),
            (centres[host], 2 * widths[host]),
        ):
            components = problem.split(theta).copy()
            components[k] = _reshaped(problem, components[k], *shape, shape[1] / fwhm)
            yield components.ravel()


def shoulders(problem: Problem, theta: Array) -> Iterator[Array]:
    """A model with a faint component on each flank of each towering one.

    The towering one bends to cover such a neighbour, so the residual shows no peak there.
    """
    components, (centres, widths) = problem.split(theta), problem.shapes(theta)
    for k in np.flatnonzero(problem.strengths(theta) >= TOWERING):
        for side in (-1, 1):
            shape = centres[k] + side * 0.65 * widths[k], 0.6 * widths[k]
            yield np.concatenate([theta, _reshaped(problem, components[k], *shape, 0.01)])


def _reshaped(problem: Problem, component: Array, centre: float, fwhm: float, area: float) -> Array:
    """A component with this centre and FWHM (km/s), and its areas multiplied by ``area``."""
    moved = component.copy()
    moved[CENTRE] = np.clip(centre, problem.data.v_min, problem.data.v_max)
    moved[LN_FWHM] = np.log(fwhm)
    moved[AMPLITUDES:] *= area
    return moved


def removals(problem: Problem, theta: Array) -> list[Array]:
    """A model without each of its components in turn. A close neighbour inherits its area."""
    components, (centres, widths) = problem.split(theta), problem.shapes(theta)
    starts = []
    for k in range(len(components)):
        apart = (
            np.abs(centres - centres[k]) / (widths + widths[k])
            + np.abs(np.log(widths / widths[k])) / 3
        )
        apart[k] = np.inf
        rest = components.copy()
        if apart.min() < HEIR:
            rest[apart.argmin(), AMPLITUDES:] += components[k, AMPLITUDES:]
        starts.append(np.delete(rest, k, axis=0).ravel())
    return starts
