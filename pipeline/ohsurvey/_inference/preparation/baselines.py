"""The form of each baseline: the order of its polynomial, and whether it has a standing wave."""

from collections.abc import Sequence

import numpy as np

from ohsurvey._inference.packing import RoughModel
from ohsurvey._inference.preparation.noise.hanning import HANNING_LENGTH
from ohsurvey._inference.preparation.weighted import WeightedSpectrum, wave
from ohsurvey._sightline import Array

# The fall in χ² asked of each term: of all spectra together, and of one on its own.
JOINT_TERM_COST = 2.5
LONE_TERM_COST = 6.0
CURVATURE_COST = 4.0  # asked once, for bending at all
# A standing wave.
FEWEST_CRESTS = 2.0  # in the band: a polynomial follows anything slower
SHORTEST_PERIOD = 8  # channels: anything quicker averages out over a line
MIN_CHANNELS = 100
OVERSAMPLING = 4  # trial frequencies for each independent one
RIPPLE_COST = 12.0  # in χ², beyond 2 ln(frequencies tried): noise pays it in 1 spectrum of 150
# The share of its price that a peak of the periodogram must reach to be refined. The periodogram
# understates a wave that the polynomial overlaps, or that lies in correlated noise.
PROMISING, PROMISING_IF_UNDERSTATED = 0.85, 0.4
# A row of evenly spaced lines is no wave. Its first harmonic gives it away.
ROW_LEVEL = (0.4, 1.5)  # its mean over its amplitude, when it stands on a baseline near zero
ROW_SIGMA = (1.5, 4.0)  # of the harmonic: with such a mean, and without
ROW_SHARPNESS = 0.2  # of the amplitude, without; lines a third as wide as their spacing give 0.3


def flat_terms(spectra: Sequence[WeightedSpectrum]) -> Array:
    """The number of terms in each baseline whose polynomial is a constant."""
    return np.array([min(len(w.polynomials), 1) + 2 * bool(w.ripple) for w in spectra])


def most_terms(spectra: Sequence[WeightedSpectrum]) -> Array:
    """The number of terms in each baseline at its highest order."""
    return np.array([len(weighted.polynomials) for weighted in spectra])


def choose_terms(
    spectra: Sequence[WeightedSpectrum], rough_models: Sequence[RoughModel], terms: Array
) -> tuple[Array, float]:
    """Baseline lengths, no shorter than ``terms``, and the net fall in χ² that they bring."""
    flat, most = flat_terms(spectra), most_terms(spectra)
    orders = int((most - flat).max())
    if not orders:
        return terms, 0.0
    gains, added = np.zeros((2, len(terms), orders + 1))  # by polynomial order
    for i, (weighted, rough_model) in enumerate(zip(spectra, rough_models, strict=True)):
        new = slice(terms[i] - flat[i] + 1, most[i] - flat[i] + 1)
        gains[i, new] = weighted.term_amplitudes(rough_model.model)[terms[i] :] ** 2
        added[i, new] = 1
    gains, added = gains.cumsum(axis=1), added.cumsum(axis=1)
    cheap = gains - JOINT_TERM_COST * added
    lone, joint = gains - LONE_TERM_COST * added, cheap.sum(axis=0)
    last = np.where(lone.max(axis=1) > CURVATURE_COST, lone.argmax(axis=1), 0)
    if joint.max() > CURVATURE_COST:
        last = np.maximum(last, joint.argmax())
    rows = np.arange(len(terms))
    return terms + added[rows, last].astype(int), float(cheap[rows, last].sum())


def baseline_price(
    spectra: Sequence[WeightedSpectrum], rough_models: Sequence[RoughModel]
) -> float:
    """Twice the ln of Occam's factor against these baselines, relative to flat ones.

    A term's size is unknown beforehand, so it pays for that too: once, where the spectra share it.
    A baseline is often the same in every spectrum, whereas a cloud's peaks differ.
    """
    flat, most = flat_terms(spectra), most_terms(spectra)
    pulls, price = np.zeros((len(spectra), (most - flat).max())), 0.0
    for row, weighted, rough, first in zip(pulls, spectra, rough_models, flat, strict=True):
        amplitudes = weighted.term_amplitudes(rough.model)[: len(rough.baseline)]
        row[: len(amplitudes) - first] = amplitudes[first:]
        price += JOINT_TERM_COST * (len(amplitudes) - first)
        if weighted.ripple:
            price += ripple_price(weighted) + np.log1p(amplitudes[1:3] @ amplitudes[1:3])
    shared = pulls.mean(axis=0)
    together = np.log1p(shared**2).sum() + np.log1p((pulls - shared) ** 2).sum()
    return float(price + min(together, np.log1p(pulls**2).sum()) + CURVATURE_COST * pulls.any())


