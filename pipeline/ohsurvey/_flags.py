"""Warnings attached to components and segments. Stored catalogues fix the bit values."""

from enum import IntFlag


class Flag(IntFlag):
    """Reasons to look at a fit before using it."""

    POOR_FIT = 1
    UNRESOLVED = 2
    BLENDED = 4
    BAND_EDGE = 8
    MASER = 16
    SATURATED = 32
    PRIOR_EDGE = 64
    SUM_RULE = 128
    SAMPLER = 256
    MAX_COMPONENTS = 512
    AMBIGUOUS = 1024
    BASELINE = 2048
    DEEP_TAU = 4096
    MAIN_RATIO = 8192
    MASKED = 16384
    SATELLITE_ONLY = 32768
    NOISE_STEP = 65536
    SMOOTH_NOISE = 131072
    FAILED = 524288
    EDITED = 1048576


# Blends and unresolved lines are ordinary, and their intervals allow for them. An edit is meant.
DOUBTFUL = ~(Flag.BLENDED | Flag.UNRESOLVED | Flag.EDITED)

MEANINGS = {
    Flag.POOR_FIT: "The residuals, over the segment or under a component, are larger than noise.",
    Flag.UNRESOLVED: "The FWHM is under 1.5 channels, or may be under one. Use the integrated "
    "value, not the peak or the width.",
    Flag.BLENDED: "Another component is closer than the mean of the two FWHMs.",
    Flag.BAND_EDGE: "The centre is within one FWHM of the end of a line's band, or of the segment.",
    Flag.MASER: "Emission that looks like a maser was fitted or masked here.",
    Flag.SATURATED: "The absorption is within the noise of total. Quote `tau_LINE_lo` as a lower "
    "limit.",
    Flag.PRIOR_EDGE: "A width or strength lies in the outer 0.2% of its prior, which may bias it.",
    Flag.SUM_RULE: "The four optical depths break the sum rule by more than 3σ.",
    Flag.SAMPLER: "The sampler missed its precision: the intervals or the count are in doubt. "
    "A secure, unblended component is spared if its intervals match the curvature at the mode.",
    Flag.MAX_COMPONENTS: "The segment has as many components as `ladder.max_components` allows.",
    Flag.AMBIGUOUS: "The plain medians did not fit the data, as when several decompositions do. "
    "The central values describe the most probable, and the intervals cover them all.",
    Flag.BASELINE: "The baseline can mimic three quarters of the component; or one of the highest "
    "order could take half, and leave it under S/N 5; or the baseline shows that the "
    "continuum, and so τ, is off by over 5%. Of a segment: it bends by over ten times the rms, and "
    "may hold a line half as broad as the band; or it took a faint line's place by a small margin.",
    Flag.DEEP_TAU: "A `tau_LINE` column without an rms exceeds 0.7 here. Its noise grows as "
    "exp(τ), which can split a line. Give `transmission_LINE`, or an rms for each channel.",
    Flag.MAIN_RATIO: "The 1667/1665 MHz ratio is outside 0.5 to 4 by over 3σ, as for interference "
    "or a maser in one line.",
    Flag.MASKED: "Channels that may hide a cloud, or part of this one, were masked in some line. "
    "The `masks` table gives their range and the reason.",
    Flag.SATELLITE_ONLY: "One satellite line shows it, and the other lines together stay under 3σ. "
    "It may be interference, or a weak maser.",
    Flag.NOISE_STEP: "The estimated noise rises close by, to a level at which its S/N would be "
    "under 5.",
    Flag.SMOOTH_NOISE: "Of a segment: its noise is correlated over more than six channels, and may "
    "really be lines that fill the band. Give the rms, and set `noise.correlation`.",
    Flag.FAILED: "The segment's fit failed or passed its time limit, so nothing is known of its "
    "velocities. The sightline is `incomplete`, and its `reason` says why.",
    Flag.EDITED: "The sightline was refitted with the user's corrections, which the `edits` table "
    "holds.",
}


def flag_names(flags: int) -> str:
    """Spell out a set of flags, as in ``"blended,unresolved"``."""
    return ",".join(str(flag.name).lower() for flag in Flag(int(flags)))
