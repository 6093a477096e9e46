"""Features: components that overlap in velocity, measured together from their joint draws.

A sum over a blend is well determined even where its Gaussians are not, because their errors are
strongly anticorrelated. So each quantity is computed draw by draw, and only then summarised.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.channels import Channels, Settings, channels
from ohsurvey._inference.summaries.integrals import (
    LIMIT_SIGMA,
    Integral,
    integral_name,
    integrals,
)
from ohsurvey._inference.summaries.masers import find_masers
from ohsurvey._model.lines import FWHM_PER_SIGMA, GAUSSIAN_AREA, SUM_RULE, column_per_tex
from ohsurvey._model.spectra import profile
from ohsurvey._results import Component, Estimate, Feature, SightlineFit
from ohsurvey._sightline import LINES, MAIN_LINES, Array, Sightline

Draws = Mapping[str, NDArray[Any]]  # of one component, by column

# A component reaches this many σ to each side, which hold 99.7% of it. Features that are this far
# apart share almost no channel, so their errors can be added in quadrature.
REACH = 3.0
MAX_DRAWS = 1000  # which give an error to 3% of itself
RATIOS = ((1667, 1665), (1612, 1667), (1720, 1667))
PARTS_OF_A_CHANNEL = 6  # in which τ is taken as constant
FLIP_CUTS = 9  # velocities at which a feature is tried in two sides
# These describe how a blend was divided into Gaussians, which is of no account to their sum.
OF_THE_DECOMPOSITION = Flag.BLENDED | Flag.AMBIGUOUS | Flag.UNRESOLVED | Flag.SUM_RULE


def with_features(
    sightline: Sightline,
    fit: SightlineFit,
    settings: Settings,
    draws: Sequence[Draws] | None = None,
) -> SightlineFit:
    """A fit with its features and masers. ``draws`` may give more than each component keeps."""
    components = fit.components
    if not components and not fit.masks:
        return fit
    spectra = channels(sightline, fit, settings)
    draws = draws or [component.draws for component in components]
    step = min(spectrum.channel_width for spectrum in fit.spectra)
    features = tuple(
        _measure(group, [components[k] for k in group[2]], [draws[k] for k in group[2]], spectra)
        for group in _groups(components, step)
    )
    return replace(fit, features=features, masers=find_masers(spectra, components))


def _groups(components: Sequence[Component], step: float) -> list[tuple[float, float, list[int]]]:
    """The velocity range of each set of overlapping components, and their numbers."""
    ranges = []
    for number, component in enumerate(components):
        centre, fwhm = (component.estimates[name].median for name in ("velocity", "fwhm"))
        reach = REACH * float(np.hypot(fwhm / FWHM_PER_SIGMA, step / np.sqrt(12)))  # as observed
        ranges.append((centre - reach, centre + reach, number))
    groups: list[tuple[float, float, list[int]]] = []
    for lo, hi, number in sorted(ranges):
        if groups and lo < groups[-1][1]:
            first, last, members = groups.pop()
            groups.append((first, max(last, hi), sorted([*members, number])))
        else:
            groups.append((lo, hi, [number]))
    return groups


def _measure(
    group: tuple[float, float, list[int]],
    components: Sequence[Component],
    draws: Sequence[Draws],
    spectra: Sequence[Channels],
) -> Feature:
    v_min, v_max, numbers = group
    size = min(MAX_DRAWS, *(len(own["fwhm"]) for own in draws))
    # What only the prior says of one of the components is not measured for their sum.
    joint = {
        name: np.array([own[name][:size] for own in draws], dtype=float)  # (component, draw)
        for name in draws[0]
        if all(name in component.estimates for component in components)
    }
    areas = {
        f"int_{name}": GAUSSIAN_AREA * peak * joint["fwhm"]
        for name, peak in joint.items()
        if name.startswith(("tau_", "tb_"))
    }
    totals = {name: area.sum(axis=0) for name, area in areas.items()}
    significance = {name: _significance(own) for name, own in _summarised(totals).items()}
    faint = [name for name in totals if significance[name] < LIMIT_SIGMA]
    direct = integrals(spectra, v_min, v_max)
    for own in spectra:
        if own.adopted and (name := integral_name(own.spectrum.line, own.spectrum.kind)) in totals:
            misfit = np.nan_to_num(direct[name].excess) + _hidden_depth(own, numbers, v_min, v_max)
            totals[name] = _widened(totals[name], misfit)
    derived = totals | _moments(joint, _weights(areas, significance)) | _physics(totals, faint)
    if "log_n_oh" in joint:
        derived["log_n_oh"] = np.log10((10 ** joint["log_n_oh"]).sum(axis=0))
    estimates = _summarised(derived)
    if len(components) == 1:
        estimates |= {name: components[0].estimates[name] for name in ("velocity", "fwhm")}
    p_flip, flip = _flip(joint, areas)
    return Feature(
        v_min=v_min,
        v_max=v_max,
        components=tuple(numbers),
        estimates=estimates,
        limits={name: _limit(estimates[name], direct.get(name)) for name in faint},
        p_flip=p_flip,
        flip=flip,
        snr=components[0].snr if len(components) == 1 else _snr(spectra, numbers),
        flags=_flags(components, estimates),
    )


def _hidden_depth(own: Channels, numbers: Sequence[int], lo: float, hi: float) -> float:
    """The ∫τ dv (km/s) that is lost because a channel records the mean of exp(−τ), not of τ."""
    if own.spectrum.kind not in ("tau", "absorption"):
        return 0.0
    part, peak = own.step / PARTS_OF_A_CHANNEL, f"tau_{own.spectrum.line}"
    starts = own.velocity[(own.velocity > lo) & (own.velocity < hi)] - own.step / 2
    within = starts[:, None] + part * (np.arange(PARTS_OF_A_CHANNEL) + 0.5)
    clouds = [own.clouds[k] for k in numbers]
    tau = np.sum(
        [c[peak] * profile(within, c["velocity"], c["fwhm"], part) for c in clouds], axis=0
    )
    least = tau.min(axis=1, keepdims=True)  # taken out, so that the exponential cannot overflow
    return own.step * float(np.sum((tau - least).mean(1) + np.log(np.exp(least - tau).mean(1))))


def _widened(draws: Array, misfit: float) -> Array:
    """Draws stretched on the side of the misfit, so as to add it to that error in quadrature.

    The draws take the number and shape of the components as known. ``misfit`` is by how much the
    data suggest that they fall short, as when wings or clumps are too faint to earn a component.
    """
    median, edge = np.percentile(draws, [50, 84 if misfit > 0 else 16])
    if edge == median:
        return draws
    stretched = median + (draws - median) * np.hypot(1, misfit / (edge - median))
    return np.where((draws > median) == (misfit > 0), stretched, draws)


def _summarised(draws: Mapping[str, Array]) -> dict[str, Estimate]:
    if not draws:
        return {}
    levels = np.percentile(np.array(list(draws.values())), [50, 16, 84], axis=1)
    return {name: Estimate(*own) for name, own in zip(draws, levels.T.tolist(), strict=True)}


def _significance(estimate: Estimate) -> float:
    """How far an estimate is from zero, in units of its error on that side."""
    error = estimate.median - estimate.lo if estimate.median > 0 else estimate.hi - estimate.median
    return abs(estimate.median) / error if error > 0 else np.inf


def _weights(areas: Mapping[str, Array], significance: Mapping[str, float]) -> Array | float:
    """Each component's strength: at 1667 MHz if that is detected, or else in the clearest line."""
    if not areas:
        return 1.0
    detected = (n for n in areas if significance[n] >= LIMIT_SIGMA)
    clearest = max(areas, key=significance.__getitem__)
    return np.abs(areas[next((n for n in detected if n.endswith("1667")), clearest)])


