"""Arithmetic for the kernels, written so that it vectorises and never allocates."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ohsurvey._model.kernels.arrays import LANES
from ohsurvey._model.kernels.compiled import inline, kernel
from ohsurvey._model.kernels.lanes import LN_2, every, load, total
from ohsurvey._sightline import Array

LN_10 = float(np.log(10))
SERIES_LIMIT = 0.25  # below this |τ|, `escape_series` is good to 1e-10


@intrinsic
def _power_of_two(_context: Any, _exponent: Any) -> Any:
    def build(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.sext(builder.fptosi(arguments[0], ir.IntType(32)), word)
        bits = builder.shl(builder.add(exponent, word(1023)), word(52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), build


@inline
def exp(x: float) -> float:
    """exp(x) to 1e-11, held between e^-200 and e^200. The C library's would not vectorise."""
    x = x if x > -200.0 else -200.0
    x = x if x < 200.0 else 200.0
    whole = np.floor(x * (1 / LN_2) + 0.5)
    r = x - whole * LN_2
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))
    return series * _power_of_two(whole)  # type: ignore[call-arg]


@inline
def escape_series(t: float) -> float:
    """(1 − exp(−t)) / t for small t."""
    tail = 1 / 120 - t * (1 / 720 - t * (1 / 5040 - t * (1 / 40320)))
    return 1 - t * (1 / 2 - t * (1 / 6 - t * (1 / 24 - t * tail)))


@inline
def escape(t: float) -> float:
    """(1 − exp(−t)) / t, which is 1 at t = 0."""
    return escape_series(t) if abs(t) < SERIES_LIMIT else (1 - exp(-t)) / t


@inline
def escape_slope(t: float) -> float:
    """The derivative of `escape`."""
    return -1 / 2 + t * (1 / 3 - t / 8) if abs(t) < 1e-3 else (exp(-t) - escape(t)) / t


@inline
def add_logs(a: float, b: float) -> float:
    """ln(e^a + e^b)."""
    high, low = max(a, b), min(a, b)
    return high + np.log(1 + exp(low - high)) if low > high - 30 else high


@inline
def dot(a: Array, b: Array) -> float:
    """The dot product over the length of ``a``."""
    product = 0.0
    for i in range(len(a)):
        product += a[i] * b[i]
    return product


@inline
def window_dot(a: Array, b: Array) -> float:
    """`dot` of whole vectors of channels."""
    products = every(0.0)
    for i in range(0, len(a), LANES):
        products += load(a, i) * load(b, i)
    return total(products)


@inline
def fill(target: Array, value: float) -> None:
    """Set every element of a vector."""
    for i in range(len(target)):
        target[i] = value


@inline
def copy(source: Array, target: Array) -> None:
    """Copy a vector into the start of another."""
    for i in range(len(source)):
        target[i] = source[i]


@inline
def add_scaled(source: Array, scale: float, target: Array) -> None:
    """Add ``scale * source`` to the start of ``target``."""
    for i in range(len(source)):
        target[i] += scale * source[i]


@kernel
def cholesky(matrix: Array, size: int, damping: float, factor: Array) -> float:
    """Factor a lower triangle, its diagonal times (1 + damping), as L Lᵀ.

    Returns ln det L, or NaN if the matrix is not positive definite.
    """
    ln_det = 0.0
    for j in range(size):  # by columns, since the elements of one do not wait for each other
        row = factor[j, :j]
        pivot = matrix[j, j] * (1 + damping) - dot(row, row)
        if not 0 < pivot < np.inf:
            return np.nan
        factor[j, j] = np.sqrt(pivot)
        scale = 1 / factor[j, j]
        for i in range(j + 1, size):
            factor[i, j] = (matrix[i, j] - dot(row, factor[i])) * scale
        ln_det += np.log(factor[j, j])
    return ln_det


@kernel
def solve_lower(factor: Array, vector: Array) -> None:
    """Replace ``vector`` by L⁻¹ vector."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(vector[:i], factor[i])) / factor[i, i]


@kernel
def solve_upper(factor: Array, vector: Array) -> None:
    """Replace ``vector`` by L⁻ᵀ vector."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_scaled(factor[i, :i], -vector[i], vector)


@kernel
def whiten(factor: Array, vector: Array) -> float:
    """Replace ``vector`` by Lᵀ vector, and return its squared length."""
    for i in range(len(vector)):
        value = vector[i]
        vector[i] = value * factor[i, i]
        add_scaled(factor[i, :i], value, vector)
    return dot(vector, vector)
