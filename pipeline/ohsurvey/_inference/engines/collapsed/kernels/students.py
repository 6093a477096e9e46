"""A mixture of Student-t densities over unordered sets of shapes.

Each Student-t has a slot for some of the components. The rest are *strays*: surplus components,
too faint to see, which may lie anywhere. A set takes the density of one labelling alone, and a draw
that does not match its own labels is dropped, as in `engines.kernels.mixture`.
"""

from typing import NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import CENTRE, LANES, LN_FWHM, Integers
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.lanes import Lanes, element, every, exp, load, magnitude, store, where
from ohsurvey._sightline import Array


class Students(NamedTuple):
    """A slot's centre and ln FWHM are neighbours along the axes of parameters."""

    slots: Integers  # (Student-t): components that are not strays; they come first
    height: Array  # (Student-t): its peak density times its share, in a common unit
    mean: Array  # (Student-t, parameter)
    sharpness: Array  # (Student-t, parameter): 1 / marginal σ
    root: Array  # (Student-t, parameter, parameter): Cholesky factor of its covariance
    whitener: Array  # the inverse of that
    freedom: int  # of every Student-t. It is even, so that the density is a whole power.
    stray_mean: float  # a stray's ln FWHM is Gaussian, and its centre is uniform
    stray_sigma: float
    v_min: float
    v_max: float


class Located(NamedTuple):
    """Where draws lie in the mixture. Each goes to one Student-t, by its share of the density."""

    density: Array  # (draw), in the unit of ``height``; zero for a draw that is dropped
    owner: Array  # (draw): the number of that Student-t,
    distance: Array  # (draw): the squared distance from it,
    shapes: Array  # (parameter, draw): and the shapes in the order of its slots


class Moves(NamedTuple):
    """What `move` does to each draw."""

    owner: Integers  # (draw): the Student-t about which it moves
    memory: Array  # (draw): the share of its offset that it keeps
    stretch: Array  # (draw): the scale of the Gaussian that is added
    normals: Array  # (parameter, draw)


@entry
def move(students: Students, moves: Moves, shapes: Array) -> None:
    """Take an autoregressive step, which leaves each Student-t as it is, in (parameter, draw).

    A stray's centre takes a step round the segment, or stays where it was put if nothing is kept.
    """
    span = students.v_max - students.v_min
    for i in range(len(moves.owner)):
        b, kept, normals = moves.owner[i], moves.memory[i], moves.normals[:, i]
        fresh, d = np.sqrt(1 - kept**2), 2 * students.slots[b]
        for p in range(d):
            step, mean = 0.0, students.mean[b, p]
            for q in range(p + 1):
                step += students.root[b, p, q] * normals[q]
            shapes[p, i] = mean + kept * (shapes[p, i] - mean) + fresh * moves.stretch[i] * step
        for p in range(d, len(shapes), 2):
            place = (
                shapes[p + CENTRE, i] - students.v_min + kept * fresh * span * normals[p + CENTRE]
            )
            shapes[p + CENTRE, i] = students.v_min + place % span
            offset = kept * (shapes[p + LN_FWHM, i] - students.stray_mean)
            offset += fresh * students.stray_sigma * normals[p + LN_FWHM]
            shapes[p + LN_FWHM, i] = students.stray_mean + offset


@entry
def locate(
    students: Students, shapes: Array, origins: Array, chances: Array, trial: Array, out: Located
) -> None:
    """Fill ``out`` for a whole number of `LANES` of draws.

    ``origins`` is the Student-t that gave each draw, or −1. ``chances`` are uniform from 0 to 1.
    ``trial`` is scratch: (2, parameter, lane).
    """
    matched, offsets = trial[0], trial[1]
    for first in range(0, len(origins), LANES):
        total, stands, chance = every(0.0), every(1.0), load(chances, first)
        for b in range(len(students.slots)):
            _match(students, b, shapes, first, matched)
            distance = changed = every(0.0)
            for p in range(2 * students.slots[b]):
                store(offsets, p, load(matched, p) - students.mean[b, p])
                z = every(0.0)
                for q in range(p + 1):
                    z += students.whitener[b, p, q] * load(offsets, q)
                distance += z * z
                changed += magnitude(load(matched, p) - load(shapes, (p, first)))
            own = magnitude(load(origins, first) - b) < 0.5
            stands = where(own, where(every(0.0) < changed, 0.0, 1.0), stands)
            density = _density(students, b, matched, distance)
            total += density
            # One uniform number serves every choice, since what is left of it stays uniform.
            share = where(every(0.0) < total, density / total, 1.0)
            taken = chance < share
            chance = where(taken, chance / share, (chance - share) / (1 - share))
            store(out.owner, first, where(taken, b, load(out.owner, first)))
            store(out.distance, first, where(taken, distance, load(out.distance, first)))
            for p in range(len(shapes)):
                before = load(out.shapes, (p, first))
                store(out.shapes, (p, first), where(taken, load(matched, p), before))
        store(out.density, first, total * stands)


@inline
def _density(students: Students, b: int, matched: Array, distance: Lanes) -> Lanes:
    fall, density = students.freedom / (students.freedom + distance), every(students.height[b])
    for _ in range(students.freedom // 2 + students.slots[b]):
        density *= fall
    for p in range(2 * students.slots[b], len(matched), 2):
        z = (load(matched, p + LN_FWHM) - students.stray_mean) / students.stray_sigma
        density *= exp(-0.5 * z * z)
    return density


@kernel
def _match(students: Students, b: int, shapes: Array, first: int, matched: Array) -> None:
    """Order the shapes for one Student-t. Slots choose in turn and then trade in pairs.

    The result does not depend on the order given, except among the strays.
    """
    mean, sharpness, d = students.mean[b], students.sharpness[b], 2 * students.slots[b]
    for p in range(len(shapes)):
        store(matched, p, load(shapes, (p, first)))
    for p in range(0, d, 2):
        for q in range(p + 2, len(shapes), 2):
            nearer = _cost(mean, sharpness, p, matched, q) < _cost(mean, sharpness, p, matched, p)
            _trade(matched, p, q, nearer)
    for p in range(0, d, 2):
        for q in range(p + 2, d, 2):
            now = _cost(mean, sharpness, p, matched, p) + _cost(mean, sharpness, q, matched, q)
            traded = _cost(mean, sharpness, p, matched, q) + _cost(mean, sharpness, q, matched, p)
            _trade(matched, p, q, traded < now)


@inline
def _cost(mean: Array, sharpness: Array, slot: int, matched: Array, held: int) -> Lanes:
    x = (load(matched, held) - element(mean, slot)) * element(sharpness, slot)
    y = (load(matched, held + 1) - element(mean, slot + 1)) * element(sharpness, slot + 1)
    return x * x + y * y


@inline
def _trade(matched: Array, p: int, q: int, choice: Lanes) -> None:
    for j in range(2):
        ours, theirs = load(matched, p + j), load(matched, q + j)
        store(matched, p + j, where(choice, theirs, ours))
        store(matched, q + j, where(choice, ours, theirs))
