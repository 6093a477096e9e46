"""Fit a sightline in which the user has fixed the number of components in some ranges."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.fit import (
    Climb,
    assemble,
    climb_from,
    climb_to,
    fit_segment,
    fit_sightline,
    prepare,
)
from ohsurvey._inference.problem import Clock
from ohsurvey._results import Component, SightlineFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline

Range = tuple[float, float]
Cloud = Mapping[str, float]  # posterior medians, by catalogue column

# FWHMs from a centre to the end of its wings. A Gaussian has fallen there to 0.2% of its peak.
WINGS = 1.5
DIGITS = 6  # of a limit in km/s, so that two neighbours agree on the one that they share


@dataclass(frozen=True)
class Forced:
    """A velocity range (km/s) that is fitted as one segment, with a given number of components.

    ``start`` holds the clouds from which its fit begins, if they are not to be searched for.
    """

    lo: float
    hi: float
    count: int
    start: tuple[Cloud, ...] = ()

    def overlaps(self, other: "Forced") -> bool:
        """Whether the two share any velocities."""
        return self.lo < other.hi and other.lo < self.hi

    def yielding_to(self, later: Sequence["Forced"]) -> list["Forced"]:
        """What is left of this once later ranges are fixed.

        A count cannot be shared out, so it lapses. A range that holds nothing keeps its remainder.
        """
        if not self.count:
            return [Forced(*piece, 0) for piece in _outside([(self.lo, self.hi)], later)]
        return [] if any(map(self.overlaps, later)) else [self]


def force(
    fit: SightlineFit | None, limits: Range, count: int, others: Sequence[Range | None] = ()
) -> Forced:
    """Fix the count in a range, widened to hold the wings of the earlier fit's clouds in it.

    Wings that were left outside would earn components of their own in the next segment. It is not
    widened more than half way to any of the ``others``, which are also being fixed.
    """
    clouds = [_medians(component) for component in fit.components] if fit else []
    inside = [cloud for cloud in clouds if limits[0] <= cloud["velocity"] <= limits[1]]
    if not inside:
        return Forced(*limits, count)
    lo, hi = _extent(inside, [cloud for cloud in clouds if cloud not in inside])
    for other in filter(None, others):
        if other[1] <= limits[0]:
            lo = max(lo, (other[1] + limits[0]) / 2)
        elif other[0] >= limits[1]:
            hi = min(hi, (other[0] + limits[1]) / 2)
    return Forced(min(lo, limits[0]), max(hi, limits[1]), count)


def reject(fit: SightlineFit, numbers: Iterable[int]) -> list[Forced]:
    """For each blend that loses a component, its range with the others as the start of its fit."""
    clouds = [_medians(component) for component in fit.components]
    rejected = set(numbers)
    forced: list[Forced] = []
    for blend in _blends(clouds):
        if rejected & blend:
            others = [cloud for i, cloud in enumerate(clouds) if i not in blend]
            kept = tuple(clouds[i] for i in sorted(blend - rejected))
            lo, hi = _extent([clouds[i] for i in blend], others)
            forced.append(Forced(max([lo, *(own.hi for own in forced)]), hi, len(kept), kept))
    return forced


def fit_forced(
    sightline: Sightline, settings: FitSettings, forced: Sequence[Forced], max_seconds: float
) -> SightlineFit:
    """Fit each forced range with its count, and let the ladder decide everywhere else."""
    if not forced:
        return fit_sightline(sightline, settings, max_seconds=max_seconds)
    clock = Clock(max_seconds)
    usual = [segment.limits for segment in prepare(sightline, settings, clock).segments]
    ranges = sorted([(own.lo, own.hi) for own in forced] + _outside(usual, forced))
    prepared = prepare(sightline, settings.model_copy(update={"segments": ranges}), clock)
    by_start = {own.lo: own for own in forced}
    posteriors = []
    for number, segment in enumerate(prepared.segments):
        own = by_start.pop(segment.limits[0], None)
        posterior = fit_segment(prepared, number, clock, _climb(own, settings))
        if own and posterior.accepted != own.count:
            raise InputError(f"{own.count} components could not be fitted {_where(own)}")
        posteriors.append(replace(posterior, imposed=own is not None))
    if empty := [own for own in by_start.values() if own.count]:
        raise InputError(f"too few channels are left {_where(empty[0])} to hold a component")
    return assemble(replace(prepared, settings=settings), posteriors)


def _climb(forced: Forced | None, settings: FitSettings) -> Climb | None:
    if forced is None:
        return None
    return climb_from(forced.start) if forced.start else climb_to(forced.count, settings)


def _where(forced: Forced) -> str:
    return f"between {forced.lo:g} and {forced.hi:g} km/s"


def _medians(component: Component) -> dict[str, float]:
    """With the values that the catalogue leaves blank, which the model still needs."""
    drawn = {name: float(np.median(draws)) for name, draws in component.draws.items()}
    known = {name: estimate.median for name, estimate in component.estimates.items()}
    return {name: known.get(name, value) for name, value in drawn.items()}


def _blends(clouds: Sequence[Cloud]) -> list[set[int]]:
    """Groups of clouds that no cut could part: each lies within a FWHM of the reach of another."""
    groups: list[set[int]] = []
    reached = -np.inf
    for i in sorted(range(len(clouds)), key=lambda i: clouds[i]["velocity"] - clouds[i]["fwhm"]):
        if clouds[i]["velocity"] - clouds[i]["fwhm"] > reached:
            groups.append(set())
        groups[-1].add(i)
        reached = max(reached, clouds[i]["velocity"] + clouds[i]["fwhm"])
    return groups


def _extent(clouds: Sequence[Cloud], others: Sequence[Cloud]) -> Range:
    """From wing to wing, but where a neighbour is near, only as far as the two are alike in σ."""
    lo, hi = np.inf, -np.inf
    for cloud in clouds:
        centre, fwhm = cloud["velocity"], cloud["fwhm"]
        steps = [(c["velocity"] - centre) * fwhm / (fwhm + c["fwhm"]) for c in others]
        lo = min(lo, centre + max([-WINGS * fwhm, *(step for step in steps if step < 0)]))
        hi = max(hi, centre + min([WINGS * fwhm, *(step for step in steps if step > 0)]))
    return round(lo, DIGITS), round(hi, DIGITS)


def _outside(ranges: Sequence[Range], forced: Sequence[Forced]) -> list[Range]:
    """What is left of some ranges once the forced ones are cut out of them."""
    left = []
    for lo, hi in ranges:
        cuts = {edge for own in forced for edge in (own.lo, own.hi) if lo < edge < hi}
        pieces = (Forced(*piece, 0) for piece in pairwise(sorted({lo, hi} | cuts)))
        left += [(p.lo, p.hi) for p in pieces if not any(map(p.overlaps, forced))]
    return left
