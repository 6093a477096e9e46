"""Each cloud's area in every pixel that it covers, given its centre and width there.

The areas are free and enter linearly, so they are unbiased however faint the pixel is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array
from ohsurvey._structures.finding.clouds import WINGS, unit_profile
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask
from ohsurvey._structures.finding.patch import observed
from ohsurvey._structures.pieces import Piece

# A line is not measured in a pixel where masks and the band's end leave less of its weight.
LEAST_SEEN = 0.2
# Where two clouds' lines coincide, a pixel cannot share out their sum. A pull of this relative
# weight towards the smooth model does so, and keeps the errors within 14 times the usual.
PULL = 0.005
ABSORPTION_STEPS = 3
# How far another cloud's area in a pixel may be from its smooth model: this share of it, and this
# share of the pixel's noise, in quadrature. The second also holds for the terms that the run
# did not find a baseline to need.
TRUSTED, TRUSTED_NOISE = 0.15, 0.3


@dataclass(frozen=True)
class Shape:
    """A piece, interpolated to a box of pixels (the last two axes)."""

    piece: Piece
    inside: Mask
    area: Array
    line_areas: Array
    centre: Array
    fwhm: Array
    errors: Array

    @classmethod
    def of(cls, piece: Piece, pixels: Box, cell: int) -> "Shape":
        down, across = (_interpolation(p, c, cell) for p, c in zip(pixels, piece.box, strict=True))
        within = [
            (np.arange(p.start, p.stop) // cell - c.start)
            for p, c in zip(pixels, piece.box, strict=True)
        ]
        rows, columns = (
            (w >= 0) & (w < c.stop - c.start) for w, c in zip(within, piece.box, strict=True)
        )
        inside = (down @ piece.extent @ across.T > 0.51) & rows[:, None] & columns
        # A gradient across a cell widens the line of its average, but not of its pixels.
        slopes = [
            np.gradient(piece.centre, axis=a) ** 2 for a in (0, 1) if piece.centre.shape[a] > 1
        ]
        smear = FWHM_PER_SIGMA**2 * sum(slopes) * (1 - cell**-2) / 12
        fwhm = np.sqrt(np.maximum(piece.fwhm**2 - smear, 0.5 * piece.fwhm**2))
        maps = (piece.area, piece.line_areas, piece.centre, fwhm, piece.errors)
        return cls(piece, inside, *(down @ values @ across.T for values in maps))


def _interpolation(pixels: slice, cells: slice, cell: int) -> Array:
    """The matrix that takes values at cells to pixels, linearly."""
    at = (np.arange(pixels.start, pixels.stop) + 0.5) / cell - 0.5 - cells.start
    count = cells.stop - cells.start
    return np.maximum(1 - np.abs(np.clip(at, 0, count - 1)[:, None] - np.arange(count)), 0)


class RowFit(NamedTuple):
    """One line in a row of pixels. The axes begin with pixel and cloud.

    Attributes
    ----------
    area, error
        The error is that of the noise alone. Both are NaN where the line is not measured.
    summed_error
        What a pixel adds to a sum over many, in which the smooth models are no help.
    shifts
        How the area changes with each draw of the errors of all the clouds' shapes.
    own, data, model
        Each cloud's spectrum alone; and for each pixel the data and all clouds, less the baseline.
    """

    area: Array
    error: Array
    summed_error: Array
    shifts: Array
    own: Array
    data: Array
    model: Array


def _profiles(cube: LineCube, row: int, shapes: Sequence[Shape], y: int) -> tuple[Array, Mask]:
    """Each cloud's unit line and its two derivatives, and whether enough of it is in the data."""
    profiles = np.zeros((3, cube.data.shape[1], len(shapes), len(cube.velocity)))
    whole = np.zeros(profiles.shape[1:3])  # the sum of squares of a line that nothing hides
    for k, shape in enumerate(shapes):
        at = shape.inside[y]
        centre, fwhm = shape.centre[y, at], shape.fwhm[y, at]
        near = cube.channels((centre - WINGS * fwhm).min(), (centre + WINGS * fwhm).max())
        edges = cube.edges[near.start : near.stop + 1]
        own = unit_profile(edges, centre - cube.shift[row, at], fwhm, cube.blur)
        profiles[:, :, k][:, at, near], whole[at, k] = own, cube.unit_squares(fwhm)
    squares = (profiles[0] ** 2 @ cube.weight[row, :, :, None])[..., 0]
    return profiles, squares > LEAST_SEEN * whole * cube.typical_weight[row, :, None]


