"""Find lines that are out of register, as a rounded rest frequency leaves them.

A strong, narrow cloud that lies 0.03 km/s off in one line is fitted better by two clouds. So two
explanations of the sketch's features compete, each with its best number of components: lines that
are in register, and lines with offsets. A small offset δ adds −δ dm/dv to a model m. That is linear
in δ, so it is integrated out just as a baseline is.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._inference.engines.starts import removals, splits
from ohsurvey._inference.preparation.correlation import whiten
from ohsurvey._inference.preparation.greedy import MAX_FEATURES, Sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import BASIS, CENTRE, TARGET
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array

LARGEST = 3.0  # σ of the prior; a larger offset is more likely a second cloud, and is not adopted
LIKELY = 1.7  # σ of the prior: the offset whose effect decides whether to look at all
HARMLESS = 8.0  # a rise in χ² that is too small to earn a component, even beside a marginal one
CLEAR_ODDS = 2.0  # ln odds by which offsets must win, since most data are in register
SIGNIFICANT = 2.0  # errors by which a line's own offset must differ from zero
NUDGE = 1e-3  # km/s, for the slope of a model
STEPS = 25  # of each fit; its start is close

Offsets = dict[int, float]  # by line, km/s


@dataclass(frozen=True)
class _Slope:
    """How one packed spectrum changes with its offset."""

    index: int  # among the packed spectra
    line: int
    direction: Array  # (1 − UᵀU) times the whitened change for 1 km/s
    information: float  # 1/σ² of the offset, if the clouds were known
    pull: float  # the slope of ln L₀ by the offset


def find_offsets(rough: Sketch, settings: FitSettings) -> Offsets:
    """The offsets that the data call for, if any, from the line that fixes velocities best."""
    sigma, problem = settings.model.line_offset, rough.problem
    if not (sigma and len(rough.mode.theta)):
        return {}
    slopes = _slopes(rough)
    by_line = {
        line: sum(s.information for s in slopes if s.line == line)
        for line in sorted({s.line for s in slopes})
    }
    reference = max(by_line, key=lambda line: by_line[line])
    slopes = [s for s in slopes if s.line != reference and s.information > 0]
    at_stake = max((by_line[s.line] for s in slopes), default=0.0) * (LIKELY * sigma) ** 2
    if at_stake < HARMLESS:
        return {}
    loose, ln_ratio = _with_free_offsets(problem, slopes, sigma)
    shifted = loose.maximise(rough.mode.theta, STEPS)
    if shifted is None:
        return {}
    price = float(np.log(settings.ladder.bayes_factor))

    def merit(mode: Mode) -> float:
        return mode.ln_mass - price * len(mode.theta) / problem.size

    # The sketch may have spent components on the offsets, if these could pay for one.
    spent = at_stake > rough.threshold / 2
    shifted = _improved(loose, shifted, removals, merit) if spent else shifted
    rigid = rough.mode
    for alter in (removals, splits):
        if merit(shifted) + ln_ratio > merit(rigid) + CLEAR_ODDS:
            rigid = _improved(problem, rigid, alter, merit)
    if merit(shifted) + ln_ratio <= merit(rigid) + CLEAR_ODDS:
        return {}
    offsets = _most_probable(rough, slopes, shifted.theta, sigma)
    return offsets if all(abs(x) < LARGEST * sigma for x in offsets.values()) else {}


def _whitened(rough: Sketch, theta: Array) -> list[tuple[WeightedSpectrum, Array]]:
    """A model in each spectrum that was packed."""
    problem = rough.problem
    return [
        (weighted, whiten(model, *weighted.noise.filter(weighted.usable, span)))
        for weighted, span, model in zip(
            rough.spectra, problem.spans, problem.spectra(theta), strict=True
        )
        if len(model)
    ]


def _slopes(rough: Sketch) -> list[_Slope]:
    problem, slopes = rough.problem, []
    shift = NUDGE * (np.arange(len(rough.mode.theta)) % problem.size == CENTRE)
    below, above = (_whitened(rough, rough.mode.theta + side * shift) for side in (-1, 1))
    for index, ((weighted, low), (_, high)) in enumerate(zip(below, above, strict=True)):
        spectrum, change = problem.data.spectra[index], (high - low) / (2 * NUDGE)
        rows = problem.data.channels[:, spectrum["start"] :][:, : len(change)]
        basis = rows[BASIS : BASIS + spectrum["rank"]]
        direction = change - (basis @ change) @ basis
        information, pull = float(change @ direction), float(change @ rows[TARGET])
        slopes.append(_Slope(index, weighted.spectrum.line, direction, information, pull))
    return slopes


def _with_free_offsets(
    problem: Problem, slopes: Sequence[_Slope], sigma: float
) -> tuple[Problem, float]:
    """A problem with these offsets integrated out, and ln of its null evidence over the old one."""
    spectra, ln_ratio = problem.data.spectra.copy(), 0.0
    channels = np.pad(problem.data.channels, ((0, 1), (0, 0)))
    for slope in slopes:
        spectrum, precision = spectra[slope.index], slope.information + sigma**-2
        rows = channels[:, spectrum["start"] :][:, : len(slope.direction)]
        rows[BASIS + spectrum["rank"]] = slope.direction / np.sqrt(precision)
        rows[TARGET] -= slope.direction * slope.pull / precision
        spectrum["rank"] += 1
        ln_ratio += 0.5 * (slope.pull**2 / precision - np.log(precision * sigma**2))
    packed = replace(problem.packed, data=problem.data._replace(spectra=spectra, channels=channels))
    return Problem(packed, problem.prior, MAX_FEATURES, problem.clock), ln_ratio


def _improved(
    problem: Problem,
    mode: Mode,
    alter: Callable[[Problem, Array], Iterable[Array]],
    merit: Callable[[Mode], float],
) -> Mode:
    """Remove or split components, one at a time, for as long as that gains."""
    while True:
        starts = [x for x in alter(problem, mode.theta) if len(x) <= MAX_FEATURES * problem.size]
        best = max([mode, *filter(None, (problem.maximise(x, STEPS) for x in starts))], key=merit)
        if best is mode:
            return mode
        mode = best


def _most_probable(rough: Sketch, slopes: Sequence[_Slope], theta: Array, sigma: float) -> Offsets:
    """Each line's offset under a model, if it is significant. A line's spectra share theirs."""
    models, offsets = _whitened(rough, theta), {}
    for line in sorted({slope.line for slope in slopes}):
        own = [slope for slope in slopes if slope.line == line]
        precision = sum(slope.information for slope in own) + sigma**-2
        pull = sum(slope.pull - slope.direction @ models[slope.index][1] for slope in own)
        if abs(pull) > SIGNIFICANT * np.sqrt(precision):
            offsets[line] = float(pull / precision)
    return offsets
