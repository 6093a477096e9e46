"""Comparing a fit with the truth: the paper's four grades, and matching by velocity."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ohsurvey._inference.summaries.channels import central_values
from ohsurvey._results import UNMEASURED, Component, Estimate
from ohsurvey._simulation.clouds import TrueCloud

WELL, POORLY = "well fit", "poorly fit"
FALSE_NEGATIVE, FALSE_POSITIVE = "false negative", "false positive"
GRADES = (WELL, POORLY, FALSE_NEGATIVE, FALSE_POSITIVE)
WIDENING = 3.0  # the paper's stand-in for a 99.95% interval is the 68% interval, tripled


def holds(estimate: Estimate, truth: float, widening: float = 1.0) -> bool:
    """Whether the 68% interval, stretched about the median, holds the true value."""
    low = estimate.median - widening * (estimate.median - estimate.lo)
    high = estimate.median + widening * (estimate.hi - estimate.median)
    return bool(low <= truth <= high)


def held(component: Component, cloud: TrueCloud, names: Sequence[str]) -> dict[str, bool]:
    """For each parameter that was measured, whether its 68% interval holds the truth."""
    estimates = component.estimates
    return {name: holds(estimates[name], cloud[name]) for name in names if name in estimates}


def recovered(component: Component, cloud: TrueCloud, names: Sequence[str]) -> list[bool]:
    """For each parameter, whether its tripled interval holds the truth."""
    verdicts = []
    for name in names:
        estimate, truth = component.estimates.get(name, UNMEASURED), cloud[name]
        if name == "fwhm":  # the model's parameter is the logarithm
            estimate = Estimate(*np.log10([estimate.median, estimate.lo, estimate.hi]))
            truth = np.log10(truth)
        verdicts.append(holds(estimate, truth, WIDENING))
    return verdicts


def grade(
    components: Sequence[Component], clouds: Sequence[TrueCloud], names: Sequence[str]
) -> str:
    """The grade of the paper's sections 4.3 (one cloud) and 4.4 (two)."""
    if len(components) != len(clouds):
        return FALSE_NEGATIVE if len(components) < len(clouds) else FALSE_POSITIVE
    found = sorted(components, key=lambda component: component.estimates["velocity"].median)
    true = sorted(clouds, key=lambda cloud: cloud["velocity"])
    verdicts = [recovered(*pair, names) for pair in zip(found, true, strict=True)]
    if all(all(verdict) for verdict in verdicts):
        return WELL
    if all(any(verdict) for verdict in verdicts):
        return POORLY
    return FALSE_POSITIVE if len(clouds) == 1 else FALSE_NEGATIVE


def match(
    velocities: Sequence[float], clouds: Sequence[TrueCloud], channel_width: float
) -> dict[int, int]:
    """Pair clouds (keys) with fitted velocities (values), each used once, by their indices.

    A pair lies within one true FWHM, or one channel if that is wider.
    """
    reach = np.array([max(cloud["fwhm"], channel_width) for cloud in clouds])
    true = np.array([cloud["velocity"] for cloud in clouds])
    distance = np.abs(true[:, None] - np.array(velocities, dtype=float)) / reach[:, None]
    out_of_reach = 1.0 + len(clouds)
    rows, columns = linear_sum_assignment(np.where(distance <= 1, distance, out_of_reach))
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if distance[i, j] <= 1}


def centres(components: Sequence[Component]) -> list[float]:
    """The median velocity of each component."""
    return [component.estimates["velocity"].median for component in components]


def medians(component: Component) -> TrueCloud:
    """The cloud that a component's medians describe."""
    return central_values(component)
