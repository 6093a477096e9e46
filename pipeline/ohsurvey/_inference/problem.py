"""One segment's posterior, with the compiled operations on it as plain methods."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ohsurvey._errors import WorkLimitError
from ohsurvey._inference.engines.kernels import births, curvature, scan
from ohsurvey._inference.engines.kernels.mixture import make_labels
from ohsurvey._inference.packing import Packed
from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM, Posterior, make_derivatives, make_work
from ohsurvey._model.kernels.likelihood import ln_likelihoods, model_spectra
from ohsurvey._model.kernels.posterior import ln_posteriors
from ohsurvey._model.priors import ComponentPrior
from ohsurvey._sightline import Array

MAX_STEPS = 60  # of Levenberg–Marquardt; a blend takes about 20
FILTER_RATIO = 1.8  # between the widths of neighbouring matched filters
# The filters span the prior's widths to these many σ. A narrower line still shows in the narrowest.
NARROWEST_SIGMAS, BROADEST_SIGMAS = 1.4, 2.0
BROADEST = (3.0, 60.0)  # km/s; bounds on the broadest filter, whatever the prior
HALF_LN_2PI = 0.5 * math.log(2 * math.pi)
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
    ln_mass: float  # Laplace's estimate of its share of ln(Z / Z₀): for ranking, not deciding
    handicap: float = 0.0  # ln odds by which the search disfavours it

    @property
    def merit(self) -> float:
        """What the search ranks modes by."""
        return self.ln_mass - self.handicap

    @cached_property
    def covariance(self) -> Array:
        """The inverse of the curvature."""
        inverse = np.linalg.inv(self.factor)
        return inverse.T @ inverse


NULL = Mode(np.zeros(0), np.zeros((0, 0)), 0.0, 0.0, 0.0, 0.0)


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
        self.packed, self._capacity = packed, capacity
        self.prior, self.clock, self.size = prior, clock, prior.n_params
        spectra = self.data.spectra
        longest = int((spectra["stop"] - spectra["start"]).max())
        self.work, self.labels = make_work(longest, capacity), make_labels()
        self.posterior = Posterior(self.data, prior.packed, self.work)
        self._slopes = make_derivatives(longest, capacity)
        self._steppers: dict[int, curvature.Stepper] = {}
        self._peaks: dict[bytes, list[Peak]] = {}

    def __reduce__(self) -> tuple[type, tuple[Packed, ComponentPrior, int, Clock]]:
        """Pickle without the scratch space, which is far larger than the data."""
        return Problem, (self.packed, self.prior, self._capacity, self.clock)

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
        height, ln_posterior, gain, ln_det = curvature.maximise(
            self.posterior, self._stepper(d), theta, max_steps, factor
        )
        if math.isnan(ln_det):
            return None
        return Mode(
            theta, factor, height, ln_posterior, gain, ln_posterior + d * HALF_LN_2PI - ln_det
        )

    def _stepper(self, d: int) -> curvature.Stepper:
        if d not in self._steppers:
            self._steppers[d] = curvature.make_stepper(self._slopes, d)
        return self._steppers[d]

    def langevin(self, states: Array, n_steps: int, stride: float, seed: int) -> float:
        """Advance Markov chains in place, and return the share of steps accepted."""
        self.clock.check()
        stepper = self._stepper(states.shape[1])
        return curvature.langevin(self.posterior, stepper, states, n_steps, stride, seed)

    def ln_posteriors(self, thetas: Array) -> Array:
        """ln of prior × L / L₀ for each row."""
        self.clock.check()
        out = np.empty(len(thetas))
        ln_posteriors(self.posterior, np.ascontiguousarray(thetas), out)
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
        models = [np.zeros(length) for length in self.packed.lengths]
        if len(theta):
            for model, span, own in zip(models, self.spans, self.spectra(theta), strict=True):
                model[span] = own
        return models

    def peaks(self, theta: Array) -> list[Peak]:
        """The strongest separate features in a model's residual, best first."""
        key = theta.tobytes()
        if key not in self._peaks:
            found, starts = np.empty((N_PEAKS, 3)), np.empty((N_PEAKS, self.size))
            count = scan.scan(self.data, self.work, self._filters, theta, found, starts)
            self._peaks[key] = [Peak(*found[i], starts[i]) for i in range(count)]  # type: ignore[call-arg]
        return self._peaks[key]

    @cached_property
    def _filters(self) -> scan.Filters:
        """Filters from the narrowest line that channels and prior allow to the broadest."""
        block = self.prior.blocks[0]
        mean, sigma = block.means[:, 0], np.sqrt(block.covariances[:, 0, 0])
        narrowest = max(
            np.exp((mean - NARROWEST_SIGMAS * sigma).min()), self.data.spectra["step"].min()
        )
        broadest = max(
            min(np.exp((mean + BROADEST_SIGMAS * sigma).max()), BROADEST[1]), BROADEST[0]
        )
        broadest = max(min(broadest, (self.data.v_max - self.data.v_min) / 2), narrowest)
        count = 1 + int(np.ceil(np.log(broadest / narrowest) / np.log(FILTER_RATIO)))
        return scan.Filters(
            widths=narrowest * (broadest / narrowest) ** (np.arange(count) / max(count - 1, 1)),
            pull=np.empty(self.data.channels.shape[1]),
            peaks=np.empty(len(self.data.spectra)),
            weights=np.empty(len(self.data.spectra)),
        )
