"""Mixtures of Student-t densities over unordered sets of components.

Each gives a set the density of one labelling alone, the one that `match_labels` finds. A draw
that does not match its own labels is dropped. The mixture then integrates to less than one, which
importance sampling allows, and no sum over N! labellings is needed.
"""

from typing import NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import Integers
from ohsurvey._model.kernels.compiled import entry, kernel, view
from ohsurvey._model.kernels.numerics import add_scaled, copy, solve_upper, whiten
from ohsurvey._sightline import Array

MAX_COMPONENTS = 64


class StudentMixture(NamedTuple):
    """Student-t densities with common degrees of freedom, and how many draws each gives."""

    draws: Integers  # (Student-t)
    mean: Array  # (Student-t, parameter)
    factor: Array  # (Student-t, parameter, parameter): Cholesky factor of its precision
    sharpness: Array  # (Student-t, parameter): 1 / marginal σ
    ln_peak: Array  # (Student-t)
    freedom: float
    edge: float  # squared distance at which a Student-t is cut off


class Labels(NamedTuple):
    """Scratch for matching components to a Student-t's slots."""

    cost: Array  # (slot, component)
    order: Integers  # (slot): the component in it
    offset: Array  # (parameter)


def make_labels() -> Labels:
    """Scratch for any number of components."""
    size = MAX_COMPONENTS
    return Labels(np.empty((size, size)), np.empty(size, np.int64), np.empty(6 * size))


@kernel
def match_labels(theta: Array, mean: Array, sharpness: Array, size: int, labels: Labels) -> float:
    """Put a near component in each slot of ``labels.order``; return the largest squared distance.

    Slots choose in turn and then trade in pairs, so the result ignores the order within theta.
    """
    count, cost, order = len(theta) // size, labels.cost, labels.order
    for slot in range(count):
        order[slot] = slot
        for k in range(count):
            total = 0.0
            for j in range(size):
                total += (
                    (theta[k * size + j] - mean[slot * size + j]) * sharpness[slot * size + j]
                ) ** 2
            cost[slot, k] = total
    for a in range(count):
        for b in range(a + 1, count):
            if cost[a, order[b]] < cost[a, order[a]]:
                order[a], order[b] = order[b], order[a]
    for _ in range(count):
        traded = False
        for a in range(count):
            for b in range(a + 1, count):
                if cost[a, order[b]] + cost[b, order[a]] < cost[a, order[a]] + cost[b, order[b]]:
                    order[a], order[b], traded = order[b], order[a], True
        if not traded:
            break
    worst = 0.0
    for slot in range(count):
        worst = max(worst, cost[slot, order[slot]])
    return worst


@view
def _reorder(theta: Array, size: int, labels: Labels) -> Array:
    """Theta in the order of the slots, in ``labels.offset``."""
    for slot in range(len(theta) // size):
        for j in range(size):
            labels.offset[slot * size + j] = theta[labels.order[slot] * size + j]
    return labels.offset[: len(theta)]


@kernel
def ln_student(students: StudentMixture, b: int, theta: Array, size: int, labels: Labels) -> float:
    """ln of one Student-t's density times its number of draws."""
    # No marginal distance can exceed the joint one, so a far set needs no more work.
    if (
        match_labels(theta, students.mean[b], students.sharpness[b], size, labels)
        > size * students.edge
    ):
        return -np.inf
    offset = _reorder(theta, size, labels)
    add_scaled(students.mean[b], -1.0, offset)
    distance = whiten(students.factor[b], offset)
    if not distance < students.edge:
        return -np.inf
    fall = 0.5 * (students.freedom + len(theta)) * np.log(1 + distance / students.freedom)
    return np.log(students.draws[b]) + students.ln_peak[b] - fall


@kernel
def draw_student(students: StudentMixture, b: int, theta: Array, size: int, labels: Labels) -> bool:
    """Draw from one Student-t, and say whether the draw stands."""
    stretch, distance = np.sqrt(students.freedom / np.random.chisquare(students.freedom)), 0.0
    for i in range(len(theta)):
        theta[i] = stretch * np.random.standard_normal()
        distance += theta[i] ** 2
    solve_upper(students.factor[b], theta)
    add_scaled(students.mean[b], 1.0, theta)
    match_labels(theta, students.mean[b], students.sharpness[b], size, labels)
    for slot in range(len(theta) // size):
        if labels.order[slot] != slot:
            return False
    return distance < students.edge


@entry
def relabel(thetas: Array, mean: Array, sharpness: Array, size: int, labels: Labels) -> None:
    """Reorder the components of each row to match a reference model."""
    for i in range(len(thetas)):
        match_labels(thetas[i], mean, sharpness, size, labels)
        copy(_reorder(thetas[i], size, labels), thetas[i])