def _inverse(normal: Array, added: Array) -> tuple[Array, Array]:
    """Of each pixel's matrix with this added to its diagonal, and the inverse's diagonal."""
    inverse: Any = np.linalg.inv(normal + added[..., None] * np.eye(added.shape[1]))
    return inverse, np.einsum("pii->pi", inverse)


def fit_row(
    cube: LineCube, row: int, index: int, shapes: Sequence[Shape], y: int, absorption: bool
) -> RowFit:
    """Fit the clouds' areas and a correction to the baseline in one `row` of a cube.

    That is row `y` of the shapes, and `index` is the number of the cube's line. Each cloud's area
    is free in turn, while the others keep near their smooth models. So the faint fringe of one
    cloud adds little noise to another.
    """
    data, weight, count = cube.data[row], cube.weight[row].astype(float), len(shapes)
    smooth = np.array([shape.line_areas[index, y] * shape.inside[y] for shape in shapes]).T
    (profiles, seen), (terms, used) = _profiles(cube, row, shapes, y), cube.polynomials
    design, value = (
        np.concatenate([profiles[0], terms * used[row, :, :, None]], axis=1),
        profiles[0],
    )
    guess, prior = smooth, np.zeros(design.shape[:2])
    unasked = np.arange(len(terms)) >= cube.baseline_terms[row, :, None]  # by the run
    for _ in range(ABSORPTION_STEPS if absorption else 1):
        # Linearised at areas held near the smooth model: a noisy pixel's own would bias exp(−τ).
        start, model = guess, observed((guess[:, None] @ value)[:, 0], absorption)
        slope = (1 - model[:, None]) if absorption else 1.0
        design[:, :count] = value * slope * seen[..., None]
        weighted = design * weight[:, None]
        normal = weighted @ design.transpose(0, 2, 1)
        own = np.einsum("pii->pi", normal)
        least = np.where(np.arange(own.shape[1]) < count, PULL, 1e-9) * own + (own == 0)
        prior[:, :count] = own[:, :count] / (
            TRUSTED**2 * smooth**2 * own[:, :count] + TRUSTED_NOISE**2
        )
        prior[:, count:] = own[:, count:] * unasked / TRUSTED_NOISE**2
        pull = (weighted @ (data - model)[..., None])[..., 0]
        pull[:, :count] += (prior + least)[:, :count] * (smooth - start)
        covariance, variance = _inverse(normal, prior + least)
        step = (covariance @ pull[..., None])[..., 0]
        guess = start + step[:, :count]
    # Taking one cloud's prior away again scales its departure, its variance and its response.
    freed = 1 / (1 - prior * variance)[:, :count]
    area, gain = (
        smooth + freed * (guess - smooth),
        freed[..., None] * (covariance[:, :count] @ weighted),
    )
    errors = np.array([shape.errors[:, :, y] for shape in shapes]).transpose(1, 3, 0, 2)
    moved = profiles[1:] * (guess[..., None] * slope)
    shifts = -((gain @ moved.transpose(0, 1, 3, 2)) @ errors).sum(axis=0) * seen[..., None]

    change, alone = (area - start)[..., None] * value, start[..., None] * value
    fitted = model + (change * slope).sum(axis=1)
    alone = observed(alone, absorption) + change * (np.exp(-alone) if absorption else 1)
    variances = (freed * variance[:, :count], _inverse(normal, least)[1][:, :count])
    area, error, summed = (np.where(seen, v, np.nan) for v in (area, *np.sqrt(variances)))
    # The baseline that goes with the freed areas.
    level = step[:, None, count:] - np.linalg.solve(
        normal[:, count:, count:] + (prior + least)[:, count:, None] * np.eye(len(terms)),
        normal[:, count:, :count] @ np.nan_to_num(area - guess)[..., None],
    ).transpose(0, 2, 1)
    return RowFit(area, error, summed, shifts, alone, data - level[:, 0] @ terms, fitted)
