"""Fit one sightline in three steps: `prepare`, `fit_segment` for each segment, and `assemble`.

What each step takes and gives can be pickled, so the segments may be fitted in other processes.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._flags import Flag
from ohsurvey._inference.empty.screen import settle_empty
from ohsurvey._inference.engines.search import Search
from ohsurvey._inference.ladder import Ladder
from ohsurvey._inference.preparation.builder import ProblemBuilder, check_sightline
from ohsurvey._inference.preparation.register import find_offsets
from ohsurvey._inference.preparation.segments import Segment, cut
from ohsurvey._inference.preparation.settle import Settled, settle
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Clock, Mode
from ohsurvey._inference.summaries.channels import noise_factor
from ohsurvey._inference.summaries.features import with_features
from ohsurvey._inference.summaries.flags import (
    baseline_may_hide_a_line,
    flag_components,
    segment_flags,
)
from ohsurvey._inference.summaries.posterior import PosteriorSummary, summarise
from ohsurvey._inference.summaries.residuals import Residuals
from ohsurvey._inference.warmup import ensure_compiled, is_compiled
from ohsurvey._results import ModelName, Rung, SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array, Sightline

__all__ = [
    "assemble",
    "check_sightline",
    "climb_from",
    "climb_to",
    "ensure_compiled",
    "fit_from",
    "fit_if_empty",
    "fit_segment",
    "fit_sightline",
    "is_compiled",
    "prepare",
    "sketched_components",
]

Climb = Callable[[Ladder, Array], None]  # takes a ladder up, given a rough model of its segment


@dataclass(frozen=True)
class Prepared:
    """A sightline whose noise, masks and baselines are settled, cut into segments."""

    sightline: Sightline
    settings: FitSettings
    model: ModelName
    settled: Settled
    segments: list[Segment]
    offsets: dict[int, float]  # of lines that are out of register, km/s


@dataclass(frozen=True)
class SegmentPosterior:
    """What the ladder found in one segment. ``summary`` is None if it accepted no component."""

    rungs: tuple[Rung, ...]
    accepted: int
    in_doubt: bool
    mode: Mode
    summary: PosteriorSummary | None
    imposed: bool = False  # whether a user fixed the count, so that a line may be left unfitted


def fit_sightline(
    sightline: Sightline,
    settings: FitSettings,
    *,
    max_seconds: float = np.inf,
    n_components: int | None = None,
) -> SightlineFit:
    """Decompose a sightline into clouds.

    The result depends only on the spectra, the settings and the sightline's name.

    Parameters
    ----------
    max_seconds
        CPU time after which to give up with `WorkLimitError`.
    n_components
        Accept this many components in the uncut spectra, whatever the evidence.
    """
    if n_components is None:
        return fit_if_empty(sightline, settings) or _fit(sightline, settings, max_seconds, None)
    return _fit(sightline, _uncut(settings), max_seconds, climb_to(n_components, settings))


def fit_if_empty(sightline: Sightline, settings: FitSettings) -> SightlineFit | None:
    """The fit of a sightline of plain noise, which needs none of the three steps; or else None."""
    ensure_compiled()
    return settle_empty(sightline, settings)


def fit_from(
    sightline: Sightline, settings: FitSettings, clouds: Sequence[Mapping[str, float]]
) -> SightlineFit:
    """Fit the uncut spectra from known clouds, to show what the data allow without a search."""
    return _fit(sightline, _uncut(settings), np.inf, climb_from(clouds))


def climb_to(count: int, settings: FitSettings) -> Climb:
    """Search as usual, but accept this many components, whatever the evidence."""

    def climb(ladder: Ladder, hint: Array) -> None:
        ladder.search.explore(settings.ladder.max_components, hint)
        ladder.run_to(count)

    return climb


def climb_from(clouds: Sequence[Mapping[str, float]]) -> Climb:
    """Accept the best model near these clouds, with no search for others."""

    def climb(ladder: Ladder, _hint: Array) -> None:
        problem = ladder.search.problem
        if clouds:
            sampled = problem.prior.sampled(clouds)
            sampled[:, 0] = sampled[:, 0].clip(problem.data.v_min, problem.data.v_max)
            ladder.search.start_from(sampled.ravel())
        ladder.run_to(len(clouds))

    return climb


def _uncut(settings: FitSettings) -> FitSettings:
    return settings.model_copy(update={"segments": "none"})


def _fit(
    sightline: Sightline, settings: FitSettings, max_seconds: float, climb: Climb | None
) -> SightlineFit:
    ensure_compiled()
    clock = Clock(max_seconds)
    prepared = prepare(sightline, settings, clock)
    numbers = range(len(prepared.segments))
    return assemble(prepared, [fit_segment(prepared, n, clock, climb) for n in numbers])


def prepare(sightline: Sightline, settings: FitSettings, clock: Clock | None = None) -> Prepared:
    """Check a sightline, settle its noise, masks and baselines, and cut it into segments."""
    ensure_compiled()
    builder = ProblemBuilder(sightline, settings, clock or Clock(np.inf))
    settled = settle(builder)
    builder.offsets = find_offsets(settled.rough, settings)
    if builder.offsets:
        settled = settle(builder)
    return Prepared(
        sightline, settings, builder.model, settled, cut(builder, settled), builder.offsets
    )


def sketched_components(prepared: Prepared, number: int) -> Array:
    """The components of the rough model that lie in a segment, one in each row."""
    rough, data = prepared.settled.rough, prepared.segments[number].problem.data
    sketched = rough.problem.split(rough.mode.theta)
    return sketched[(sketched[:, 0] >= data.v_min) & (sketched[:, 0] <= data.v_max)]


def fit_segment(
    prepared: Prepared, number: int, clock: Clock | None = None, climb: Climb | None = None
) -> SegmentPosterior:
    """Climb one segment's ladder, with a random stream from the seed, the name and ``number``."""
    ensure_compiled()
    settings = prepared.settings
    problem = prepared.segments[number].problem
    problem.clock = clock or Clock(np.inf)
    name = hashlib.sha256(prepared.sightline.name.encode(errors="surrogatepass")).digest()
    rng = np.random.default_rng([settings.seed, int.from_bytes(name[:8]), number])
    ladder = Ladder(Search(problem, settings.priors.cancelling), settings, rng)
    sketched = sketched_components(prepared, number).ravel()
    if climb:
        climb(ladder, sketched)
    else:
        ladder.search.explore(settings.ladder.max_components, sketched)
        ladder.run()
    count = ladder.accepted
    mode, sampled = ladder.search.modes(count)[0], ladder.posterior()
    summary = summarise(problem, sampled, mode, settings.ladder.draws, rng) if count else None
    return SegmentPosterior(ladder.rungs(), count, ladder.in_doubt, mode, summary)


