"""How well an accepted model fits, and how much the data need each of its components."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ohsurvey._inference.engines.starts import removals
from ohsurvey._inference.preparation.robust import Selection
from ohsurvey._inference.preparation.settle import Settled
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._sightline import Array

POOR_FIT_SIGMA = -ndtri(1e-3)  # one good fit in a thousand is flagged
RMS_DOUBT = 0.03  # the share by which a measured or stated rms may be off
REFIT_STEPS = 15
FAINTER = 0.25  # of another's (S/N)²: too faint to be its partner in a blend


@dataclass(frozen=True)
class Residuals:
    """(data − model − baseline) / measured rms in a segment's channels, spectra end to end."""

    velocity: Array
    value: Array
    length: float  # channels per independent sample

    @classmethod
    def within(cls, problem: Problem, settled: Settled, residuals: Sequence[Array]) -> "Residuals":
        """Take a segment's share of the whole sightline's residuals."""
        spectra = settled.weighted_spectra
        parts = [
            (w.spectrum.velocity[span][w.usable[span]], (r[span] / rms[span])[w.usable[span]])
            for w, r, rms, span in zip(
                spectra, residuals, settled.measured_rms, problem.spans, strict=True
            )
        ]
        velocity, value = map(np.concatenate, zip(*parts, strict=True))
        return cls(velocity, value, max(weighted.noise.length for weighted in spectra))

    def are_poor(self, lo: float = -np.inf, hi: float = np.inf) -> bool:
        """Whether χ² between two velocities is too high for noise."""
        value = self.value[(self.velocity >= lo) & (self.velocity <= hi)]
        if not len(value):
            return False
        # The cube root of χ² is nearly Gaussian (Wilson and Hilferty).
        spread = np.sqrt(2 * self.length / (9 * len(value)) + (2 * RMS_DOUBT / 3) ** 2)
        return bool(np.mean(value**2) ** (1 / 3) > 1 + POOR_FIT_SIGMA * spread)


def touching(centres: Array, widths: Array, centre: float, fwhm: float) -> Selection:
    """Which components are closer to this one than the mean of the two FWHMs."""
    return np.abs(centres - centre) < (widths + fwhm) / 2


def delta_chi2(problem: Problem, theta: Array, mode: Mode) -> list[float]:
    """The rise in χ² when each component is removed, and the rest are refitted."""
    best = max(mode.gain, (problem.maximise(theta, 10) or mode).gain)
    return [_rise(problem, theta, k, best) for k in range(len(theta) // problem.size)]


def _rise(problem: Problem, theta: Array, k: int, gain: float) -> float:
    """The rise in χ² from a model of this gain, without its component k.

    If a far fainter or separate component takes its place, the rise is really that one's. The
    comparison is then made again with that one left out of both models.
    """
    without = problem.maximise(removals(problem, theta)[k], REFIT_STEPS)
    if without is None or not len(without.theta):
        return 2 * (gain - without.gain) if without else np.nan
    (centres, widths), powers = problem.shapes(theta), problem.strengths(theta)
    others = np.delete(np.arange(len(centres)), k)
    distances = np.abs(problem.shapes(without.theta)[0] - centres[k])
    came = distances < np.abs(centres[others] - centres[k]) / 2
    came &= ~touching(centres, widths, centres[k], widths[k])[others]
    grew = problem.strengths(without.theta) > np.maximum(
        powers[others] / FAINTER, FAINTER * powers[k]
    )
    usurpers = others[came | grew & (powers[others] < FAINTER * powers[k])]
    if len(usurpers):
        fewer = np.delete(problem.split(theta), usurpers, axis=0).ravel()
        if refitted := problem.maximise(fewer, REFIT_STEPS):
            return _rise(problem, refitted.theta, k - int(np.sum(usurpers < k)), refitted.gain)
    return 2 * (gain - without.gain)
