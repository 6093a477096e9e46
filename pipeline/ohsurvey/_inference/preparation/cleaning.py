"""Find what is not a cloud in this line: spikes, masers, and the other main line's features."""

from collections.abc import Iterator, Sequence

import numpy as np

from ohsurvey._inference.preparation.noise import detrend, median
from ohsurvey._inference.preparation.sketch import Sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._results import Mask, MaskReason
from ohsurvey._sightline import MAIN_LINES

SPIKE_SNR = 4.5
SHARED_SNR = 3.5  # a feature this strong in a second spectrum speaks for a cloud
COINCIDENCE = 5.0  # ln odds against two spikes meeting by chance
NARROWEST_CLOUD = 0.17  # km/s: in finer channels no cloud fits into one
# A cloud's peak in a main line (second) is usually at least this times that in another (first).
MAIN_RATIO = {(1667, 1665): 0.5, (1665, 1667): 1.4}
SATELLITE_RATIO = 1.2
MASER_GAIN = 0.25  # emission, over the continuum, that no ordinary inversion reaches
OVERWHELMING = 8.0  # times `maser_snr`: emission this bright is a maser on its own evidence


def _mask(
    weighted: WeightedSpectrum, reason: MaskReason, first: int, last: int, peak: float
) -> Mask:
    velocity = weighted.spectrum.velocity
    v_min, v_max = velocity[max(first, 0)], velocity[min(last, len(velocity) - 1)]
    return Mask(
        weighted.spectrum.line,
        weighted.spectrum.kind,
        reason,
        float(v_min),
        float(v_max),
        float(peak),
    )


def find_spikes(weighted_spectra: Sequence[WeightedSpectrum]) -> Iterator[Mask]:
    """Features no wider than the instrument's response that the other spectra do not share."""
    for weighted in weighted_spectra:
        channels = np.flatnonzero(weighted.usable)
        x, rms = detrend(weighted.value[channels]), weighted.noise.rms[channels]
        # Smoothing spreads a spike that came before it over three channels.
        spreads = (0, 1) if weighted.noise.length > 1.5 else (0,)
        for i in np.flatnonzero(np.abs(x) > SPIKE_SNR * rms):
            for spread in spreads:
                height = _bare_height(x, int(i), spread, rms[i])
                if height and not _is_cloud(
                    weighted_spectra, weighted, channels[i], height, spread
                ):
                    yield _mask(
                        weighted, "spike", channels[i] - spread, channels[i] + spread, height
                    )
                    break


def _bare_height(x: np.ndarray, i: int, spread: int, rms: float) -> float:
    """How far channel i stands above its surroundings, if it has no shoulders; otherwise zero."""

    def ring(*distances: int) -> float:
        around = [x[j] for d in distances for j in (i - d, i + d) if 0 <= j < len(x)]
        return float(sum(around) / max(len(around), 1))

    near = ring(1 + spread)
    height, shoulder = x[i] - near, near - ring(2 + spread, 3 + spread)
    highest = abs(x[i]) >= np.abs(x[max(i - spread, 0) : i + spread + 1]).max()
    bare = shoulder * np.sign(height) < 0.12 * abs(height) + 2 * rms and height * x[i] > 0
    return float(height) if highest and bare and abs(height) > 3.8 * rms else 0.0


def _is_cloud(
    weighted_spectra: Sequence[WeightedSpectrum],
    own: WeightedSpectrum,
    channel: int,
    height: float,
    spread: int,
) -> bool:
    """Whether the other spectra confirm a narrow feature, or at least cannot rule a cloud out."""
    velocity, line, kind = own.spectrum.velocity[channel], own.spectrum.line, own.spectrum.kind
    seen = [
        (t, *_local_peak(t, velocity, (1 + spread) * own.step))
        for t in weighted_spectra
        if t is not own
    ]
    too_narrow = own.step < NARROWEST_CLOUD and not spread
    inverted = height < 0 and line in MAIN_LINES and kind != "tb"
    # The ln odds of a cloud against a spike. Another spectrum's say is bounded, since it may have
    # a spike of its own there, or the cloud may have unusual ratios.
    ln_odds = 0.0
    if too_narrow or inverted or kind == "texp":
        ln_odds = -COINCIDENCE + (1 if len(seen) < 3 else -1)
    for weighted, peak, error in seen:
        z, other = peak / error, weighted.spectrum
        if other.line not in MAIN_LINES or "texp" in (kind, other.kind) or error == np.inf:
            ln_odds += COINCIDENCE * (abs(z) > SHARED_SNR)
            continue
        expected = MAIN_RATIO.get((line, other.line), SATELLITE_RATIO) * abs(height) / error
        z = z * np.sign(height) if line in MAIN_LINES else abs(z) if kind == "tb" else z
        variance = 1 + (0.25 * expected) ** 2
        ln_ratio = 0.5 * (z**2 - (z - expected) ** 2 / variance - np.log(variance))
        ln_odds += np.clip(ln_ratio, -COINCIDENCE - 1, COINCIDENCE)
    return ln_odds > -0.5