def ripple_price(weighted: WeightedSpectrum) -> float:
    """The fall in χ² asked of a standing wave."""
    return float(2 * np.log(len(weighted.value) / SHORTEST_PERIOD) + RIPPLE_COST)


def find_ripple(
    weighted: WeightedSpectrum, model: Array, terms: int, to_beat: float = 0.0
) -> tuple[float, float]:
    """The period (km/s) of the best sinusoid under a model, and the net fall in χ² it brings.

    It gets no credit for what the first ``terms`` can do. Both are zero unless it pays its price,
    and has some prospect of saving ``to_beat`` as well.
    """
    velocity, step = weighted.spectrum.velocity, weighted.step
    place = np.rint((velocity - velocity[0]) / step).astype(int)  # a table may skip channels
    if weighted.usable.sum() < MIN_CHANNELS or place[-1] > 4 * len(place):
        return 0.0, 0.0
    residual = weighted.value - model - weighted.baseline(weighted.fit_baseline(model, terms))
    weight = weighted.usable / (weighted.noise.rms**2 * weighted.noise.length)
    size = 1 << int(OVERSAMPLING * place[-1]).bit_length()
    power = 2 * np.abs(np.fft.rfft(np.bincount(place, weight * residual), size)) ** 2 / weight.sum()
    lowest = int(FEWEST_CRESTS * size / place[-1])
    top = lowest + int(power[lowest : size // SHORTEST_PERIOD].argmax())
    band, crests = place[-1] * step, top * place[-1] / size
    understated = crests < terms or weighted.noise.length > 1
    share = PROMISING_IF_UNDERSTATED if understated else PROMISING
    if power[top] < share * (ripple_price(weighted) + to_beat):
        return 0.0, 0.0

    basis = np.linalg.qr(weighted.basis[:terms].T)[0]
    white = weighted.whiten(residual)

    def gain(crests: float) -> float:
        pair = weighted.whiten(wave(velocity, band / crests))
        pair -= pair @ basis @ basis.T
        pull = pair @ white
        return float(pull @ np.linalg.solve(pair @ pair.T + 1e-9 * weight.sum() * np.eye(2), pull))

    # Imported here, since most runs never need it.
    from scipy.optimize import minimize_scalar

    limits = max(crests - 0.5, FEWEST_CRESTS), crests + 0.5
    best = minimize_scalar(lambda x: -gain(x), bounds=limits, options={"xatol": 0.003})
    crests, saving = best.x, float(-best.fun - ripple_price(weighted))
    period = float(band / crests)
    if saving <= 0 or _is_row_of_lines(weighted, model, terms, period):
        return 0.0, 0.0
    return period, saving


def rests_on_zero(level: float, amplitude: float) -> bool:
    """Whether a wave about this level has its troughs near zero, as a row of clouds would."""
    return ROW_LEVEL[0] * amplitude < level < ROW_LEVEL[1] * amplitude


def _is_row_of_lines(weighted: WeightedSpectrum, model: Array, terms: int, period: float) -> bool:
    """Whether a wave is lopsided, with sharp crests over flat troughs or the reverse."""
    velocity, weight = weighted.spectrum.velocity, weighted.usable / weighted.noise.rms
    pairs = wave(velocity, period), wave(velocity, period / 2)
    design = (np.vstack([*pairs, weighted.polynomials[:terms]]) * weight).T
    data = (weighted.value - model) * weight
    found = np.linalg.lstsq(design, data)[0]
    first, second = complex(*found[:2]), complex(*found[2:4])
    sharpness = (second * (abs(first) / first) ** 2).real  # the harmonic, in step with the crests
    # The row itself may have been taken for correlated noise.
    variance = np.sum((data - design @ found) ** 2) / weighted.usable.sum()
    error = np.sqrt(2 * variance * min(weighted.noise.length, HANNING_LENGTH) / (weight @ weight))
    if rests_on_zero(found[4], abs(first)) and sharpness > ROW_SIGMA[0] * error:
        return True
    return bool(abs(sharpness) > max(ROW_SIGMA[1] * error, ROW_SHARPNESS * abs(first)))
