"""Spikes: features as narrow as the instrument's response, which the other lines do not share."""

from collections.abc import Iterable, Iterator, Sequence
from math import log, sqrt

import numpy as np

from ohsurvey._inference.preparation.robust import Selection, median, runs
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._results import Mask
from ohsurvey._sightline import MAIN_LINES, Array, Spectrum

# A stray value, such as a file's code for a blank, which would ruin every sum that it enters.
STRAY_SIZE = 1e4  # in the spectrum's unit, and
STRAY_SNR = 1e7  # times the usual step between channels, beyond the precision of a FITS file
# What a spike looks like.
SPIKE_SNR = 4.5  # noise reaches this in one channel of 150,000,
SHORT_BAND = 400  # and so in one spectrum of 400 that has this many channels
BARE_SNR = 3.8  # the same height, taken over the noisy channels beside it
NEARBY = 8  # channels on each side that give its level
SHOULDER = 0.12  # of the height, plus 2σ: with higher shoulders the feature is resolved
SMOOTHED = 1.5  # channels per independent sample, above which a spike may be three wide
# What the other spectra must show for it to be a cloud instead.
NARROWEST_CLOUD = 0.17  # km/s, the thermal FWHM at 10 K: in finer channels no cloud fits into one
SHARED_SNR = 3.5  # a feature this strong in a second spectrum speaks for a cloud
COINCIDENCE = 5.0  # ln odds against two spikes meeting by chance
# A suspect needs support, and more of it where so many other spectra have a chance to give some.
MANY_OTHERS = 3
# A cloud's peak in a main line (second) is usually at least this times that in another (first).
MAIN_RATIO = {(1667, 1665): 0.5, (1665, 1667): 1.4}
SATELLITE_RATIO = 1.2  # the same, where the first is a satellite line
RATIO_SCATTER = 0.25  # of those ratios, from cloud to cloud
# Distances from a feature, in its half-widths: the farthest that the nearest channel of another
# spectrum may be, and the span that gives that spectrum's level, whose error adds a little.
NEAREST, LEVEL_SPAN, LEVEL_ERROR = 0.75, (1.5, 8.0), 1.05
CLOUD_ODDS = -0.5  # ln odds above which it is kept: a doubtful cloud is flagged, a masked one lost


def find_strays(spectra: Sequence[Spectrum], usable: Sequence[Selection]) -> Iterator[Mask]:
    """Values too large to be measurements, which must go before the noise can be measured."""
    for spectrum, ok in zip(spectra, usable, strict=True):
        size = np.where(ok, np.abs(spectrum.value), 0.0)
        if size.max() < STRAY_SIZE:
            continue
        steps = np.abs(np.diff(spectrum.value[ok] / 2))  # halved, since they might overflow
        limit = max(STRAY_SIZE, 2 * STRAY_SNR * median(steps)) + 2 * median(size[ok])
        for start, stop in runs(size > limit):
            v_min, v_max = map(float, spectrum.velocity[[start, stop - 1]])
            peak = float(spectrum.value[start + size[start:stop].argmax()])
            yield Mask(spectrum.line, spectrum.kind, "spike", v_min, v_max, peak)


def spike_snr(channels: int) -> float:
    """The height of a spike in a spectrum of this length, where noise reaches it as seldom.

    A lower one may stay, since the evidence against a cloud grows with the band in the same way.
    """
    return sqrt(SPIKE_SNR**2 + 2 * log(max(channels / SHORT_BAND, 1)))


def find_spikes(spectra: Sequence[WeightedSpectrum]) -> Iterator[Mask]:
    """Features no wider than the instrument's response that the other spectra do not share."""
    for weighted in spectra:
        channels = np.flatnonzero(weighted.usable)
        x, rms = weighted.detrended[channels], weighted.noise.rms[channels]
        # Smoothing spreads a spike that came before it over three channels.
        spreads = (0, 1) if weighted.noise.length > SMOOTHED else (0,)
        for i in np.flatnonzero(np.abs(x) > spike_snr(len(x)) * rms):
            # A strong line drags the trend beside it, so the nearest channels must agree.
            around = weighted.value[channels[max(i - NEARBY, 0) : i + NEARBY + 1]]
            if abs(weighted.value[channels[i]] - median(around)) < BARE_SNR * rms[i]:
                continue
            for spread in spreads:
                height, at = _bare_height(x, int(i), spread, rms[i]), channels[i]
                too_narrow = weighted.step < NARROWEST_CLOUD and not spread
                if height and not is_cloud(spectra, weighted, [at], height, 1 + spread, too_narrow):
                    yield weighted.mask("spike", at - spread, at + spread, height)
                    break


