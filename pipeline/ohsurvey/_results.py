"""What a fit returns: plain dataclasses that know nothing of files."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ohsurvey._flags import Flag
from ohsurvey._sightline import Array, Kind

ModelName = Literal["optical_depth", "on_off", "brightness"]
MaskReason = Literal["spike", "interference", "maser", "image", "user"]


@dataclass(frozen=True)
class Estimate:
    """A posterior median, with the 16th and 84th percentiles."""

    median: float
    lo: float
    hi: float


UNMEASURED = Estimate(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Component:
    """One cloud.

    Attributes
    ----------
    estimates
        By catalogue column: ``velocity`` and ``fwhm``; ``tau_LINE`` or ``tb_LINE`` for each line
        observed; for on-off also ``log_n1``, ``log_n_oh``, ``inv_tex_LINE`` and ``tex_LINE``. What
        cannot be measured, because spectra are blank or masked at the component, is left out.
    draws
        Equally weighted posterior draws of all those columns, except ``tex_LINE``. Draw i of every
        component in a segment is one joint draw.
    snr
        Signal-to-noise ratio of the component, over all channels and spectra, less what a
        baseline could mimic.
    delta_chi2
        How strongly the data need it: the rise in χ² when it is removed and the rest refitted.
    """

    estimates: dict[str, Estimate]
    draws: dict[str, NDArray[np.float32]]
    snr: float
    delta_chi2: float
    flags: Flag


@dataclass(frozen=True)
class Feature:
    """Components that overlap in velocity, measured together from ``v_min`` to ``v_max`` (km/s).

    Attributes
    ----------
    components
        Their numbers in the sightline.
    estimates
        By column of the `features` table. What cannot be measured is left out.
    limits
        The 3σ limit of each integral that is not detected, by the integral's column.
    p_flip
        The probability that the satellite lines swap their inversions across the feature. It is
        NaN unless both were measured.
    flip
        ``1612_blue`` or ``1720_blue`` for the line inverted at the lower velocity, if a flip is
        more likely than not; otherwise empty.
    """

    v_min: float
    v_max: float
    components: tuple[int, ...]
    estimates: dict[str, Estimate]
    limits: dict[str, float]
    p_flip: float
    flip: str
    snr: float
    flags: Flag


@dataclass(frozen=True)
class Maser:
    """One peak of a maser, from ``v_min`` to ``v_max`` (km/s). Emission is positive.

    Attributes
    ----------
    peak, integrated
        In ``unit``, and in ``unit`` × km/s.
    unit
        The cube's own. Where that is unknown it is ``K``, or ``continuum`` for a share of it.
    masked
        Whether it was left out of the fit, rather than fitted as a component.
    """

    line: int
    kind: Kind
    velocity: float
    velocity_err: float
    v_min: float
    v_max: float
    peak: float
    peak_err: float
    integrated: float
    integrated_err: float
    unit: str
    masked: bool


@dataclass(frozen=True)
class Rung:
    """One model of the ladder.

    Attributes
    ----------
    probability
        Posterior probability of this count among those tried, all equally likely beforehand.
    ln_likelihood
        At the most probable parameters found.
    ess
        Effective number of posterior draws; NaN for the null model.
    method
        ``exact``, ``quadrature``, ``importance``, ``bridge`` or ``emcee``.
    """

    n_components: int
    ln_evidence: float
    ln_evidence_err: float
    accepted: bool
    probability: float
    ln_likelihood: float
    ess: float
    method: str


@dataclass(frozen=True)
class SegmentFit:
    """The ladder of one velocity range (km/s), with its components in order of velocity.

    ``chi2`` is the sum of (residual / rms)² over the ``n_channels`` fitted, for the medians.
    ``flags`` holds the segment's own flags and those of its components.
    """

    v_min: float
    v_max: float
    rungs: tuple[Rung, ...]
    components: tuple[Component, ...]
    chi2: float
    n_channels: int
    flags: Flag


@dataclass(frozen=True)
class SpectrumFit:
    """The noise and baseline adopted for one spectrum, in the spectrum's own unit.

    Attributes
    ----------
    rms
        Median noise in one channel.
    channel_width
        Median, km/s.
    correlation_length
        Channels per independent sample: 1 for white noise, 2.67 after Hanning smoothing.
    baseline
        Legendre coefficients, over the first to the last channel of the input spectrum (masked or
        not) mapped to [−1, 1]. Empty without a baseline; at most 8.
    velocity_offset
        How far this line is out of register, km/s: a cloud appears in it at its velocity plus this.
    noise_factor
        The noise that the fit used in each channel, over the spectrum's own rms or, if it has
        none, over ``rms`` times its ``noise_ratio``. It is None if that is 1 throughout, has one
        value if it is constant, and is empty if format 1 did not record it.
    ripple_amplitude, ripple_period, ripple_crest
        A standing wave that adds to the baseline: amplitude × cos(2π (v − crest) / period), with
        velocities in km/s. All are zero if there is none.
    """

    line: int
    kind: Kind
    rms: float
    channel_width: float
    correlation_length: float
    baseline: Array
    velocity_offset: float = 0.0
    noise_factor: Array | None = None
    ripple_amplitude: float = 0.0
    ripple_period: float = 0.0
    ripple_crest: float = 0.0

    def ripple_at(self, velocity: Array) -> Array:
        """The standing wave at these velocities."""
        if not self.ripple_period:
            return np.zeros(len(velocity))
        phase = 2 * np.pi * (velocity - self.ripple_crest) / self.ripple_period
        return self.ripple_amplitude * np.cos(phase)


@dataclass(frozen=True)
class Mask:
    """Channels from ``v_min`` to ``v_max`` inclusive that were left out, and their peak value."""

    line: int
    kind: Kind
    reason: MaskReason
    v_min: float
    v_max: float
    peak: float


@dataclass(frozen=True)
class SightlineFit:
    """Everything learnt about one sightline. ``spectra`` omits those with no usable channel."""

    model: ModelName
    segments: tuple[SegmentFit, ...]
    spectra: tuple[SpectrumFit, ...]
    masks: tuple[Mask, ...]
    features: tuple[Feature, ...] = ()
    masers: tuple[Maser, ...] = ()

    @property
    def components(self) -> list[Component]:
        """The components of all segments, in order of velocity."""
        return [component for segment in self.segments for component in segment.components]
