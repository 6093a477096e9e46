"""One segment's posterior, with the compiled operations on it as plain methods."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ohsurvey._errors import WorkLimitError
from ohsurvey._inference.engines.kernels import births, curvature, scan
from ohsurvey._inference.engines.kernels.mixture import make_labels
from ohsurvey._inference.packing import Packed
from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM, make_work
from ohsurvey._model.kernels.likelihood import ln_likelihoods, model_spectra
from ohsurvey._model.kernels.posterior import ln_posteriors
from ohsurvey._model.priors import ComponentPrior
from ohsurvey._sightline import Array

MAX_STEPS = 60  # of Levenberg–Marquardt; a blend takes about 20
FILTER_RATIO = 1.8  # between the widths of neighbouring matched filters
N_PEAKS = 6  # features that one scan of a residual reports


class Clock:
    """The CPU time left to one sightline."""

    def __init__(self, max_seconds: float) -> None:
        self._max_seconds = max_seconds
        self._deadline = time.thread_time() + max_seconds

    def check(self) -> None:
        """Raise once the time is up."""
        if time.thread_time() > self._deadline:
            raise WorkLimitError(f"the fit passed its limit of {self._max_seconds:g} CPU seconds")


@dataclass(frozen=True)
class Mode:
    """A model at or near a local maximum, with the Cholesky factor of the curvature there.

    ``height`` is the ln density that was maximised, and ``gain`` is ln(L / L₀).
    """

    theta: Array
    factor: Array
    height: float
    ln_posterior: float
    gain: float
    handicap: float = 0.0  # ln odds by which the search disfavours it

    @property
    def merit(self) -> float:
        """What the search ranks modes by."""
        return self.ln_mass - self.handicap

    @cached_property
    def ln_mass(self) -> float:
        """Laplace's estimate of its share of ln(Z / Z₀): enough for ranking, not for deciding."""
        ln_det = np.log(self.factor.diagonal()).sum()
        return float(self.ln_posterior + 0.5 * len(self.theta) * np.log(2 * np.pi) - ln_det)

    @cached_property
    def covariance(self) -> Array:
        """The inverse of the curvature."""
        inverse = np.linalg.inv(self.factor)
        return inverse.T @ inverse


NULL = Mode(np.zeros(0), np.zeros((0, 0)), 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Peak:
    """A place where a residual asks for a component, by about ``score`` in χ²."""

    score: float
    velocity: float
    fwhm: float
    component: Array


class Problem:
    """A segment's data and priors, and scratch space for up to ``capacity`` components."""

    def __init__(self, packed: Packed, prior: ComponentPrior, capacity: int, clock: Clock) -> None:
        self.data, self.ln_null, self.spans = packed.data, packed.ln_null, packed.spans
        self._lengths = packed.lengths
        self.prior, self.clock, self.size = prior, clock, prior.n_params
        spectra = self.data.spectra
        self.work = make_work(int((spectra["stop"] - spectra["start"]).max()), capacity)
        self.labels = make_labels()
        self.core = (self.data, prior.packed, self.work)
        self._peaks: dict[bytes, list[Peak]] = {}

    def split(self, theta: Array) -> Array:
        """A model, or rows of models, with an axis for the components."""
        return (
            theta.reshape(*theta.shape[:-1], -1, self.size)
            if theta.size
            else np.zeros((0, self.size))
        )

    def natural(self, theta: Array) -> Array:
        """Natural parameters, with an axis for the components."""
        return self.prior.definition.to_natural(self.split(theta))

    def shapes(self, theta: Array) -> tuple[Array, Array]:
        """The centres and FWHMs of a model's components, km/s."""
        return theta[CENTRE :: self.size], np.exp(theta[LN_FWHM :: self.size])

    def maximise(self, start: Array, max_steps: int = MAX_STEPS) -> Mode | None:
        """The mode above a model, or None if that model is impossible."""
        if not len(start):
            return NULL
        self.clock.check()
        theta, d = np.array(start).ravel(), start.size
        factor = np.zeros((d, d))
        scratch = np.empty((3, d)), np.empty((2, d, d))
        heights = curvature.maximise(*self.core, theta, max_steps, *scratch, factor)
        return Mode(theta, factor, *heights) if np.isfinite(heights[0]) else None

    def langevin(self, states: Array, n_steps: int, stride: float, seed: int) -> float:
        """Advance Markov chains in place, and return the share of steps accepted."""
        self.clock.check()
        d = states.shape[1]
        scratch = np.empty((4, d)), np.empty((3, d, d))
        return curvature.langevin(*self.core, states, n_steps, stride, seed, *scratch)

    def ln_posteriors(self, thetas: Array) -> Array:
        """ln of prior × L / L₀ for each row."""
        self.clock.check()
        out = np.empty(len(thetas))
        ln_posteriors(*self.core, np.ascontiguousarray(thetas), out)
        return out

    def gains(self, thetas: Array) -> Array:
        """ln(L / L₀) for each row."""
        out = np.empty(len(thetas))
        ln_likelihoods(self.data, self.work, np.ascontiguousarray(thetas), out)
        return out

    def strengths(self, theta: Array) -> Array:
        """Roughly (S/N)² of each component."""
        out = np.empty(len(theta) // self.size)
        births.strengths(self.data, self.work, self.split(theta), out)
        return out

    def spectra(self, theta: Array) -> list[Array]:
        """A model in each spectrum's span of channels."""
        flat = np.empty(self.data.channels.shape[1])
        model_spectra(self.data, self.work, theta, flat)
        starts = iter(self.data.spectra["start"])
        sizes = [span.stop - span.start for span in self.spans]
        return [flat[next(starts) :][:size] if size else flat[:0] for size in sizes]

    def whole_spectra(self, theta: Array) -> list[Array]:
        """A model in all of each spectrum's channels; zero outside the segment."""
        models = [np.zeros(length) for length in self._lengths]
        if len(theta):
            for model, span, own in zip(models, self.spans, self.spectra(theta), strict=True):
                model[span] = own
        return models

    def peaks(self, theta: Array) -> list[Peak]:
        """The strongest separate features in a model's residual, best first."""
        key = theta.tobytes()
        if key not in self._peaks:
            found, starts = np.empty((N_PEAKS, 3)), np.empty((N_PEAKS, self.size))
            filtered = np.empty((3, self.data.channels.shape[1]))
            count = scan.scan(self.data, self.work, theta, self._widths, filtered, found, starts)
            self._peaks[key] = [Peak(*found[i], starts[i]) for i in range(count)]  # type: ignore[call-arg]
        return self._peaks[key]

    @cached_property
    def _widths(self) -> Array:
        """Filters from the narrowest line that channels and prior allow to the broadest."""
        block = self.prior.blocks[0]
        mean, sigma = block.means[:, 0], np.sqrt(block.covariances[:, 0, 0])
        narrowest = max(np.exp((mean - 1.4 * sigma).min()), self.data.spectra["step"].min())
        broadest = max(min(np.exp((mean + 2 * sigma).max()), 60.0), 3.0)
        broadest = max(min(broadest, (self.data.v_max - self.data.v_min) / 2), narrowest)
        count = 1 + int(np.ceil(np.log(broadest / narrowest) / np.log(FILTER_RATIO)))
        return np.geomspace(narrowest, broadest, count)