def _bare_height(x: Array, i: int, spread: int, rms: float) -> float:
    """How far channel i stands above its surroundings, if it has no shoulders; otherwise zero."""

    def ring(*distances: int) -> float:
        around = [x[j] for d in distances for j in (i - d, i + d) if 0 <= j < len(x)]
        return float(sum(around) / max(len(around), 1))

    near = ring(1 + spread)
    height, shoulder = x[i] - near, near - ring(2 + spread, 3 + spread)
    highest = abs(x[i]) >= np.abs(x[max(i - spread, 0) : i + spread + 1]).max()
    bare = shoulder * np.sign(height) < SHOULDER * abs(height) + 2 * rms and height * x[i] > 0
    return float(height) if highest and bare and abs(height) > BARE_SNR * rms else 0.0


def is_cloud(
    spectra: Sequence[WeightedSpectrum],
    own: WeightedSpectrum,
    channels: Iterable[int],
    height: float,
    reach: float,
    suspect: bool,
) -> bool:
    """Whether the other spectra confirm a narrow feature, or at least cannot rule a cloud out.

    Parameters
    ----------
    channels
        Its centre, or those of several like features, which are then judged together.
    reach
        Half its width, in channels; at least one is taken.
    suspect
        Whether its shape already speaks against a cloud, so that it needs the others' support.
    """
    line, kind = own.spectrum.line, own.spectrum.kind
    velocities, width = own.spectrum.velocity[list(channels)], max(reach, 1) * own.step
    seen = [(w, *_mean_peak(w, velocities, width)) for w in spectra if w is not own]
    inverted = height < 0 and line in MAIN_LINES and kind != "tb"
    # The ln odds of a cloud against a spike. Another spectrum's say is bounded, since it may have
    # a spike of its own there, or the cloud may have unusual ratios.
    ln_odds = 0.0
    if suspect or inverted or kind == "texp":
        ln_odds = -COINCIDENCE + (1 if len(seen) < MANY_OTHERS else -1)
    for weighted, peak, error in seen:
        z, other = peak / error, weighted.spectrum
        if other.line not in MAIN_LINES or "texp" in (kind, other.kind) or error == np.inf:
            ln_odds += COINCIDENCE * (abs(z) > SHARED_SNR)
            continue
        expected = MAIN_RATIO.get((line, other.line), SATELLITE_RATIO) * abs(height) / error
        z = z * np.sign(height) if line in MAIN_LINES else abs(z) if kind == "tb" else z
        variance = 1 + (RATIO_SCATTER * expected) ** 2
        ln_ratio = 0.5 * (z**2 - (z - expected) ** 2 / variance - np.log(variance))
        ln_odds += np.clip(ln_ratio, -COINCIDENCE - 1, COINCIDENCE)
    return ln_odds > CLOUD_ODDS


def _mean_peak(weighted: WeightedSpectrum, velocities: Array, width: float) -> tuple[float, float]:
    peaks, errors = np.transpose([_local_peak(weighted, v, width) for v in velocities])
    weight = np.sum(errors**-2.0)
    return (float(peaks @ errors**-2.0 / weight), float(weight**-0.5)) if weight else (0.0, np.inf)


def _local_peak(weighted: WeightedSpectrum, velocity: float, width: float) -> tuple[float, float]:
    """The height, and its error, of a feature of about this width in another spectrum."""
    offset = np.abs(weighted.spectrum.velocity - velocity) / max(width, weighted.step)
    core = weighted.usable & (offset < 1)
    around = weighted.usable & (offset >= LEVEL_SPAN[0]) & (offset < LEVEL_SPAN[1])
    if not (core.any() and around.any()) or offset[core].min() > NEAREST:
        return 0.0, np.inf
    shape = 1 - offset[core]
    peak = shape @ (weighted.value[core] - median(weighted.value[around])) / (shape @ shape)
    samples = shape @ shape / min(weighted.noise.length, shape.sum() ** 2 / (shape @ shape))
    return float(peak), float(LEVEL_ERROR * weighted.noise.rms[core].max() / np.sqrt(samples))
