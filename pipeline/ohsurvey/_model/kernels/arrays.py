"""The arrays that the kernels work on.

A model with N components is one vector, ``theta``, of N runs of ``Data.n_params`` numbers: the
centre, ln FWHM, then the amplitudes that `components` defines.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ohsurvey._sightline import Array

Records = NDArray[Any]
Integers = NDArray[np.int64]

CENTRE, LN_FWHM, AMPLITUDES = 0, 1, 2  # places within a component
COLUMN = AMPLITUDES  # where the on-off model keeps n; its three products n / Tex follow
LOG_COLUMN_UNIT = 13.0  # n is N1 in units of ten to this power, cm⁻²
MAX_PARAMS = 6
MAX_RANK = 8  # baseline terms
MAX_ROWS = MAX_RANK + 1  # of U, which may also integrate out an offset in velocity
MAX_TERMS = 256  # Gaussians in one block of a prior
LANES = 8  # spectra are padded, and windows rounded, to whole vectors of this many channels

DIRECT, ABSORPTION, EMISSION = 0, 1, 2  # how a spectrum follows from the profiles
RESPONSE = {"tau": DIRECT, "tb": DIRECT, "absorption": ABSORPTION, "texp": EMISSION}

# Rows of Data.channels. A spectrum x is whitened as WEIGHT[i] x[i] − Σ lags[k, i] x[i − 1 − k]. A
# whitened profile g then has about the norm Σ GAIN² g² + Σ EDGE (Δg)². TARGET is the whitened data
# times the inverse covariance, 1 − UᵀU, whose U fills the rows from BASIS on.
VELOCITY, WEIGHT, GAIN, EDGE, TARGET, BACKGROUND, BASIS = range(7)

SPECTRUM = np.dtype(
    [
        ("start", np.int64),  # its columns of Data.channels
        ("stop", np.int64),
        ("line", np.int64),  # index into LINES
        ("response", np.int64),
        ("rank", np.int64),  # rows of U
        ("new_grid", np.int64),  # 0 if its velocities are those of the spectrum before
        ("order", np.int64),  # rows of Data.lags that it uses; 0 for white noise
        ("step", np.float64),  # channel spacing, km/s
        ("averaged", np.float64),  # width over which profiles are averaged, km/s, or 0
        ("smoothing", np.float64),  # share of a channel's signal that goes to each neighbour
        ("blur", np.float64),  # variance that channels add to a whitened profile, (km/s)²
        ("tbg", np.float64),  # typical background, K
        ("blind_fwhm", np.float64),  # the baseline hides lines about this broad, km/s
    ]
)
BLOCK = np.dtype([(name, np.int64) for name in ("first", "size", "begin", "end")])


def record(dtype: np.dtype[Any], **fields: float) -> tuple[float, ...]:
    """One row of a record array, from all of its fields by name."""
    return tuple(fields[name] for name in dtype.names or ())


class Data(NamedTuple):
    """One segment's spectra, end to end, and the model that is fitted to them."""

    spectra: Records
    channels: Array
    lags: Array  # (lag, channel)
    information: Array  # (spectrum, bin): running sum of 1/σ² over equal bins of velocity
    mixing: Array  # (line, amplitude): peaks in terms of the free peaks
    v_min: float
    v_max: float
    excitation: bool  # whether the amplitudes are level populations, and not peaks
    n_params: int


class Prior(NamedTuple):
    """A product of Gaussian mixtures.

    A block covers ``size`` parameters from ``first``, with the terms from ``begin`` to ``end``.
    """

    blocks: Records
    ln_norm: Array  # (term): ln of its weight times its peak density
    cumulative: Array  # (term): running sum of the block's weights
    mean: Array  # (term, parameter)
    factor: Array  # (term, parameter, parameter): Cholesky factor of its precision


class Work(NamedTuple):
    """Scratch space, so that the kernels allocate nothing."""

    areas: Array  # (component, quantity, line): see `components.line_areas`
    slopes: Array  # (component, quantity, line, amplitude)
    windows: Integers  # (component, 2): first and last + 1 channel of its profile
    profiles: Array  # (component, profile and its two derivatives, channel of its window)
    plain: Array  # (channel): one spectrum's model,
    smoothed: Array  # smoothed as the data were,
    whitened: Array  # and whitened
    projection: Array  # (baseline term): U times the whitened model
    natural: Array  # (parameter): one component's natural parameters
    shares: Array  # (term): each Gaussian's share of one block of the prior


class Derivatives(NamedTuple):
    """Scratch space for the gradient and the Fisher matrix."""

    residual: Array  # (channel), whitened
    by_profile: Array  # (channel of a window): a spectrum's slope by one component's profile,
    by_depth: Array  # and by its two areas
    by_source: Array
    plain: Array  # (channel of a window): a row before it is whitened
    rows: Array  # (row, channel of its window): one spectrum's whitened Jacobian
    owners: Integers  # (row): its index in theta
    projections: Array  # (row, baseline term)
    prior: Array  # (parameter, parameter): the prior's curvature, and in a last row its slope


class Posterior(NamedTuple):
    """All that is needed to evaluate a segment's posterior."""

    data: Data
    prior: Prior
    work: Work


def make_work(n_channels: int, n_components: int) -> Work:
    """Scratch space for spectra of up to this length, and models of up to this size."""
    return Work(
        areas=np.zeros((n_components, 2, 4)),
        slopes=np.zeros((n_components, 2, 4, 4)),
        windows=np.zeros((n_components, 2), np.int64),
        profiles=np.empty((n_components, 3, n_channels)),
        plain=np.empty(n_channels),
        smoothed=np.empty(n_channels),
        whitened=np.empty(n_channels),
        projection=np.zeros(MAX_ROWS),
        natural=np.zeros(MAX_PARAMS),
        shares=np.zeros(MAX_TERMS),
    )


def make_derivatives(n_channels: int, n_components: int) -> Derivatives:
    """As `make_work`."""
    n_rows = n_components * MAX_PARAMS
    return Derivatives(
        residual=np.empty(n_channels),
        by_profile=np.empty(n_channels),
        by_depth=np.empty(n_channels),
        by_source=np.empty(n_channels),
        plain=np.empty(n_channels),
        rows=np.empty((n_rows, n_channels)),
        owners=np.zeros(n_rows, np.int64),
        projections=np.zeros((n_rows, MAX_ROWS)),
        prior=np.zeros((MAX_PARAMS + 1, MAX_PARAMS)),
    )
