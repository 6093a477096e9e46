"""Other ways to describe some clouds: one as two, two as one, and each within its own outline."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.special import log_expit

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array
from ohsurvey._structures.finding.clouds import (
    EIGHT_NEIGHBOURS,
    LN_AREA,
    LN_FWHM,
    Cloud,
    filled,
    grown,
    profile_overlap,
)
from ohsurvey._structures.finding.cubes import Mask
from ohsurvey._structures.finding.patch import Patch

BODY_SNR = 0.7  # in one cell, which is about 1 in one pixel; a cloud's body is brighter than this
# A cloud's outskirts end where its S/N in a cell is this, over the root of its number of cells.
# What lies beyond is then a small part of the error of its total.
OUTSKIRTS_SNR = 1.5
SKIRT = 2.0  # cells around the outskirts in which the cloud is still fitted
BLIND_REACH = 4.0  # cells without continuum across which a cloud may be followed, from each side
BLIND_SNR = 1.5  # a cell is blind if the cloud at its usual strength would be fainter than this
SEPARATE_SNR = 5.0  # that a detached part needs, to be a cloud of its own
TOUCHING_OVERLAP = 0.3  # of two profiles where their clouds meet; 0.93 FWHM apart
# Lines closer than this many FWHMs, whose widths differ by less than this factor, are one cloud's.
DISTINCT_CENTRES, DISTINCT_WIDTHS = 0.4, 1.6
RESOLUTION = 1.5  # channels, added in quadrature to the FWHMs for that test
STIFF = (0, 0)


def body(patch: Patch, cloud: Cloud) -> Mask:
    """Where the cloud is seen."""
    snr = patch.snr(cloud)
    return cloud.support & (snr >= min(BODY_SNR, 0.5 * snr.max()))


def outskirts(patch: Patch, cloud: Cloud) -> Mask:
    """Where the cloud counts towards its total, however weak the continuum is there."""
    weight = patch.snr(cloud) ** 2 + 1e-300
    could_be = cloud.area * np.average(patch.sensitivity(cloud), weights=weight)
    cells = cloud.area.sum() ** 2 / (cloud.area**2).sum()
    faintest = min(OUTSKIRTS_SNR / np.sqrt(cells), BODY_SNR, 0.2 * could_be.max())
    return cloud.support & (could_be >= faintest)


def reach(patch: Patch, cloud: Cloud) -> Mask:
    """The body, and the nearby cells in which the cloud could not have been seen."""
    seen, snr = body(patch, cloud), patch.snr(cloud)
    usual = np.average(cloud.area, weights=snr**2 + 1e-300)
    sensitivity = patch.sensitivity(cloud.over(cloud.support))
    best = np.average(sensitivity, weights=snr**2 + 1e-300)
    blind = (usual * sensitivity < BLIND_SNR) & (sensitivity < 0.5 * best)
    return ndimage.binary_propagation(
        seen, EIGHT_NEIGHBOURS, seen | blind & grown(seen, BLIND_REACH)
    )


def outlined(patch: Patch, cloud: Cloud) -> Cloud:
    """The cloud on a support that suits it as it now stands."""
    seen = body(patch, cloud)
    bridges = ndimage.binary_closing(np.pad(seen, 4), EIGHT_NEIGHBOURS, 4)[4:-4, 4:-4]
    wanted = grown(seen | outskirts(patch, cloud) & patch.covered, SKIRT)
    return cloud.over(wanted | reach(patch, cloud) & bridges)


def detached_parts(patch: Patch, cloud: Cloud) -> list[Cloud]:
    """The cloud, or its parts if empty sky lies between them. These share no cell."""
    labels, count = ndimage.label(reach(patch, cloud), EIGHT_NEIGHBOURS)
    snr = np.sqrt(ndimage.sum_labels(patch.snr(cloud) ** 2, labels, np.arange(1, count + 1)))
    strong = 1 + np.flatnonzero(snr >= SEPARATE_SNR)
    if len(strong) < 2:
        return [cloud]
    nearest = filled(labels, np.isin(labels, strong))[0]
    return [cloud.over(cloud.support & (nearest == label)) for label in strong]


def splits(patch: Patch, cloud: Cloud) -> Iterator[list[Cloud]]:
    """Pairs of clouds that add up to about this one."""
    weight = patch.snr(cloud) ** 2 + 1e-300
    ln_area, centre, ln_fwhm = cloud.smooth
    fwhm = float(np.exp(cloud.mean(ln_fwhm)))

    def child(ln_share: Array | float, velocity: Array | float, width: float) -> Cloud:
        fields = (ln_area + ln_share, velocity, np.log(width * fwhm))
        return Cloud.new(cloud.support, fields, cloud.ratios, (cloud.stiffness[LN_AREA], *STIFF))

    # Side by side on the sky, each with a gradient of its own.
    y, x = np.indices(patch.shape)
    offsets = np.array([a - np.average(a, weights=weight) for a in (y, x)])
    spreads, axes = np.linalg.eigh(
        np.einsum("iyx,jyx,yx->ij", offsets, offsets, weight) / weight.sum()
    )
    along = np.tensordot(axes[:, 1], offsets, 1) / np.sqrt(spreads[1] + 0.1)
    yield [
        child(
            log_expit(2.5 * side),
            _plane(centre, weight * np.exp(2 * log_expit(4 * (side - 0.7)))),
            0.9,
        )
        for side in (along, -along)
    ]
    # At two velocities, with the centre's drift put down to their changing shares.
    mean = np.average(centre, weights=weight)
    half = max(1.2 * np.sqrt(np.average((centre - mean) ** 2, weights=weight)), 0.25 * fwhm)
    yield [
        child(log_expit(2 * sign * (centre - mean) / half), mean + sign * half, 0.85)
        for sign in (1, -1)
    ]
    # Alike everywhere: two flanks, and a core with wings.
    plane = _plane(centre, weight)
    yield [child(np.log(0.5), plane + sign * 0.28 * fwhm, 0.72) for sign in (1, -1)]
    yield [child(np.log(0.55), plane, width) for width in (0.65, 1.9)]


def _plane(field: Array, weight: Array) -> Array:
    y, x = np.indices(field.shape)
    terms = np.array([np.ones(field.shape), *(a - np.average(a, weights=weight) for a in (y, x))])
    normal = np.einsum("iyx,jyx,yx->ij", terms, terms, weight) / weight.sum()
    pull = np.einsum("iyx,yx->i", terms, field * weight) / weight.sum()
    return np.tensordot(np.linalg.solve(normal + np.diag([0, 0.3, 0.3]), pull), terms, 1)


def touching(patch: Patch, one: Cloud, other: Cloud) -> bool:
    """Whether two clouds meet on the sky with lines so alike that they might be one."""
    apart = one.velocities[0] > other.velocities[1] or other.velocities[0] > one.velocities[1]
    if apart or one.ratios @ other.ratios <= 0:
        return False
    meeting = grown(reach(patch, one), 1) & reach(patch, other)
    if not meeting.any():
        return False
    a, b = one.over(meeting), other.over(meeting)
    least = min(cube.channel_width for cube in patch.cubes)
    overlap = profile_overlap(a.centre, np.hypot(a.fwhm, least), b.centre, np.hypot(b.fwhm, least))
    return bool(np.average(overlap, weights=a.area * b.area) > TOUCHING_OVERLAP)


def distinct(patch: Patch, one: Cloud, other: Cloud) -> bool:
    """Whether two clouds have different lines where they overlap, or come nearest, on the sky."""
    a, b = (cloud.over(one.support | other.support) for cloud in (one, other))
    weight = np.minimum(a.area, b.area) ** 2 + 1e-300
    least = RESOLUTION * min(cube.channel_width for cube in patch.cubes)
    first, second = np.hypot(a.fwhm, least), np.hypot(b.fwhm, least)
    centres = np.average(np.abs(a.centre - b.centre) / np.sqrt(first * second), weights=weight)
    widths = np.average(np.abs(np.log(first / second)), weights=weight)
    return bool(np.hypot(centres / DISTINCT_CENTRES, widths / np.log(DISTINCT_WIDTHS)) > 1)


def merged(patch: Patch, one: Cloud, other: Cloud) -> Cloud:
    """One cloud with the area, mean velocity and dispersion of two."""
    support = one.support | other.support
    if not (one.support & other.support).any():
        support |= reach(patch, one) | reach(patch, other)
    pair = [one.over(support), other.over(support)]
    ln_area = np.logaddexp(*(cloud.smooth[LN_AREA] for cloud in pair))
    shares = np.exp([cloud.smooth[LN_AREA] - ln_area for cloud in pair])
    centres = np.array([cloud.centre for cloud in pair])
    centre = (shares * centres).sum(axis=0)
    squares = np.exp([2 * cloud.smooth[LN_FWHM] for cloud in pair])
    fwhm = np.sqrt((shares * (squares + (FWHM_PER_SIGMA * (centres - centre)) ** 2)).sum(axis=0))
    ratios = np.average([c.ratios for c in pair], 0, [patch.total_snr(c) ** 2 + 1e-9 for c in pair])
    stiffness = (max(one.stiffness[LN_AREA], other.stiffness[LN_AREA]), 2, 1)
    return Cloud.new(support, (ln_area, centre, np.log(fwhm)), ratios, stiffness)
