"""Shares, thresholds and tests of uniformity, each with its error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.optimize import isotonic_regression

from ohsurvey._sightline import Array

RANK_BINS = 20
SIGNIFICANCE = 0.01
_ONE_SIGMA = (0.1587, 0.8413)


@dataclass(frozen=True)
class Share:
    """How many of some trials had an outcome."""

    count: int
    trials: int

    @classmethod
    def of(cls, outcomes: ArrayLike) -> "Share":
        """The share of these outcomes that are true."""
        flags = np.asarray(outcomes, dtype=bool)
        return cls(int(flags.sum()), flags.size)

    @property
    def value(self) -> float:
        """The fraction; NaN with no trial."""
        return self.count / self.trials if self.trials else np.nan

    @property
    def error(self) -> float:
        """Half of Wilson's 68% interval: the binomial error, but not zero at 0 or 100%."""
        n = self.trials
        return float(np.sqrt(self.count * (1 - self.value) + 0.25) / (n + 1)) if n else np.nan

    def __str__(self) -> str:
        if not self.trials:
            return "–"
        digits = 2 if self.error < 0.002 else 1
        return f"{100 * self.value:.{digits}f} ± {100 * self.error:.{digits}f}%"


@dataclass(frozen=True)
class Threshold:
    """Where a rising share reaches a level; infinite if that lies off either end of the grid."""

    value: float
    error: float
    grid: tuple[float, float]

    def __str__(self) -> str:
        if np.isinf(self.value):
            return f"under {self.grid[0]:g}" if self.value < 0 else f"not by {self.grid[1]:g}"
        return f"{self.value:.2f} ± {self.error:.2f}"


def threshold(grid: Sequence[float], shares: Sequence[Share], level: float = 0.9) -> Threshold:
    """Interpolate the best non-decreasing curve through the shares; redraw them for the error."""
    x, trials = np.array(grid), np.array([share.trials for share in shares])
    observed = np.array([share.value for share in shares])

    def crossing(values: Array) -> float:
        curve = isotonic_regression(values, weights=trials).x
        if curve[0] >= level or curve[-1] < level:
            return -np.inf if curve[0] >= level else np.inf
        above = int(np.argmax(curve >= level))
        return float(np.interp(level, curve[above - 1 : above + 1], x[above - 1 : above + 1]))

    # Jeffreys's posterior, because resampling the trials would take 0 and 100% to be exact.
    successes = observed * trials
    resampled = np.random.default_rng(0).beta(
        successes + 0.5, trials - successes + 0.5, (400, len(x))
    )
    low, high = np.quantile(np.clip([crossing(row) for row in resampled], x[0], x[-1]), _ONE_SIGMA)
    return Threshold(crossing(observed), float(high - low) / 2, (grid[0], grid[-1]))


def rank(rng: np.random.Generator, draws: ArrayLike, truth: float) -> float:
    """The truth's rank among draws, spread so as to be uniform on (0, 1) if it is one of them."""
    values = np.asarray(draws)
    true = values.dtype.type(truth)
    below, ties = np.sum(values < true), np.sum(values == true)
    return float((below + rng.random() * (ties + 1)) / (len(values) + 1))


def flatness(ranks: Sequence[Array]) -> float:
    """The p-value of "every set of ranks is uniform".

    Each set takes a Kolmogorov–Smirnov test, which sees a shift, and a χ² test, which sees piled-up
    ends. The smallest p-value is multiplied by the number of tests (Bonferroni).
    """
    p_values = []
    for values in ranks:
        if not len(values):
            return np.nan
        bins = int(np.clip(len(values) // 10, 2, RANK_BINS))
        p_values.append(stats.kstest(values, "uniform").pvalue)
        p_values.append(stats.chisquare(np.histogram(values, bins, (0, 1))[0]).pvalue)
    return float(min(1.0, len(p_values) * min(p_values)))


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact central 68% interval of a Poisson mean."""
    low = stats.gamma.ppf(_ONE_SIGMA[0], count) if count else 0.0
    return float(low), float(stats.gamma.ppf(_ONE_SIGMA[1], count + 1))