def _moments(joint: Mapping[str, Array], weights: Array | float) -> dict[str, Array]:
    """The mean velocity, and the FWHM of a Gaussian that has the feature's dispersion (km/s)."""
    centres = joint["velocity"]
    shares = weights + np.full(centres.shape, np.finfo(float).tiny)
    shares /= shares.sum(axis=0)
    mean = (shares * centres).sum(axis=0)
    squares = joint["fwhm"] ** 2 + (FWHM_PER_SIGMA * (centres - mean)) ** 2
    return {"velocity": mean, "fwhm": np.sqrt((shares * squares).sum(axis=0))}


def _physics(totals: Mapping[str, Array], faint: Sequence[str]) -> dict[str, Array]:
    """Line ratios, N(OH)/Tex and the sum rule's residual, from the draws of the integrals."""
    derived = {}
    for kind in ("tb", "tau"):
        for upper, lower in RATIOS:
            above, below = f"int_{kind}_{upper}", f"int_{kind}_{lower}"
            if above in totals and below in totals and below not in faint:
                derived[f"ratio_{upper}_{lower}"] = totals[above] / totals[below]
    tau = {line: totals[f"int_tau_{line}"] for line in LINES if f"int_tau_{line}" in totals}
    derived |= {f"n_oh_per_tex_{n}": column_per_tex(n) * tau[n] for n in MAIN_LINES if n in tau}
    if len(tau) == len(LINES):
        derived["sum_rule_residual"] = SUM_RULE @ np.array(list(tau.values()))
    return derived