def _local_peak(weighted: WeightedSpectrum, velocity: float, width: float) -> tuple[float, float]:
    """The height, and its error, of a feature of about this width in another spectrum."""
    offset = np.abs(weighted.spectrum.velocity - velocity) / max(width, weighted.step)
    core, around = weighted.usable & (offset < 1), weighted.usable & (offset >= 1.5) & (offset < 8)
    if not (core.any() and around.any()) or offset[core].min() > 0.75:
        return 0.0, np.inf
    shape = 1 - offset[core]
    peak = shape @ (weighted.value[core] - median(weighted.value[around])) / (shape @ shape)
    samples = shape @ shape / min(weighted.noise.length, shape.sum() ** 2 / (shape @ shape))
    return float(peak), float(1.05 * weighted.noise.rms[core].max() / np.sqrt(samples))


def find_masers(weighted_spectra: Sequence[WeightedSpectrum], snr: float) -> Iterator[Mask]:
    """Bright emission that the other lines do not match, out to where it sinks into the noise."""
    for weighted in weighted_spectra:
        sign = 1 if weighted.spectrum.kind in ("tb", "texp") else -1
        if np.ptp(weighted.value) < snr * weighted.rms:
            continue
        emission = (
            sign * (weighted.value - median(weighted.value[weighted.usable])) * weighted.usable
        )
        left = emission / weighted.noise.rms
        while left.max() > snr:
            top = int(left.argmax())
            first, last = (
                top + side * _reach(emission, top, side, weighted.rms) for side in (-1, 1)
            )
            if _is_maser(weighted_spectra, weighted, top, emission[top], left[top] / snr):
                yield _mask(weighted, "maser", first, last, sign * emission[top])
            left[max(first, 0) : last + 1] = 0


def _reach(emission: np.ndarray, top: int, side: int, rms: float) -> int:
    """Channels from a peak to where it has gone, even if absorption beside it hides its wing."""
    wing = np.append(emission[top::side], 0.0)
    half = int(np.argmax(wing < wing[0] / 2))
    crossing = half - (wing[0] / 2 - wing[half]) / (wing[half - 1] - wing[half])
    gaussian = crossing * np.sqrt(np.log2(max(wing[0] / (0.2 * rms), 2)))
    return int(np.ceil(max(gaussian, min(np.argmax(wing < 0.5 * rms), 4 * gaussian))))


def _is_maser(
    weighted_spectra: Sequence[WeightedSpectrum],
    own: WeightedSpectrum,
    top: int,
    peak: float,
    excess: float,
) -> bool:
    in_kelvin = own.spectrum.kind in ("tb", "texp")
    velocity = own.spectrum.velocity[top]
    others = [
        np.interp(velocity, t.spectrum.velocity[t.usable], t.value[t.usable])
        - median(t.value[t.usable])
        for t in weighted_spectra
        if t is not own
        and (t.spectrum.kind in ("tb", "texp")) == in_kelvin
        and t.distance_to_data(velocity) < 2 * t.step
    ]
    if in_kelvin:
        return bool(peak > 6 * np.abs(others).max()) if others else excess > OVERWHELMING
    return (peak > MASER_GAIN or excess > OVERWHELMING) and peak > 3 * max(others, default=0.0)


def find_images(weighted_spectra: Sequence[WeightedSpectrum], rough: Sketch) -> Iterator[Mask]:
    """Where a cloud's 1667 MHz line falls in the 1665 MHz spectrum, and the reverse."""
    problem = rough.problem
    centres, widths = problem.shapes(rough.mode.theta)
    if not len(centres) or problem.data.v_max - problem.data.v_min < 340:
        return
    lines = np.array([weighted.spectrum.line for weighted in weighted_spectra])
    power = np.array(  # (feature, spectrum): (S/N)²
        [
            [
                np.sum((m * t.filter[0][s]) ** 2)
                for m, t, s in zip(problem.spectra(c), weighted_spectra, problem.spans, strict=True)
            ]
            for c in problem.split(rough.mode.theta)
        ]
    )
    # Support from outside the one main line in which a feature could be an image.
    lone = {line: power[:, lines != line].sum(axis=1) for line in MAIN_LINES}
    is_image = np.zeros(len(centres), bool)
    for upper, velocity in enumerate(centres):
        apart = np.abs(centres - _image_velocity(velocity, 1667, 1665))
        for lower in np.flatnonzero(
            apart < (widths + widths[upper]) / 2 + weighted_spectra[0].step
        ):
            as_1665, as_1667 = lone[1665][lower], lone[1667][upper]
            if min(as_1665, as_1667) > 25:
                continue
            if max(as_1665, as_1667) > 25:
                is_image[lower if as_1665 < as_1667 else upper] = True
            else:  # nothing else tells them apart, and gas is commonest at low velocities
                is_image[lower if abs(centres[lower]) > abs(velocity) else upper] = True
    for velocity, fwhm in zip(centres[~is_image], widths[~is_image], strict=True):
        for weighted in weighted_spectra:
            if weighted.spectrum.line in MAIN_LINES:
                line = weighted.spectrum.line
                centre = _image_velocity(velocity, sum(MAIN_LINES) - line, line)
                offset = np.abs(weighted.spectrum.velocity - centre)
                near = np.flatnonzero(weighted.usable & (offset < 2 * fwhm + weighted.step))
                if len(near):
                    peak = weighted.value[near[np.abs(weighted.value[near]).argmax()]]
                    yield _mask(weighted, "image", near[0], near[-1], peak)


def _image_velocity(velocity: float, line: int, seen_as: int) -> float:
    """The radio velocity at which one line appears on another's velocity axis."""
    ratio = rest_frequency(line) / rest_frequency(seen_as)
    return SPEED_OF_LIGHT - ratio * (SPEED_OF_LIGHT - velocity)
