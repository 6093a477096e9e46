"""The posterior of one rung's shapes, with the peaks integrated out."""

from functools import lru_cache

import numpy as np

from ohsurvey._inference.engines.collapsed.kernels import peaks, spectra
from ohsurvey._inference.engines.collapsed.kernels.records import (
    N_PEAKS,
    Batch,
    Linearised,
    PeakPrior,
    make_channels,
    make_elimination,
)
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import (
    ABSORPTION,
    AMPLITUDES,
    CENTRE,
    GAIN,
    LANES,
    LN_FWHM,
    VELOCITY,
)
from ohsurvey._model.kernels.profiles import REACH
from ohsurvey._model.priors import ComponentPrior
from ohsurvey._sightline import Array

# Absorption is linear enough in the peaks where what gets through is this many times the noise.
LEAST_TRANSMITTED = 6.0
LEAST_CHANNELS = 3.0  # across a line, if the whitening does not undo its smoothing
LEAST_POWER = 25.0  # (S/N)² that a component may have, however faint the model is
NEGLIGIBLE_WING = 0.01  # a profile is cut off where it has fallen to this over the model's S/N
WILDEST_LN_FWHM = 12.0  # no prior reaches so far, and the arithmetic stays finite


def can_collapse(problem: Problem, best: Mode) -> bool:
    """Whether each spectrum is nearly linear in one peak of each component, around this model."""
    data = problem.data
    lines = data.spectra["line"].tolist()
    if (
        data.excitation
        or len(set(lines)) < len(lines)
        or (data.mixing[lines] != 0).sum() > len(lines)
    ):
        return False
    models = [model for model in problem.spectra(best.theta) if len(model)]
    narrowest = problem.shapes(best.theta)[1].min(initial=np.inf)
    for spectrum, model in zip(data.spectra, models, strict=True):
        rows = data.channels[:, spectrum["start"] : spectrum["stop"]]
        gain = rows[GAIN].sum() / max(np.count_nonzero(rows[GAIN]), 1)
        if spectrum["response"] == ABSORPTION and (1 - model.max()) * gain < LEAST_TRANSMITTED:
            return False
        blurred = spectrum["order"] == 1 and spectrum["smoothing"] > 0
        if blurred and narrowest < LEAST_CHANNELS * spectrum["step"]:
            return False
        # A filter that reaches across missing rows would run out of a profile's window.
        if spectrum["order"] and np.ptp(np.diff(rows[VELOCITY])) > spectrum["step"] / 2:
            return False
    return True


class ShapePosterior:
    """One rung's posterior, with the likelihood linearised about one of its modes."""

    def __init__(self, problem: Problem, mode: Mode) -> None:
        self.problem, self.count = problem, len(mode.theta) // problem.size
        data, prior = problem.data, _peak_prior(problem.prior)
        n_channels, rank = data.channels.shape[1], int(data.spectra["rank"].max())
        power = max(2 * mode.gain, LEAST_POWER)
        linear = Linearised(
            information=np.zeros((n_channels, N_PEAKS)),
            vectors=np.zeros((1 + rank, n_channels, 4)),
            peak_of=data.mixing[data.spectra["line"]].argmax(axis=1),
            rank=rank,
            reach=min(float(np.sqrt(np.log(power / NEGLIGIBLE_WING**2))), REACH),
            power=power,
        )
        spectra.linearise(data, problem.work, mode.theta, np.empty(n_channels), linear)
        self._marginal = peaks.Marginal(
            data=data,
            linear=linear,
            prior=prior,
            channels=make_channels(len(data.spectra), n_channels, self.count),
            elimination=make_elimination(self.count, len(prior.ln_scale)),
        )

    def allows(self, shapes: Array) -> np.ndarray:
        """Which columns of (parameter, draw) lie within the prior."""
        data, centres = self.problem.data, shapes[CENTRE::2]
        inside = (centres >= data.v_min) & (centres <= data.v_max)
        return np.asarray((inside & (np.abs(shapes[LN_FWHM::2]) < WILDEST_LN_FWHM)).all(axis=0))

    def complete(self, shapes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Whole models, (draw, parameter), for shapes within the prior, and ln of their weights.

        A weight is an unbiased estimate of the shapes' prior × L / L₀, and makes its peaks a draw
        from their posterior. Neighbouring draws should be alike, since eight share their channels.
        """
        self.problem.clock.check()
        n, size = shapes.shape[1], self.problem.size
        shapes = whole_lanes(shapes).reshape(self.count, 2, -1)
        padded = shapes.shape[-1]
        batch = Batch(
            shapes=shapes,
            normals=rng.standard_normal((self.count, N_PEAKS, padded)),
            uniforms=rng.random((self.count, padded)),
            peaks=np.empty((self.count, N_PEAKS, padded)),
            ln_marginals=np.empty(padded),
        )
        peaks.complete(self._marginal, batch)
        areas = batch.peaks[:, : size - AMPLITUDES] * np.exp(shapes[:, LN_FWHM, None])
        thetas = np.concatenate([shapes, areas], axis=1).reshape(self.count * size, padded)
        return thetas.T[:n], batch.ln_marginals[:n]

    def shapes_of(self, thetas: Array) -> Array:
        """The shapes, (parameter, draw), of whole models."""
        shapes = thetas.T.reshape(self.count, self.problem.size, -1)[:, :AMPLITUDES]
        return np.ascontiguousarray(shapes).reshape(2 * self.count, -1)


def whole_lanes(values: Array) -> Array:
    """A contiguous array in which the last draw is repeated up to a whole number of `LANES`."""
    spare = -values.shape[-1] % LANES
    if spare:
        values = np.concatenate([values, values[..., -1:].repeat(spare, axis=-1)], axis=-1)
    return np.ascontiguousarray(values)


@lru_cache(maxsize=64)
def _peak_prior(prior: ComponentPrior) -> PeakPrior:
    widths, block = prior.blocks
    n_terms, size = block.means.shape
    precision, mean = np.tile(np.eye(N_PEAKS), (n_terms, 1, 1)), np.zeros((n_terms, N_PEAKS))
    precision[:, :size, :size], mean[:, :size] = np.linalg.inv(block.covariances), block.means
    pull = np.einsum("tij,tj->ti", precision, mean)
    ln_scale = np.log(block.weights) + 0.5 * (
        np.linalg.slogdet(precision)[1] - (pull * mean).sum(1)
    )
    sharpness = widths.covariances[:, 0, 0] ** -0.5
    return PeakPrior(
        ln_scale=ln_scale,
        pull=pull,
        precision=precision,
        width_ln_peak=np.log(widths.weights * sharpness / np.sqrt(2 * np.pi)),
        width_mean=widths.means[:, 0].copy(),
        width_sharpness=sharpness,
    )