def assemble(prepared: Prepared, posteriors: Sequence[SegmentPosterior | None]) -> SightlineFit:
    """Join the segments, in order: refit the baselines, raise the flags and measure features.

    None stands for a segment whose fit failed, which is flagged and has no rungs or components.
    """
    ensure_compiled()
    for segment in prepared.segments:
        segment.problem.clock = Clock(np.inf)  # what is left is bounded, and cheap
    weighted_spectra = prepared.settled.weighted_spectra
    baselines, residuals = _final_baselines(prepared, posteriors)
    spectra = [
        _adopted(w, b, prepared.offsets) for w, b in zip(weighted_spectra, baselines, strict=True)
    ]
    fits = [
        _describe(prepared, segment, posterior, residuals)
        for segment, posterior in zip(prepared.segments, posteriors, strict=True)
    ]
    if baseline_may_hide_a_line(weighted_spectra, baselines):
        fits = [replace(fit, flags=fit.flags | Flag.BASELINE) for fit in fits]
    fit = SightlineFit(prepared.model, tuple(fits), tuple(spectra), tuple(prepared.settled.masks))
    draws = [
        {name: values[:, k] for name, values in posterior.summary.columns.items()}
        for posterior in posteriors
        if posterior and posterior.summary
        for k in range(posterior.accepted)
    ]
    options = {"model": vars(prepared.settings.model)}
    return with_features(prepared.sightline, fit, options, draws)


def _adopted(
    weighted: WeightedSpectrum, coefficients: Array, offsets: Mapping[int, float]
) -> SpectrumFit:
    spectrum, (legendre, ripple) = weighted.spectrum, weighted.split_baseline(coefficients)
    return SpectrumFit(
        line=spectrum.line,
        kind=spectrum.kind,
        rms=weighted.rms,
        channel_width=weighted.step,
        correlation_length=weighted.noise.length,
        baseline=legendre,
        velocity_offset=offsets.get(spectrum.line, 0.0),
        noise_factor=noise_factor(spectrum, weighted.noise.rms, weighted.rms),
        **ripple,
    )


def _final_baselines(
    prepared: Prepared, posteriors: Sequence[SegmentPosterior | None]
) -> tuple[list[Array], list[Array]]:
    """Each spectrum's baseline under the accepted models, and the residual from both."""
    settled = prepared.settled
    models = [rough.model.copy() for rough in settled.rough.rough_models]
    lines = [model.copy() for model in models]  # all that must be kept out of the baseline
    for segment, posterior in zip(prepared.segments, posteriors, strict=True):
        if posterior is None:
            continue  # The rough model keeps that segment's lines out of the baseline.
        problem = segment.problem
        fitted = problem.spectra(posterior.summary.theta if posterior.summary else np.zeros(0))
        for model, line, span, own in zip(models, lines, problem.spans, fitted, strict=True):
            model[span] = own
            if not posterior.imposed:
                line[span] = own
    baselines, residuals = [], []
    for weighted, rough, model, line in zip(
        settled.weighted_spectra, settled.rough.rough_models, models, lines, strict=True
    ):
        baselines.append(weighted.fit_baseline(line, len(rough.baseline)))
        residuals.append(weighted.value - model - weighted.baseline(baselines[-1]))
    return baselines, residuals


def _describe(
    prepared: Prepared, segment: Segment, posterior: SegmentPosterior | None, residuals: list[Array]
) -> SegmentFit:
    settled, problem, ladder = prepared.settled, segment.problem, prepared.settings.ladder
    band = settled.rough.problem.data
    v_min = max(round(segment.limits[0], 12), band.v_min)
    v_max = min(round(segment.limits[1], 12), band.v_max)
    if posterior is None:
        return SegmentFit(v_min, v_max, (), (), np.nan, 0, Flag.FAILED)
    own = Residuals.within(problem, settled, residuals)
    shared = Flag.MAX_COMPONENTS if posterior.accepted >= ladder.max_components else Flag(0)
    flags, components = shared | segment_flags(segment, settled, own), []
    if posterior.in_doubt:
        flags |= Flag.SAMPLER
    if posterior.summary:
        for component in flag_components(
            segment,
            settled,
            posterior.summary,
            posterior.mode,
            own,
            ladder.draws,
            posterior.in_doubt,
        ):
            components.append(replace(component, flags=component.flags | shared))
            flags |= component.flags
    return SegmentFit(
        v_min=v_min,
        v_max=v_max,
        rungs=posterior.rungs,
        components=tuple(components),
        chi2=float(own.value @ own.value),
        n_channels=len(own.value),
        flags=flags,
    )
