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
from ohsurvey._inference.preparation.greedy import MAX_FEATURES, Sketch
from ohsurvey._inference.preparation.noise.correlation import whiten
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import BASIS, CENTRE, TARGET, VELOCITY, Records
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES, Array

# An offset may be LARGEST times the prior's σ, or USUAL times the sum of that and its error. A
# larger one is more likely a second cloud, and is not adopted.
LARGEST, USUAL = 1.7, 1.45
HARMLESS = 8.0  # a rise in χ² that is too small to earn a component, even beside a marginal one
CLEAR_ODDS = 2.0  # ln odds that each offset must earn, since most lines are in register
SIGNIFICANT = 2.0  # errors by which a line's own offset must differ from zero
PASSES = 2  # the second starts from the offsets of the first, in those lines alone that need one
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
    lines = sorted({LINES[index] for index in problem.data.spectra["line"]})
    if len(lines) < 2:
        return {}
    slopes = _slopes(rough, problem, rough.mode.theta)
    information = {line: sum(s.information for s in slopes if s.line == line) for line in lines}
    reference, second = sorted(lines, key=lambda line: -information[line])[:2]
    at_stake = information[second] * (LARGEST * sigma) ** 2
    if at_stake < HARMLESS:
        return {}
    price = float(np.log(settings.ladder.bayes_factor))

    def merit(mode: Mode) -> float:
        return mode.ln_mass - price * len(mode.theta) / problem.size

    free, theta, moved = [line for line in lines if line != reference], rough.mode.theta, problem
    offsets: Offsets = {}
    for attempt in range(PASSES):
        if attempt:
            moved = _shifted(problem, offsets)
            slopes = _slopes(rough, moved, theta)
        slopes = [slope for slope in slopes if slope.line in free]
        loose, ln_odds = _with_free_offsets(moved, slopes, sigma)
        mode = loose.maximise(theta, STEPS)
        if mode is None:
            return {}
        if at_stake > rough.threshold / 2:  # the sketch may have spent components on the offsets
            mode = _improved(loose, mode, removals, merit)
        ln_odds += merit(mode) - sum(0.5 * (x / sigma) ** 2 + CLEAR_ODDS for x in offsets.values())
        theta = mode.theta
        steps = _most_probable(slopes, _whitened(rough, moved, theta), sigma)
        errors = {line: error for line, (_, error) in steps.items()}
        offsets = {line: offsets.get(line, 0.0) + step for line, (step, _) in steps.items()}
        offsets = {n: x for n, x in offsets.items() if abs(x) > SIGNIFICANT * errors[n]}
        free = list(offsets)
        if not free:
            return {}
    if any(abs(x) > max(LARGEST * sigma, USUAL * (sigma + errors[n])) for n, x in offsets.items()):
        return {}
    rigid = rough.mode
    for alter in (removals, splits):
        rigid = _improved(problem, rigid, alter, merit) if ln_odds > merit(rigid) else rigid
    return offsets if ln_odds > merit(rigid) else {}


def _whitened(rough: Sketch, problem: Problem, theta: Array) -> list[Array]:
    """A model in each spectrum that was packed."""
    parts = zip(rough.spectra, problem.spans, problem.spectra(theta), strict=True)
    return [
        whiten(model, *weighted.noise.filter(weighted.usable, span))
        for weighted, span, model in parts
        if len(model)
    ]


def _slopes(rough: Sketch, problem: Problem, theta: Array) -> list[_Slope]:
    shift, slopes = NUDGE * (np.arange(len(theta)) % problem.size == CENTRE), []
    below, above = (_whitened(rough, problem, theta + side * shift) for side in (-1, 1))
    for index, spectrum in enumerate(problem.data.spectra):
        change = (above[index] - below[index]) / (2 * NUDGE)
        rows = problem.data.channels[:, spectrum["start"] :][:, : len(change)]
        basis = rows[BASIS : BASIS + spectrum["rank"]]
        direction = change - (basis @ change) @ basis
        information, pull = float(change @ direction), float(change @ rows[TARGET])
        slopes.append(_Slope(index, LINES[spectrum["line"]], direction, information, pull))
    return slopes


def _altered(problem: Problem, spectra: Records, channels: Array) -> Problem:
    packed = replace(problem.packed, data=problem.data._replace(spectra=spectra, channels=channels))
    return Problem(packed, problem.prior, MAX_FEATURES, problem.clock)


def _shifted(problem: Problem, offsets: Offsets) -> Problem:
    """A problem with these offsets held fixed."""
    spectra, channels = problem.data.spectra.copy(), problem.data.channels.copy()
    spectra["new_grid"] = 1
    for spectrum in spectra:
        channels[VELOCITY, spectrum["start"] : spectrum["stop"]] -= offsets.get(
            LINES[spectrum["line"]], 0.0
        )
    return _altered(problem, spectra, channels)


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
    return _altered(problem, spectra, channels), ln_ratio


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


def _most_probable(
    slopes: Sequence[_Slope], models: Sequence[Array], sigma: float
) -> dict[int, tuple[float, float]]:
    """Each line's offset and its error, under whitened models. A line's spectra share theirs."""
    found = {}
    for line in sorted({slope.line for slope in slopes}):
        own = [slope for slope in slopes if slope.line == line]
        precision = sum(slope.information for slope in own) + sigma**-2
        pull = sum(slope.pull - slope.direction @ models[slope.index] for slope in own)
        found[line] = float(pull / precision), precision**-0.5
    return found
