"""Fit one sightline: prepare it, cut it, and climb the ladder in each segment."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._flags import Flag
from ohsurvey._inference import segments
from ohsurvey._inference.ladder import Ladder
from ohsurvey._inference.preparation import Prepared, Workshop, check_sightline, prepare
from ohsurvey._inference.problem import Clock, Problem
from ohsurvey._inference.search import Search
from ohsurvey._inference.summary import Summary, summarise
from ohsurvey._inference.verdict import Residuals, baseline_may_hide_a_line, judge, segment_flags
from ohsurvey._inference.warmup import ensure_compiled, is_compiled
from ohsurvey._model.components import natural_parameters, natural_to_sampled
from ohsurvey._results import SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array, Sightline

__all__ = ["check_sightline", "ensure_compiled", "fit_from", "fit_sightline", "is_compiled"]

Climber = Callable[[Ladder, Array], None]  # given a rough model of the segment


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

    def climb(ladder: Ladder, hint: Array) -> None:
        ladder.search.explore(settings.ladder.max_components, hint)
        if n_components is None:
            ladder.run()
        else:
            ladder.run_to(n_components)

    if n_components is not None:
        settings = settings.model_copy(update={"segments": "none"})
    return _fit(sightline, settings, max_seconds, climb)


def fit_from(
    sightline: Sightline, settings: FitSettings, clouds: Sequence[Mapping[str, float]]
) -> SightlineFit:
    """Fit the uncut spectra from known clouds, to show what the data allow without a search."""

    def climb(ladder: Ladder, _hint: Array) -> None:
        problem = ladder.search.problem
        prior = problem.prior
        if clouds:
            natural = np.array([natural_parameters(prior.model, prior.free, c) for c in clouds])
            natural[:, 0] = natural[:, 0].clip(problem.data.v_min, problem.data.v_max)
            ladder.search.start_from(natural_to_sampled(problem.data.on_off, natural).ravel())
        ladder.run_to(len(clouds))

    return _fit(sightline, settings.model_copy(update={"segments": "none"}), np.inf, climb)


@dataclass(frozen=True)
class _Climbed:
    limits: segments.Range
    ladder: Ladder
    summary: Summary | None


def _fit(
    sightline: Sightline, settings: FitSettings, max_seconds: float, climb: Climber
) -> SightlineFit:
    ensure_compiled()
    workshop = Workshop(sightline, settings, Clock(max_seconds))
    prepared = prepare(workshop)
    name = hashlib.sha256(sightline.name.encode(errors="surrogatepass")).digest()
    sketched = prepared.rough.problem.split(prepared.rough.mode.theta)
    climbed = []
    for number, (limits, problem) in enumerate(_problems(workshop, prepared)):
        rng = np.random.default_rng([settings.seed, int.from_bytes(name[:8]), number])
        ladder = Ladder(Search(problem, settings.priors.cancelling), settings, rng)
        inside = (sketched[:, 0] >= problem.data.v_min) & (sketched[:, 0] <= problem.data.v_max)
        climb(ladder, sketched[inside].ravel())
        count = ladder.accepted
        mode = ladder.search.modes(count)[0]
        sampled, n_draws = ladder.posterior(), settings.ladder.draws
        summary = summarise(problem, sampled, mode, n_draws, rng) if count else None
        climbed.append(_Climbed(limits, ladder, summary))
    baselines, residuals = _final_baselines(prepared, climbed)
    spectra = [
        SpectrumFit(t.spectrum.line, t.spectrum.kind, t.rms, t.step, t.noise.length, baseline)
        for t, baseline in zip(prepared.traces, baselines, strict=True)
    ]
    fits = [_describe(segment, prepared, residuals, settings) for segment in climbed]
    if baseline_may_hide_a_line(prepared.traces, baselines):
        fits = [replace(fit, flags=fit.flags | Flag.BASELINE) for fit in fits]
    return SightlineFit(workshop.model, tuple(fits), tuple(spectra), tuple(prepared.masks))


def _problems(workshop: Workshop, prepared: Prepared) -> list[tuple[segments.Range, Problem]]:
    """Each segment's limits and problem."""
    settings, traces, rough = workshop.settings, prepared.traces, prepared.rough
    cuts: list[float] = []
    if settings.segments == "auto" and settings.cutting.rule == "features":
        cuts = segments.feature_cuts(traces, rough)
    elif settings.segments == "auto":
        baselines = [t.baseline(b.baseline) for t, b in zip(traces, rough.backdrops, strict=True)]
        cuts = segments.paper_cuts(traces, baselines, settings.cutting)
    if isinstance(settings.segments, str):
        ranges = segments.between_cuts(traces, cuts)
        if prepared.exact and not cuts:
            return [(ranges[0], rough.problem)]
    else:
        ranges = segments.by_hand(settings.segments)
    built = [(limits, workshop.problem(traces, rough.backdrops, limits)) for limits in ranges]
    problems = [(limits, problem) for limits, problem in built if problem]
    if not problems:
        data = rough.problem.data
        raise InputError(
            f"the segments given hold no usable channels: the spectra run from {data.v_min:g} to "
            f"{data.v_max:g} km/s"
        )
    return problems


def _final_baselines(
    prepared: Prepared, climbed: list[_Climbed]
) -> tuple[list[Array], list[Array]]:
    """Each spectrum's baseline under the accepted models, and the residual from both."""
    models = [backdrop.model.copy() for backdrop in prepared.rough.backdrops]
    for segment in climbed:
        problem = segment.ladder.search.problem
        fitted = problem.spectra(segment.summary.theta if segment.summary else np.zeros(0))
        for model, span, own in zip(models, problem.spans, fitted, strict=True):
            model[span] = own
    baselines, residuals = [], []
    for trace, backdrop, model in zip(
        prepared.traces, prepared.rough.backdrops, models, strict=True
    ):
        baselines.append(trace.fit_baseline(model, len(backdrop.baseline)))
        residuals.append(trace.value - model - trace.baseline(baselines[-1]))
    return baselines, residuals


def _describe(
    segment: _Climbed, prepared: Prepared, residuals: list[Array], settings: FitSettings
) -> SegmentFit:
    ladder, traces, masks = segment.ladder, prepared.traces, prepared.masks
    problem = ladder.search.problem
    own = Residuals.within(problem, traces, residuals)
    shared = Flag.SAMPLER if ladder.in_doubt else Flag(0)
    if ladder.accepted >= settings.ladder.max_components:
        shared |= Flag.MAX_COMPONENTS
    flags, components = shared | segment_flags(problem, masks, own), []
    if segment.summary:
        mode = ladder.search.modes(ladder.accepted)[0]
        for component in judge(
            problem, prepared, segment.summary, mode, own, settings.ladder.draws
        ):
            components.append(replace(component, flags=component.flags | shared))
            flags |= component.flags
    band = prepared.rough.problem.data
    return SegmentFit(
        v_min=max(round(segment.limits[0], 12), band.v_min),
        v_max=min(round(segment.limits[1], 12), band.v_max),
        rungs=ladder.rungs(),
        components=tuple(components),
        chi2=float(own.value @ own.value),
        n_channels=len(own.value),
        flags=flags,
    )
