"""How smooth a cloud's fields are: Gaussian priors on their curvature, slope and level."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from ohsurvey._sightline import Array
from ohsurvey._structures.finding.clouds import CENTRE, LN_AREA, LN_FWHM, Cloud
from ohsurvey._structures.finding.cubes import Mask


class Stiffness(NamedTuple):
    """Standard deviations of a field's second differences and overall slope, in cells.

    ``cost`` is −ln of the prior probability that a cloud needs so loose a field.
    """

    curvature: float
    slope: float
    cost: float


# The evidence chooses among these for each field of each cloud. The centre's are in FWHMs. A
# width that swells is what betrays a blend, so a loose width costs the most.
STIFFNESS = {
    LN_AREA: (
        Stiffness(0.08, 1.5, 0),
        Stiffness(0.3, 1.5, 0),
        Stiffness(0.8, 1.5, 0),
        Stiffness(2.5, 3, 1),
    ),
    CENTRE: (
        Stiffness(0.01, 0.1, 0),
        Stiffness(0.04, 0.15, 2),
        Stiffness(0.12, 0.25, 4),
        Stiffness(0.35, 0.5, 6),
    ),
    LN_FWHM: (Stiffness(0.005, 0.02, 0), Stiffness(0.04, 0.05, 4), Stiffness(0.15, 0.1, 8)),
}
LEVEL = {LN_AREA: 8.0, CENTRE: 5.0, LN_FWHM: 1.0}  # standard deviation of a field as a whole
# ln(area) may also curve as a whole, as that of a Gaussian cloud does. This is the standard
# deviation of that curvature, which is 0.35 for a cloud four cells wide.
DOME = 1.0
USUAL_FWHM = 2.0  # km/s; the middle of the prior on a cloud's width

# What each cell may add of its own. Without it, turbulence would break a bright cloud in pieces.
ROUGH_RATIO = 0.12  # of the strongest line's area
ROUGH_CENTRE = 0.1  # km/s
ROUGH_LN_FWHM = 0.03


@dataclass(frozen=True)
class Prior:
    """A Gaussian over the cells of a support, taken row by row.

    Its precision is ``precision − dome domeᵀ``: a sparse matrix, less a few directions that are
    set free. ``ln_norm`` is half the log of its determinant, less the stiffness's cost.
    """

    precision: Any
    dome: Array
    mean: float
    ln_norm: float


def prior_of(cloud: Cloud, field: int, stiffness: int | None = None) -> Prior:
    """The prior on one of a cloud's smooth fields."""
    chosen = cloud.stiffness[field] if stiffness is None else stiffness
    precision, dome, ln_norm = _precision(
        cloud.support.tobytes(), cloud.support.shape, field, chosen
    )
    if field == LN_FWHM:
        return Prior(precision, dome, np.log(USUAL_FWHM), ln_norm)
    unit = np.exp(cloud.mean(cloud.smooth[LN_FWHM])) if field == CENTRE else 1.0
    mean = float(cloud.smooth[field][cloud.support].mean())
    return Prior(precision / unit**2, dome, mean, ln_norm - precision.shape[0] * np.log(unit))


def best_stiffness(cloud: Cloud, field: int, information: Array, gradient: Array) -> int:
    """The stiffness of highest evidence, given each cell's pull on the field and its precision."""
    evidences = []
    for stiffness in range(len(STIFFNESS[field])):
        prior = prior_of(cloud, field, stiffness)
        pull = gradient + information * (cloud.smooth[field][cloud.support] - prior.mean)
        band = _banded(prior.precision)
        band[0] += information
        fitted, ln_root = _solve(band, prior.dome, pull)
        evidences.append(0.5 * pull @ fitted - ln_root + prior.ln_norm)
    return int(np.argmax(evidences))


def _solve(band: Array, dome: Array, side: Array) -> tuple[Array, float]:
    """(band − dome domeᵀ)⁻¹ side, and half the log of that matrix's determinant."""
    factor = cholesky_banded(band, lower=True, check_finite=False)
    solved = cho_solve_banded((factor, True), np.column_stack([side, dome]), check_finite=False)
    corner = np.eye(dome.shape[1]) - dome.T @ solved[:, 1:]
    solution = solved[:, 0] + solved[:, 1:] @ np.linalg.solve(corner, dome.T @ solved[:, 0])
    return solution, float(np.log(factor[0]).sum() + 0.5 * np.linalg.slogdet(corner)[1])


@lru_cache(maxsize=128)
def _precision(
    support: bytes, shape: tuple[int, int], field: int, index: int
) -> tuple[Any, Array, float]:
    bending, stretching = _energies(support, shape)
    stiffness, n = STIFFNESS[field][index], bending.shape[0]
    precision = (
        bending / stiffness.curvature**2
        + stretching / (n * stiffness.slope**2)
        + sparse.eye_array(n) / (n * LEVEL[field] ** 2)
    ).tocoo()
    dome = np.zeros((n, 0))
    if field == LN_AREA:
        y, x = np.nonzero(np.frombuffer(support, bool).reshape(shape))
        y, x = y - y.mean(), x - x.mean()
        bowls = np.array([y * y / 2, x * x / 2, x * y]).T
        bent = bending @ bowls / stiffness.curvature**2
        root = np.linalg.cholesky(bowls.T @ bent + np.eye(3) / DOME**2)
        dome = np.linalg.solve(root, bent.T).T
    return precision, dome, _solve(_banded(precision), dome, np.zeros(n))[1] - stiffness.cost


@lru_cache(maxsize=32)
def _energies(support: bytes, shape: tuple[int, int]) -> tuple[Any, Any]:
    """Quadratic forms: a thin plate's bending, and the sum of squared steps between neighbours."""
    mask = np.frombuffer(support, bool).reshape(shape)
    second, first = np.array([[1.0, -2.0, 1.0]]), np.array([[1.0, -1.0]])
    twist = np.sqrt(2) * first * first.T
    bending = _squared(mask, second) + _squared(mask, second.T) + _squared(mask, twist)
    return bending, _squared(mask, first) + _squared(mask, first.T)


def _squared(mask: Mask, stencil: Array) -> Any:
    """DᵀD, where D applies the stencil wherever it lies wholly in the mask."""
    number = np.pad(
        np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1), 1, constant_values=-1
    )
    cells = np.lib.stride_tricks.sliding_window_view(number, stencil.shape).reshape(
        -1, stencil.size
    )
    cells = cells[(cells >= 0).all(axis=1)]
    rows, columns = np.repeat(cells, stencil.size, axis=1), np.tile(cells, stencil.size)
    values = np.tile(np.outer(stencil, stencil).ravel(), len(cells))
    return sparse.csr_array((values, (rows.ravel(), columns.ravel())), (mask.sum(),) * 2)


def _banded(matrix: Any) -> NDArray[np.float64]:
    """A symmetric COO matrix in LAPACK's lower banded form."""
    below = matrix.row - matrix.col
    band, lower = np.zeros((below.max() + 1, matrix.shape[0])), below >= 0
    band[below[lower], matrix.col[lower]] = matrix.data[lower]
    return band
