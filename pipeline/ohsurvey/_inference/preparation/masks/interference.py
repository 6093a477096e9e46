"""Interference several channels wide: blocks with square edges, and combs of narrow teeth."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import bdtrc

from ohsurvey._inference.preparation.masks.spikes import NARROWEST_CLOUD, is_cloud
from ohsurvey._inference.preparation.robust import Selection, median, runs
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._results import Mask, MaskReason
from ohsurvey._sightline import Array

# A block.
EDGE_SNR = 4.0  # of the jump from one channel to the next
SQUARE = 0.3  # of that jump, plus `BY_CHANCE`: the most that the jump beside it may continue it
MIN_BLOCK = 3  # channels: an unresolved cloud can fill two evenly
BLOCK_CHI2 = 16.0  # by which a block must fit better than any Gaussian
FLATNESS = 0.15  # of its height: the scatter allowed within and beside it, beyond the noise,
CHANCE_SCATTER = 1.7  # which in so few channels may seem this many times the rms
UNMISTAKABLE = 6  # channels: no chance blend of unresolved clouds fills so many evenly
OPAQUE = (0.5, 1.2)  # absorption of this depth has square edges because it is saturated
# A comb.
TOOTH_SNR = 4.0  # in three channels together
MIN_TEETH = 5
WIDEST_TOOTH = 10  # channels
MIN_SPACING = 8  # channels: closer peaks fall on some lattice by chance
JITTER = 0.8  # channels by which a tooth may miss its place
CHANCE = 1e-4  # that so many peaks, placed at random, would fall on a lattice
FILLED = 0.3  # the share of places, from the first tooth to the last, that must have one
TOOTH_EDGE = 0.5  # of the rms: the mean tooth is masked down to this, if it is seen so far
OUTER_TEETH_SNR = 3.0  # that the places beyond the last teeth seen must reach together

BY_CHANCE = 2.5  # σ: noise exceeds this in under 1% of channels
MARGIN = 4  # channels on each side, which show the level that a block or a tooth stands on


def find_interference(spectra: Sequence[WeightedSpectrum]) -> Iterator[Mask]:
    """The teeth of each spectrum's comb or, if it has none, its blocks."""
    for weighted in spectra:
        yield from list(_comb(spectra, weighted)) or _blocks(spectra, weighted)


