"""The integral of a spectrum's data over a range of velocity, whether or not a cloud was found."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike, NDArray

from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._model.spectra import smoothing_share
from ohsurvey._sightline import Array

Selection = NDArray[np.bool_]  # of channels

LIMIT_SIGMA = 3.0
# Where less of the range than this has usable data, the integral would be mostly a guess.
MIN_COVERAGE = 0.75
# The local baseline rests on this many line-free channels to each side: twice the range, which
# adds 12% to the error, but enough for their own noise to be small if the range is narrow.
FLANK_RANGES, FLANK_CHANNELS = 2.0, 12
LINE_FREE = 0.2  # of the rms: a channel in which the components reach this is no part of a flank
CHANNELS_AT_ONCE = 1 << 16  # of a stack, which bounds the memory
MIN_TRANSMISSION = 1e-6  # keeps the logarithm of a black line finite


class Integral(NamedTuple):
    """∫τ dv (km/s) or ∫T dv (K km/s).

    ``coverage`` is the share of the range that has usable data, and ``excess`` the part of the
    value that the model does not account for.
    """

    value: float
    error: float
    coverage: float
    excess: float


class Stack(NamedTuple):
    """Spectra of one length, kind and baseline, a row each, which are integrated together.

    ``signal`` is the model without its baseline, and ``residual`` is NaN in unusable channels.
    """

    velocity: Array
    residual: Array
    signal: Array
    rms: Array
    step: Array
    correlation_length: Array
    is_absorption: bool
    baseline_terms: int

    def halves(self) -> "list[Stack]":
        """Its first and its last rows, as two stacks."""
        cut = len(self.step) // 2
        return [
            Stack._make(x[rows] if isinstance(x, np.ndarray) else x for x in self)
            for rows in (slice(cut), slice(cut, None))
        ]


def integral_name(line: int, kind: str) -> str:
    """The column that holds a spectrum's integral."""
    return f"int_{'tb' if kind in ('tb', 'texp') else 'tau'}_{line}"


def integrals(spectra: Iterable[Channels], lo: float, hi: float) -> dict[str, Integral]:
    """The integral from ``lo`` to ``hi`` (km/s) of each of a sightline's spectra, by its column."""
    fitted, found = [own for own in spectra if own.adopted], {}
    for chosen, stack in stacked(fitted):
        for i, values in zip(chosen, integrate_stack(stack, lo, hi).T.tolist(), strict=True):
            spectrum = fitted[i].spectrum
            found[integral_name(spectrum.line, spectrum.kind)] = Integral(*values)
    return found


def stacked(spectra: Sequence[Channels]) -> Iterator[tuple[list[int], Stack]]:
    """Fitted spectra in stacks, each with the places of its rows among them."""
    alike = defaultdict(list)
    for i, own in enumerate(spectra):
        assert own.adopted is not None
        arrays = (own.velocity, _usable_residual(own), own.model - own.baseline, own.rms)
        key = (len(own.velocity), own.spectrum.kind == "absorption", len(own.adopted.baseline))
        alike[key].append((i, *arrays, own.step, own.adopted.correlation_length))
    for (_, is_absorption, terms), rows in alike.items():
        places, *columns = zip(*rows, strict=True)
        yield list(places), Stack._make([*map(np.array, columns), is_absorption, terms])


def _usable_residual(channels: Channels) -> Array:
    residual, velocity = channels.residual, channels.velocity
    for segment in channels.fit.segments if channels.fit else ():
        if Flag.FAILED in segment.flags:  # its lines are unknown, and may be in the baseline
            inside = (velocity >= segment.v_min) & (velocity <= segment.v_max)
            residual = np.where(inside, np.nan, residual)
    return residual


