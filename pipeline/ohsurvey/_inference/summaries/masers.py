"""The peaks of the masers that a fit met, whether it masked them or fitted them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._inference.summaries.integrals import summed_noise
from ohsurvey._inference.summaries.line_ratios import is_maser_like
from ohsurvey._results import Component, Maser
from ohsurvey._sightline import LINES, Array

# A further peak must rise this far above the dip that parts it from a brighter one, in units of
# the rms. Noise does that in fewer than one maser in a thousand.
PROMINENCE = 7.0
SHARE_OF_BRIGHTEST = 0.25  # a fitted maser's other lines are masers too if they emit this much
SUMMIT_FLOOR = 0.1  # channels: the error of a bright peak's velocity, since it is no true Gaussian
REACH = 1.3  # FWHMs to each side of a fitted maser's centre, which hold 99.8% of it


def find_masers(spectra: Sequence[Channels], components: Sequence[Component]) -> tuple[Maser, ...]:
    """Every peak within the maser masks, and within the components that look like masers."""
    fitted = [c for c in components if c.flags & Flag.MASER and is_maser_like(c.estimates)]
    found: list[Maser] = []
    for channels in spectra:
        inside = _maser_channels(channels, fitted)
        if channels.adopted is not None and inside.any():
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                found += _peaks(channels, start, stop)
    return tuple(found)


def _maser_channels(channels: Channels, fitted: Sequence[Component]) -> np.ndarray:
    velocity, spectrum = channels.velocity, channels.spectrum
    inside = np.zeros(len(velocity), bool)
    for mask in channels.masks:
        if mask.reason == "maser":
            inside |= (velocity >= mask.v_min) & (velocity <= mask.v_max)
    # In on-off data a fitted maser is listed once, from the spectrum that has the continuum.
    for component in fitted if channels.adopted and spectrum.kind != "texp" else ():
        if spectrum.line in _emitting_lines(component):
            centre, fwhm = (component.estimates[name].median for name in ("velocity", "fwhm"))
            inside |= np.abs(velocity - centre) <= REACH * np.hypot(fwhm, channels.step)
    return inside


def _emitting_lines(component: Component) -> list[int]:
    peaks = {
        line: sign * own.median
        for line in LINES
        for kind, sign in (("tb", 1), ("tau", -1))
        if (own := component.estimates.get(f"{kind}_{line}"))
        and sign * own.median > 3 * (own.hi - own.lo) / 2
    }
    return [line for line, x in peaks.items() if x >= SHARE_OF_BRIGHTEST * max(peaks.values())]


def _emission(channels: Channels) -> tuple[Array, Array, str]:
    """The data above the baseline with emission positive, their noise, and the unit of both."""
    spectrum, rms = channels.spectrum, channels.rms
    value = np.where(channels.blank, np.nan, channels.data - channels.baseline)
    if spectrum.kind in ("tb", "texp"):
        scale, plain = spectrum.per_kelvin, "K"
    else:
        scale, plain = spectrum.continuum, "continuum"
        with np.errstate(over="ignore"):
            gain = np.exp(-value) if spectrum.kind == "tau" else 1.0
            value = np.expm1(-value) if spectrum.kind == "tau" else -value
        # An rms given for τ follows the line. One that was estimated is that of the continuum.
        rms = rms if spectrum.rms is None else rms * gain
    if spectrum.unit and scale > 0:
        return value * scale, rms * scale, spectrum.unit
    return value, rms, plain


def _peaks(channels: Channels, start: int, stop: int) -> Iterator[Maser]:
    """The peaks of one run of channels, which are parted at the lowest channel between them."""
    from scipy.signal import find_peaks  # slow to import, and few sightlines have masers

    assert channels.adopted is not None
    (value, rms, unit), length = _emission(channels), channels.adopted.correlation_length
    known = np.isfinite(value + rms)
    index = start + np.flatnonzero(known[start:stop])
    if not len(index) or value[index].max() <= 0:
        return
    height, noise, velocity = value[index], rms[index], channels.velocity[index]
    needed = PROMINENCE * np.pad(noise, 1, "edge")
    prominent = find_peaks(np.pad(height, 1), height=needed, prominence=needed)[0] - 1
    tops = prominent.tolist() or [int(height.argmax())]
    dips = [one + int(height[one:other].argmin()) for one, other in pairwise(tops)]
    for top, (first, last) in zip(tops, pairwise([0, *dips, len(index) - 1]), strict=True):
        width = np.full(last + 1 - first, channels.step)
        width[0] /= 1 + (first in dips)  # the channel of a dip is shared
        width[-1] /= 1 + (last in dips)
        own = slice(first, last + 1)
        offset, offset_error = _summit(height, noise, top)
        yield Maser(
            line=channels.spectrum.line,
            kind=channels.spectrum.kind,
            velocity=float(velocity[top] + offset * channels.step),
            velocity_err=offset_error * channels.step,
            v_min=float(velocity[first]),
            v_max=float(velocity[last]),
            peak=float(height[top]),
            peak_err=float(noise[top]),
            integrated=float(width @ height[own]),
            integrated_err=float(summed_noise(width * noise[own], length)),
            unit=unit,
            masked=bool(channels.masked[index[top]]),
        )


def _summit(height: Array, noise: Array, top: int) -> tuple[float, float]:
    """Where a Gaussian through three channels peaks, in channels from ``top``, and its error."""
    anywhere_in_the_channel = 0.0, float(np.sqrt(1 / 12))
    three = slice(top - 1, top + 2)
    if not 0 < top < len(height) - 1 or (height[three] < 2 * noise[three]).any():
        return anywhere_in_the_channel
    before, middle, after = np.log(height[three])
    bend = 2 * middle - before - after
    if bend <= 0:
        return anywhere_in_the_channel
    offset = (after - before) / (2 * bend)
    slopes = np.array([offset - 0.5, -2 * offset, offset + 0.5]) / bend
    error = np.linalg.norm(slopes * noise[three] / height[three])
    return float(offset), float(np.hypot(error, SUMMIT_FLOOR))