def _blocks(spectra: Sequence[WeightedSpectrum], own: WeightedSpectrum) -> Iterator[Mask]:
    """Flat stretches between a sharp rise and a sharp fall, unless the other lines share them."""
    x, rms = own.value[own.usable], own.noise.rms[own.usable]
    jumps = (x[1:] - x[:-1]) / np.sqrt(rms[1:] ** 2 + rms[:-1] ** 2)
    if min(jumps.max(), -jumps.min()) < EDGE_SNR:
        return
    edges = [i for i in np.flatnonzero(np.abs(jumps) > EDGE_SNR).tolist() if _is_square(jumps, i)]
    channels, done = np.flatnonzero(own.usable), -1
    for rise in edges:
        fall = next((i for i in edges if i > rise and jumps[i] * jumps[rise] < 0), rise)
        width = fall - rise
        if rise <= done or not MIN_BLOCK <= width <= len(x) / 3:
            continue
        around = slice(max(rise + 1 - MARGIN, 0), fall + 1 + MARGIN)
        inside = np.arange(len(x))[around]
        height = _block_height(x[around], (inside > rise) & (inside <= fall), rms[around].max())
        if not height or _is_saturated(own, height):
            continue
        # The gap between two lines has steep sides too, but lies at the level of the rest.
        if abs(median(x[rise + 1 : fall + 1]) - median(x)) < abs(height) / 2:
            continue
        suspect = own.step < NARROWEST_CLOUD or width >= UNMISTAKABLE
        first, last = channels[rise + 1], channels[fall]
        if not is_cloud(spectra, own, [(first + last) // 2], height, width / 2, suspect):
            done = fall
            yield own.mask("interference", first, last, height)


def _is_square(jumps: Array, i: int) -> bool:
    beside = [jumps[j] * np.sign(jumps[i]) for j in (i - 1, i + 1) if 0 <= j < len(jumps)]
    return bool(max(beside, default=0.0) < SQUARE * abs(jumps[i]) + BY_CHANCE)


def _is_saturated(own: WeightedSpectrum, height: float) -> bool:
    return own.spectrum.kind == "absorption" and OPAQUE[0] < height < OPAQUE[1]


def _block_height(x: Array, inside: Selection, rms: float) -> float:
    """The height of a block in these channels, if it fits and no Gaussian does; otherwise zero."""
    height = float(x[inside].mean() - x[~inside].mean())
    index, width = np.arange(len(x)), inside.sum()
    centres = index[inside].mean() + np.linspace(-0.5, 0.5, 5)[:, None, None]
    widths = width * np.geomspace(0.45, 1.3, 12)[:, None]
    gaussians = np.exp2(-4 * ((index - centres) / widths) ** 2).reshape(-1, len(x))
    shapes = np.vstack([inside, gaussians])
    shapes -= shapes.mean(axis=1, keepdims=True)
    gains = (shapes @ x / rms) ** 2 / (shapes**2).sum(axis=1)
    is_flat = max(x[inside].std(), x[~inside].std()) < np.hypot(
        CHANCE_SCATTER * rms, FLATNESS * height
    )
    return height if is_flat and gains[0] - gains[1:].max() > BLOCK_CHI2 else 0.0


def _comb(spectra: Sequence[WeightedSpectrum], own: WeightedSpectrum) -> Iterator[Mask]:
    """Narrow peaks at even steps, and the fainter ones between them, unless they are clouds."""
    smooth = _in_threes(own.detrended / own.noise.rms, own.noise.length)
    if np.count_nonzero(np.abs(smooth) > TOOTH_SNR) < MIN_TEETH:
        return
    for sign in (1, -1):
        places = _lattice(_narrow_peaks(sign * smooth), len(smooth))
        places = places[own.usable[np.rint(places).astype(int)]]
        if len(places) < MIN_TEETH:
            continue
        # The places beyond the last teeth seen count only if, together, they show teeth too.
        heights = sign * smooth[np.rint(places).astype(int)]
        seen = np.flatnonzero(heights > TOOTH_SNR)
        kept = np.ones(len(places), bool)
        for beyond in (slice(seen.min(initial=len(places))), slice(seen.max(initial=0) + 1, None)):
            kept[beyond] = heights[beyond].sum() > OUTER_TEETH_SNR * np.sqrt(len(heights[beyond]))
        if kept.sum() >= MIN_TEETH:
            yield from _teeth(spectra, own, places[kept], sign)


def may_hold_a_comb(z: Array, correlation_length: float) -> bool:
    """Whether a spectrum, in units of its rms, has narrow peaks of one sign at even steps."""
    smooth = _in_threes(z, correlation_length)
    return any(len(_lattice(_narrow_peaks(sign * smooth), len(z))) for sign in (1, -1))


def _in_threes(z: Array, correlation_length: float) -> Array:
    """The S/N of each channel together with its two neighbours."""
    return np.convolve(z, [(3 * min(correlation_length, 2)) ** -0.5] * 3, "same")


def _narrow_peaks(smooth: Array) -> Array:
    return np.array(
        [
            np.average(np.arange(start, stop), weights=smooth[start:stop] ** 2)
            for start, stop in runs(smooth > TOOTH_SNR)
            if stop - start <= WIDEST_TOOTH
        ]
    )


def _lattice(peaks: Array, size: int) -> Array:
    """Evenly spaced places across the band, if too many peaks lie on them for chance."""
    best, places = CHANCE, np.zeros(0)
    if len(peaks) < MIN_TEETH:
        return places
    gaps = np.diff(peaks)
    for start in np.argsort(gaps)[np.unique(np.linspace(0, len(gaps) - 1, 7).astype(int))]:
        spacing, origin = gaps[start], peaks[start]
        if spacing < MIN_SPACING:
            continue
        alike = np.abs(gaps - spacing) < 2 * JITTER
        spacing, reach = gaps[alike].mean(), 2
        while reach < 4 * size / spacing and spacing >= MIN_SPACING / 2:  # outwards, as it firms up
            order = np.rint((peaks - origin) / spacing)
            near = (np.abs(peaks - origin - order * spacing) < 2 * JITTER) & (abs(order) <= reach)
            if len(np.unique(order[near])) > 1:
                spacing, origin = np.polyfit(order[near], peaks[near], 1)
            reach *= 2
        order = np.rint((peaks - origin) / spacing)
        teeth = order[np.abs(peaks - origin - order * spacing) < JITTER]
        if len(teeth) < MIN_TEETH or len(teeth) < FILLED * (np.ptp(teeth) + 1):
            continue
        chance = bdtrc(len(teeth) - 3, len(peaks) - 2, 2 * JITTER / spacing)  # two fix a lattice
        if chance < best:
            best, places = chance, np.arange(origin % spacing, size - 0.5, spacing)
    return places


def _teeth(
    spectra: Sequence[WeightedSpectrum], own: WeightedSpectrum, places: Array, sign: int
) -> Iterator[Mask]:
    """Masks as wide as the mean tooth, unless its shape and the other lines make it a cloud."""
    reach = min(WIDEST_TOOTH, int(np.diff(places).min()) // 2)
    # A tooth of an even width is centred between channels: all must be rounded the same way.
    phase = np.angle(np.exp(2j * np.pi * places).mean()) / (2 * np.pi)
    centres = np.rint(places - phase).astype(int).clip(0, len(own.value) - 1)
    window = (centres[:, None] + np.arange(-reach, reach + 1)).clip(0, len(own.value) - 1)
    rms = median(own.noise.rms[centres])
    mean = sign * own.detrended[window].mean(axis=0)
    mean -= median(np.concatenate([mean[:2], mean[-2:]]))
    top, error = int(mean.argmax()), rms / np.sqrt(len(centres))
    edge = min(max(TOOTH_EDGE * rms, BY_CHANCE * error), mean[top] / 2)
    start, stop = next(((a, b) for a, b in runs(mean > edge) if a <= top < b), (0, 0))
    if start == stop:
        return
    core, height = mean > mean[top] / 2, sign * float(mean[top])
    is_block = core.sum() >= MIN_BLOCK and _block_height(mean, core, error)
    suspect = core.sum() * own.step < 2 * NARROWEST_CLOUD
    if (is_block and not _is_saturated(own, height)) or not is_cloud(
        spectra, own, centres + top - reach, height, core.sum() / 2, suspect
    ):
        reason: MaskReason = "interference" if stop - start > 1 else "spike"
        for centre in centres - reach:
            yield own.mask(reason, centre + start, centre + stop - 1, height)