def _limit(estimate: Estimate, direct: Integral | None) -> float:
    """Three errors of the data's own integral, since the priors narrow a faint line's posterior."""
    error = max(estimate.hi - estimate.median, estimate.median - estimate.lo)
    return LIMIT_SIGMA * float(np.fmax(error, direct.error if direct else 0.0))


def _flip(joint: Mapping[str, Array], areas: Mapping[str, Array]) -> tuple[float, str]:
    """The probability of a satellite-line flip, and its sense if it is more likely than not.

    A draw flips if, on one side of a cut, the integral at 1612 MHz is inverted and lies below that
    at 1720 MHz, and on the other side the two change places. Brightness stands in for −τ.
    """
    for kind, sign in (("tau", 1), ("tb", -1)):
        if f"int_{kind}_1612" in areas and f"int_{kind}_1720" in areas:
            lines = sign * np.array([areas[f"int_{kind}_1612"], areas[f"int_{kind}_1720"]])
            break
    else:
        return np.nan, ""
    if len(joint["velocity"]) == 1:
        return 0.0, ""
    centres = np.median(joint["velocity"], axis=1)
    cuts = np.linspace(centres.min(), centres.max(), FLIP_CUTS)[:, None, None]
    below = ndtr((cuts - joint["velocity"]) * FWHM_PER_SIGMA / joint["fwhm"])
    blue = np.einsum("lkd,ckd->lcd", lines, below)  # (line, cut, draw)
    red = lines.sum(axis=1)[:, None] - blue
    blue, red = (side < np.minimum(side[::-1], 0) for side in (blue, red))
    chances = (blue & red[::-1]).mean(axis=-1).max(axis=-1)  # by the line inverted on the blue side
    best = float(chances.max())
    return best, ("1612_blue", "1720_blue")[chances.argmax()] if best > 0.5 else ""


def _snr(spectra: Sequence[Channels], numbers: Sequence[int]) -> float:
    power = 0.0
    for own in spectra:
        if own.adopted is not None:
            scaled = (own.signal([own.clouds[k] for k in numbers]) / own.rms)[~own.masked]
            power += float(scaled @ scaled) / own.adopted.correlation_length
    return float(np.sqrt(power))


def _flags(components: Sequence[Component], estimates: Mapping[str, Estimate]) -> Flag:
    """Those of the components, less any that say nothing about their sum."""
    raised = reduce(or_, (component.flags for component in components))
    flags = raised & ~OF_THE_DECOMPOSITION
    if all(component.flags & Flag.UNRESOLVED for component in components):
        flags |= Flag.UNRESOLVED
    residual = estimates.get("sum_rule_residual")
    if residual and (len(components) == 1 or _significance(residual) > LIMIT_SIGMA):
        flags |= raised & Flag.SUM_RULE
    return flags
