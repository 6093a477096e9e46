"""A spectrum as the likelihood sees it: masked, whitened, and with a baseline to integrate out."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from ohsurvey._inference.preparation.noise.correlation import Noise, whiten
from ohsurvey._inference.preparation.robust import Selection, detrend, median
from ohsurvey._model.kernels.arrays import MAX_RANK
from ohsurvey._results import Mask, MaskReason
from ohsurvey._sightline import Array, Spectrum

BASELINE_SPREAD = 100.0  # prior σ of each baseline coefficient, in units of the rms
LEEWAY = 0.5  # the same for terms that are held near zero, in units of their own errors
CHANNELS_PER_TERM = 20  # a baseline gets no more terms than the channels can support


@dataclass(frozen=True)
class WeightedSpectrum:
    """One spectrum, the channels that count, and their noise.

    Attributes
    ----------
    max_terms
        Bounds the baseline's polynomial: 0 for none, 1 for a constant, and so on.
    ripple
        The period of a standing wave in the baseline, km/s; zero for none.
    free_terms
        If not zero, the baseline's terms after so many are held near zero.
    """

    spectrum: Spectrum
    usable: Selection
    noise: Noise
    step: float
    max_terms: int
    ripple: float = 0.0
    free_terms: int = 0

    @cached_property
    def value(self) -> Array:
        """The spectrum with zeros in its masked channels."""
        return np.where(self.usable, self.spectrum.value, 0.0)

    @cached_property
    def detrended(self) -> Array:
        """The spectrum less its running median, with zeros in its masked channels."""
        detrended = np.zeros(len(self.usable))
        detrended[self.usable] = detrend(self.spectrum.value[self.usable])
        return detrended

    @cached_property
    def rms(self) -> float:
        """The typical noise in one channel."""
        rms = self.noise.rms[self.usable]
        return median(rms[:: len(rms) // 500 + 1])

    @cached_property
    def filter(self) -> tuple[Array, Array]:
        """See `Noise.filter`."""
        return self.noise.filter(self.usable)

    @cached_property
    def polynomials(self) -> Array:
        """The baseline's terms, (term, channel): Legendre's, with any wave after the first."""
        terms = min(self.max_terms, max(int(self.usable.sum()) // CHANNELS_PER_TERM, 1))
        legendre = _legendre(self.spectrum.velocity.tobytes())[:terms]
        if not self.ripple:
            return legendre
        pair = wave(self.spectrum.velocity, self.ripple)
        return np.concatenate([legendre[:1], pair, legendre[1:]])[:MAX_RANK]

    @cached_property
    def basis(self) -> Array:
        """The whitened polynomials."""
        return self.whiten(self.polynomials)

    @cached_property
    def _inverse_root(self) -> Array:
        """L⁻¹, which makes the basis orthonormal term by term."""
        precision = self.baseline_precision(len(self.basis))
        gram = self.basis @ self.basis.T + precision * (1.0 if self.free_terms else 1e-6)
        return np.linalg.inv(np.linalg.cholesky(gram))

    @cached_property
    def _null_amplitudes(self) -> Array:
        return self._inverse_root @ (self.basis @ self.whiten(self.value))

    def distance_to_data(self, velocity: float) -> float:
        """How far the nearest usable channel is, km/s."""
        return float(np.abs(self.spectrum.velocity[self.usable] - velocity).min())

    def mask(self, reason: MaskReason, first: int, last: int, peak: float) -> Mask:
        """A mask over these channels, both included, as far as the band has them."""
        spectrum = self.spectrum
        v_min, v_max = spectrum.velocity[[max(first, 0), min(last, len(spectrum.velocity) - 1)]]
        return Mask(spectrum.line, spectrum.kind, reason, float(v_min), float(v_max), float(peak))

    def whiten(self, values: Array) -> Array:
        """Whiten along the last axis."""
        return whiten(values, *self.filter)

    def baseline_precision(self, terms: int) -> Array:
        """Prior precision of a baseline's coefficients."""
        precision = np.eye(terms) / (BASELINE_SPREAD * self.rms) ** 2
        if self.free_terms:
            bends = np.arange(self.free_terms, terms)
            precision[bends, bends] = np.sum(self.basis[bends] ** 2, axis=1) / LEEWAY**2
        return precision

    def term_amplitudes(self, model: Array) -> Array:
        """The residual's pull on each further baseline term, in σ."""
        if not self.max_terms:
            return np.zeros(0)
        if not model.any():
            return self._null_amplitudes
        return self._null_amplitudes - self._inverse_root @ (self.basis @ self.whiten(model))

    def fit_baseline(self, model: Array, terms: int) -> Array:
        """Legendre coefficients of the best baseline under a model."""
        if not terms:
            return np.zeros(0)
        return self.term_amplitudes(model)[:terms] @ self._inverse_root[:terms, :terms]

    def power(self, model: Array, terms: int) -> tuple[float, float]:
        """A model's (S/N)², and the part of it that a baseline of this length cannot mimic."""
        white = self.whiten(model)
        mimicked = self._inverse_root[:terms] @ (self.basis @ white) if terms else np.zeros(0)
        return float(white @ white), max(float(white @ white - mimicked @ mimicked), 0.0)

    def baseline(self, coefficients: Array) -> Array:
        """A baseline in every channel."""
        return coefficients @ self.polynomials[: len(coefficients)]

    def split_baseline(self, coefficients: Array) -> tuple[Array, dict[str, float]]:
        """A baseline's Legendre coefficients, and its standing wave as `SpectrumFit` holds it."""
        if not self.ripple:
            return coefficients, {}
        cosine, sine = coefficients[1:3]
        return np.delete(coefficients, [1, 2]), {
            "ripple_amplitude": float(np.hypot(cosine, sine)),
            "ripple_period": self.ripple,
            "ripple_crest": float(np.arctan2(sine, cosine) * self.ripple / (2 * np.pi)),
        }


def wave(velocity: Array, period: float) -> Array:
    """A cosine and a sine of this period (km/s), as two rows."""
    phase = 2 * np.pi * velocity / period
    return np.array([np.cos(phase), np.sin(phase)])


@lru_cache(maxsize=8)
def _legendre(grid: bytes) -> Array:
    """Sightlines of one cube share their grids, so these are kept."""
    velocity = np.frombuffer(grid)
    x = 2 * (velocity - velocity[0]) / (velocity[-1] - velocity[0]) - 1
    return np.ascontiguousarray(legvander(x, 7).T)
