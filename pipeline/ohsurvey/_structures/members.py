"""Each cloud's area in every pixel that it covers, given its centre and width there.

The areas are free and enter linearly, so they are unbiased however faint the pixel is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array
from ohsurvey._structures.finding.clouds import unit_profile
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask
from ohsurvey._structures.finding.patch import observed, ratio
from ohsurvey._structures.pieces import Piece

# A line is not measured in a pixel where masks and the band's end leave less of its weight.
LEAST_SEEN = 0.2
# Where two clouds' lines coincide, a pixel cannot share out their sum. A pull of this relative
# weight towards the smooth model does so, and keeps the errors within ten times the usual.
PULL = 0.005
ABSORPTION_STEPS = 3
TRUSTED = 0.3  # how far, as a share, a pixel's τ may be from the smooth model's when linearising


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
    shifts
        How the area changes with each draw of the errors of all the clouds' shapes.
    own, data, model
        Each cloud's spectrum alone; and for each pixel the data and all clouds, less the baseline.
    """

    area: Array
    error: Array
    shifts: Array
    own: Array
    data: Array
    model: Array


def fit_row(
    cube: LineCube, row: int, index: int, shapes: Sequence[Shape], y: int, absorption: bool
) -> RowFit:
    """Fit the clouds' areas and a correction to the baseline in one `row` of a cube.

    That is row `y` of the shapes, and `index` is the number of the cube's line.
    """
    data, weight = cube.data[row].astype(float), cube.weight[row].astype(float)
    count, (n, channels) = len(shapes), data.shape
    inside = np.array([shape.inside[y] for shape in shapes]).T
    smooth = np.array([shape.line_areas[index, y] for shape in shapes]).T * inside
    profiles = np.zeros((3, n, count, channels))
    whole = np.zeros((n, count))  # the sum of squares of a profile that nothing hides
    for k, shape in enumerate(shapes):
        at = shape.inside[y]
        centre, fwhm = shape.centre[y, at], shape.fwhm[y, at]
        near = cube.channels((centre - 2.5 * fwhm).min(), (centre + 2.5 * fwhm).max())
        edges = cube.edges[near.start : near.stop + 1]
        profiles[:, :, k][:, at, near] = unit_profile(
            edges, centre - cube.shift[row, at], fwhm, cube.blur
        )
        sigma = np.sqrt((fwhm / FWHM_PER_SIGMA) ** 2 + cube.blur + cube.channel_width**2 / 12)
        whole[at, k] = 1 / (2 * np.sqrt(np.pi) * sigma * cube.channel_width)
    value = profiles[0]
    seen = (value**2 @ weight[..., None])[..., 0] > LEAST_SEEN * whole * cube.typical_weight[
        row, :, None
    ]
    terms, used = cube.polynomials
    design = np.concatenate([value, terms * used[row, :, :, None]], axis=1)
    diagonal, guess = np.arange(design.shape[1]), smooth
    for _ in range(ABSORPTION_STEPS if absorption else 1):
        model = observed((guess[:, None] @ value)[:, 0], absorption)
        slope = (1 - model[:, None]) if absorption else 1.0
        design[:, :count] = value * slope * seen[..., None]
        weighted = design * weight[:, None]
        normal, pull = (
            weighted @ design.transpose(0, 2, 1),
            (weighted @ (data - model)[..., None])[..., 0],
        )
        own = normal[:, diagonal, diagonal]
        pull[:, :count] += PULL * own[:, :count] * (smooth - guess)
        normal[:, diagonal, diagonal] += np.where(diagonal < count, PULL, 1e-9) * own + (own == 0)
        covariance = np.linalg.inv(normal)
        step, variance = (
            (covariance @ pull[..., None])[..., 0],
            covariance[:, diagonal, diagonal][:, :count],
        )
        area = guess + step[:, :count]
        # A noisy pixel's own τ is no place to linearise: exp(−τ) would bias it.
        trust = (TRUSTED * smooth) ** 2
        guess = smooth + (area - smooth) * ratio(trust, trust + variance)
    gain = covariance[:, :count] @ weighted
    errors = np.array([shape.errors[:, :, y] for shape in shapes]).transpose(1, 3, 0, 2)
    moved = profiles[1:] * (guess[..., None] * slope)
    shifts = -((gain @ moved.transpose(0, 1, 3, 2)) @ errors).sum(axis=0)
    own = guess[..., None] * value + (area - guess)[..., None] * value * seen[..., None]
    level = step[:, count:] @ terms
    fitted = model + (step[:, None, :count] @ design[:, :count])[:, 0]
    area, error = (np.where(seen, values, np.nan) for values in (area, np.sqrt(variance)))
    if absorption:  # linear in the area, like the fit itself
        first = guess[..., None] * value
        own = observed(first, True) + (own - first) * np.exp(-first)
    return RowFit(area, error, shifts * seen[..., None], own, data - level, fitted)