def integrate_stack(stack: Stack, lo: float, hi: float) -> Array:
    """The integral of the data above a baseline that the range itself has no say in.

    It is the model's integral plus the residuals', so that masked channels take the model's value.
    For absorption, a residual δ adds δ / exp(−τ) to τ. Unlike the logarithm of noisy data, that is
    unbiased, and is defined where the noise exceeds what gets through. The integral is then a
    weighted sum of the channels, whose error follows from their noise and its correlation.

    Returns the fields of `Integral` as rows, with a column for each spectrum.
    """
    count, size = stack.velocity.shape
    if count > 1 and count * size > CHANNELS_AT_ONCE:
        return np.hstack([integrate_stack(half, lo, hi) for half in stack.halves()])
    width, usable = _overlap(stack.velocity, stack.step[:, None], lo, hi), ~np.isnan(stack.residual)
    covered = (width * usable).sum(axis=1)
    coverage = np.minimum(covered / (hi - lo), 1.0)
    known = coverage >= MIN_COVERAGE
    weights = width * usable * (width.sum(axis=1) / np.where(known, covered, np.inf))[:, None]
    model, rms = stack.signal, np.where(usable, stack.rms, 0.0)
    if stack.is_absorption and model.any():
        transmission = np.maximum(1 - model, MIN_TRANSMISSION)
        # Where less gets through than the noise, a residual says little more about τ.
        weights = weights / np.maximum(transmission, np.minimum(rms, 1.0))
        model = -np.log(transmission)
    if stack.baseline_terms:
        line_free = (width == 0) & (np.abs(stack.signal) < LINE_FREE * rms)
        flanks = _flanks(width > 0, line_free)
        known &= flanks.sum(axis=1) >= max(stack.baseline_terms, 2) + 2
        weights -= _baseline_weights(stack, weights, flanks, line_free, flanks | (width > 0))
    excess = (weights * np.where(usable, stack.residual, 0.0)).sum(axis=1)
    value = (width * np.where(width, model, 0.0)).sum(axis=1) + excess
    error = summed_noise(weights * rms, stack.correlation_length)
    value, error, excess = np.where(known, [value, error, excess], np.nan)
    return np.array([value, error, coverage, excess])


def _overlap(velocity: Array, step: Array, lo: float, hi: float) -> Array:
    """How much of each channel lies within a range, km/s. Missing rows belong to no channel."""
    gaps = np.diff(velocity)
    half = np.hstack([step, np.where(gaps > 1.5 * step, step, gaps), step]) / 2
    lower, upper = velocity - half[:, :-1], velocity + half[:, 1:]
    return np.maximum(np.minimum(upper, hi) - np.maximum(lower, lo), 0.0)


def summed_noise(errors: Array, correlation_length: ArrayLike) -> Array:
    """The standard error of a sum along the last axis, given the signed error of each channel."""
    length = np.asarray(correlation_length)
    share = np.reshape([smoothing_share(min(x, 3.0)) for x in length.flat], (*length.shape, 1))
    if share.any():
        errors = np.pad(errors, [*[(0, 0)] * length.ndim, (2, 2)])
        errors = errors[..., 1:-1] + share * np.diff(errors, 2)
    return np.sqrt(length * (errors**2).sum(axis=-1))


def _flanks(inside: Selection, line_free: Selection) -> Selection:
    """The line-free channels that lie nearest to the range, on each side."""
    count = np.maximum(FLANK_RANGES * inside.sum(axis=1, keepdims=True), FLANK_CHANNELS)
    rank = line_free.cumsum(axis=1)
    rank -= np.take_along_axis(rank, inside.argmax(axis=1)[:, None], axis=1)
    return line_free & (rank > -count) & (rank <= count)


def _baseline_weights(
    stack: Stack, weights: Array, flanks: Selection, line_free: Selection, near: Selection
) -> Array:
    """The weights that give a baseline's share of an integral, when it is fitted by least squares.

    A straight line through the flanks takes up ripples that the fit's baseline left. If that
    baseline is curved, it is refitted as well, since it may have absorbed some of a faint line.
    """
    curved, result = stack.baseline_terms > 2, np.zeros(weights.shape)
    near = near.cumsum(axis=1).astype(bool) & near[:, ::-1].cumsum(axis=1).astype(bool)[:, ::-1]
    used = slice(None) if curved else near.any(axis=0)
    velocity, near = stack.velocity[:, used], near[:, used]
    if not near.any():
        return result
    ends = (near.argmax(axis=1), -1 - near[:, ::-1].argmax(axis=1))
    first, last = (velocity[np.arange(len(near)), end, None] for end in ends)
    basis = near[..., None] * legvander(_centred(velocity, first, last), 1)
    if curved:
        whole = _centred(velocity, velocity[:, :1], velocity[:, -1:])
        basis = np.concatenate([basis, legvander(whole, stack.baseline_terms - 1)], axis=2)
    fitted = (line_free if curved else flanks)[:, used]
    weighted = basis * (np.where(fitted, stack.rms[:, used], np.inf) ** -2.0)[..., None]
    gram = weighted.transpose(0, 2, 1) @ basis
    # The local line and the polynomial coincide if the flanks reach both ends of the band.
    scale = np.trace(gram, axis1=1, axis2=2)[:, None, None]
    gram += np.where(scale > 0, 1e-12 * scale, 1.0) * np.eye(basis.shape[2])
    under = (weights[:, None, used] @ basis).transpose(0, 2, 1)
    result[:, used] = (weighted @ np.linalg.solve(gram, under))[..., 0]
    return result


def _centred(velocity: Array, first: Array, last: Array) -> Array:
    """Velocities, with ``first`` to ``last`` mapped to [−1, 1]."""
    return (2 * velocity - first - last) / np.where(last > first, last - first, 1.0)
