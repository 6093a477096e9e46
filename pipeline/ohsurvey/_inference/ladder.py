"""The model ladder: more and more components, while the evidence asks for them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from ohsurvey._inference.engines.collapsed.marginal import can_collapse
from ohsurvey._inference.engines.collapsed.sampler import CollapsedSampler
from ohsurvey._inference.engines.evidence import Sampled
from ohsurvey._inference.engines.fast import FastSampler
from ohsurvey._inference.engines.proposal import Parents, wants_births
from ohsurvey._inference.engines.search import Search
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._results import Rung
from ohsurvey._settings.fit import FitSettings

POSTERIOR_ESS = 400.0  # gives medians to 0.06σ
FULL_POSTERIOR_ESS = 2000.0  # without `early_stop`
POOR_ESS = 40.0  # effective draws below which percentiles are too rough to go unflagged
N_PARENTS = 1000  # draws of the rung below that births start from
N_OFFERED = 4  # draws of the chains from which the search sets out, in case it missed a mode
FULL_ERROR = 0.07  # of every accepted rung, without `early_stop`; twice this for the next
ROUGH_ERROR = 0.45  # of a rung far from any decision
FINEST_ERROR = 0.05  # no decision is refined further: 5% in the Bayes factor
FINEST_APART = FINEST_ERROR / 2**0.5  # of each rung, where their errors are independent
MINOR_ERROR = 0.8  # of the error of a rival that can do no better; less would change little
SAFE_MARGIN = 4.0  # errors between a Bayes factor and the threshold that settle a decision
UNSEEN_BIAS = 0.1  # in ln Z; added to that margin, for what a small error bar leaves out
# A decision is flagged if its margin is within this many errors, and its error is this large.
DOUBTFUL_MARGIN, DOUBTFUL_ERROR = 2.0, 0.25
LAPLACE_SLACK = 1.0  # ln Z by which the search may underrate a rung beyond one that failed
LIKELY_TO_FAIL = 4.0  # a rung that gains less than this by Laplace's estimate usually fails


class Sampler(Protocol):
    """What an engine keeps for one rung."""

    result: Sampled

    def improve(self, error: float, ess: float) -> bool:
        """Take a step towards this error and this number of effective draws, if it can."""


Engine = Callable[[Problem, list[Mode], Parents | None, np.random.Generator], Sampler]
_NULL = Sampled(0.0, 0.0, np.zeros((1, 0)), np.ones(1), np.inf, "exact")


class Ladder:
    """The rungs of one segment. Evidences are kept as ln(Z / Z₀)."""

    def __init__(self, search: Search, settings: FitSettings, rng: np.random.Generator) -> None:
        self.search, self.options, self.rng = search, settings.ladder, rng
        self.engine: Engine = FastSampler
        if settings.engine == "emcee":
            from ohsurvey._inference.engines.ensemble import EnsembleSampler

            self.engine = EnsembleSampler
        self.threshold = float(np.log(self.options.bayes_factor))
        self.thorough = not self.options.early_stop and settings.engine == "fast"
        self.posterior_ess = POSTERIOR_ESS if self.options.early_stop else FULL_POSTERIOR_ESS
        self.samplers: dict[int, Sampler] = {}
        self.accepted = 0
        self.in_doubt = False

    def result(self, count: int) -> Sampled:
        """The present estimate for a rung."""
        return self.samplers[count].result if count else _NULL

    def posterior(self) -> Sampled:
        """The accepted rung's draws, less any that strayed into a mode that is ruled out."""
        result = self.result(self.accepted)
        if self.accepted < 2:
            return result
        weights = result.weights * self.search.allows(result.thetas)
        share = float(weights.sum())
        if share == 0 or np.array_equal(weights, result.weights):
            return result
        self.in_doubt |= share * result.ess < POOR_ESS
        return replace(result, weights=weights / share, ess=share * result.ess)

    def run(self) -> None:
        """Add and refine rungs until the decision, and the accepted posterior, are firm."""
        while True:
            contests = self._decide()
            if any(self._settle(lower, upper) for lower, upper in contests):
                continue
            if self._wants_rung() and self._add_rung():
                continue
            if not self._refine(self.accepted, np.inf, self.posterior_ess):
                break
        self.in_doubt = self.result(self.accepted).ess < POOR_ESS or any(
            DOUBTFUL_ERROR < error > abs(margin) / DOUBTFUL_MARGIN
            for margin, error in map(self._contest, contests)
        )

    def run_to(self, count: int) -> None:
        """Accept this number of components, whatever the evidence."""
        while len(self.samplers) < count and self._add_rung():
            pass
        self.accepted = len(self.samplers)
        self._refine(self.accepted, np.inf, self.posterior_ess)
        self.in_doubt = self.result(self.accepted).ess < POOR_ESS

    def rungs(self) -> tuple[Rung, ...]:
        """Every rung tried, with absolute evidences."""
        results = [self.result(count) for count in range(len(self.samplers) + 1)]
        ln_evidences = np.array([result.ln_evidence for result in results])
        odds, ln_null = np.exp(ln_evidences - ln_evidences.max()), self.search.problem.ln_null
        return tuple(
            Rung(
                n_components=count,
                ln_evidence=ln_null + result.ln_evidence,
                ln_evidence_err=result.error,
                accepted=count == self.accepted,
                probability=float(odds[count] / odds.sum()),
                ln_likelihood=ln_null + max(mode.gain for mode in self.search.modes(count)),
                ess=float(result.ess) if count else np.nan,
                method=result.method,
            )
            for count, result in enumerate(results)
        )

    def _decide(self) -> list[tuple[int, int]]:
        """Apply the paper's rule, and return the pairs of rungs that it compared."""
        self.accepted, contests = 0, []
        for count in self.samplers:
            contests.append((self.accepted, count))
            if self._contest(contests[-1])[0] > 0:
                self.accepted = count
        return contests

    def _contest(self, pair: tuple[int, int]) -> tuple[float, float]:
        """How far the upper rung's Bayes factor exceeds the threshold, and the error of that."""
        lower, upper = map(self.result, pair)
        needed = self.threshold * (pair[1] - pair[0] if self.options.per_component else 1)
        # A rung that owes its evidence to a cancelling pair keeps its handicap here too.
        against_lower, against_upper = (self.search.modes(count)[0].handicap for count in pair)
        needed -= max(against_lower - against_upper, 0.0)
        margin = upper.ln_evidence - lower.ln_evidence - needed
        if upper.parents and upper.parents.ln_evidence == lower.ln_evidence:
            return margin, float(np.hypot(upper.own_error, (1 - upper.birth_share) * lower.error))
        return margin, float(np.hypot(upper.error, lower.error))

    def _settle(self, lower: int, upper: int) -> bool:
        """Spend more on a decision that is too close to call; say whether anything changed."""
        margin, error = self._contest((lower, upper))
        if abs(margin) > SAFE_MARGIN * error + UNSEEN_BIAS:
            return False
        target = max(abs(margin) / (2 * SAFE_MARGIN), error / 3)
        if self._collapses:
            return self._settle_apart(lower, upper, max(target, FINEST_APART))
        target = max(target, FINEST_ERROR)
        changed = self._refine(lower, target, 0)
        if self.result(upper).parents:
            cast(FastSampler, self.samplers[upper]).proposal.parents = self._parents(upper - 1)
        return self._refine(upper, target, 0) or changed

    def _settle_apart(self, lower: int, upper: int, target: float) -> bool:
        """Where two rungs' errors are independent, take one step on whichever matters more."""
        rough, fine = sorted((lower, upper), key=lambda count: -self.result(count).error)
        if self._refine(rough, target, 0, max_steps=1):
            return True
        return self._refine(fine, max(target, MINOR_ERROR * self.result(rough).error), 0, 1)

    def _wants_rung(self) -> bool:
        top = len(self.samplers)
        failures = top - self.accepted
        if top >= self.options.max_components or failures > self.options.extra_rungs:
            return False
        if not (self.options.early_stop and failures):
            return True
        # The strongest component comes first, so a later rung gains more than this one only where
        # components work as a pair. The search's own ranking shows that.
        last = min(self.accepted + self.options.extra_rungs + 1, self.options.max_components)
        if not self.options.per_component:
            margin, error = self._contest((top - 1, top))
            step = margin + self.threshold + error
            if self._contest((self.accepted, top))[0] + (last - top) * step > 0:
                return True
        failed = self.search.merit(top)
        return any(
            self.search.merit(count) > failed + self.threshold * (count - top) - LAPLACE_SLACK
            for count in range(top + 1, last + 1)
        )

    def _add_rung(self) -> bool:
        count = len(self.samplers) + 1
        modes = self.search.modes(count)
        if not modes:
            return False
        below = self.search.modes(count - 1)[0]
        births = wants_births(modes, self.result(count - 1).ln_evidence)
        # If the rung below is likely to stay accepted, its posterior is needed anyway.
        if (
            births
            and count - 1 == self.accepted
            and modes[0].ln_mass < below.ln_mass + LIKELY_TO_FAIL
        ):
            self._refine(count - 1, np.inf, self.posterior_ess)
        problem = self.search.problem
        if self._collapses:
            lower = cast(CollapsedSampler | None, self.samplers.get(count - 1))
            self.samplers[count] = CollapsedSampler(problem, modes, lower, self.rng)
        else:
            parents = self._parents(count - 1) if births else None
            self.samplers[count] = self.engine(problem, modes, parents, self.rng)
        if self.thorough and count <= self.accepted + 1:
            passing = self._contest((self.accepted, count))[0] > 0
            self._refine(count, FULL_ERROR if passing else 2 * FULL_ERROR, 0)
        else:
            self._refine(count, ROUGH_ERROR, 0, max_steps=2)
        return True

    @cached_property
    def _collapses(self) -> bool:
        """Whether the peaks can be integrated out, in every rung of this segment."""
        return self.engine is FastSampler and can_collapse(self.search.problem, self.search.best())

    def _parents(self, count: int) -> Parents:
        result = self.result(count)
        draws = result.resample(N_PARENTS if count else 1, self.rng)
        return Parents(
            draws, result.ln_evidence, result.error, min(result.ess, N_PARENTS) if count else np.inf
        )

    def _refine(self, count: int, error: float, ess: float, max_steps: int = 100) -> bool:
        """Improve a rung until it meets these targets or can do no more; say whether it changed."""
        for step in range(max_steps):
            result = self.result(count)
            enough = result.own_error <= error and result.ess >= ess
            if enough or not self.samplers[count].improve(error, ess):
                return step > 0
            if self.result(count).method == "bridge":
                # Chains may find a mode that the search missed.
                for theta in self.result(count).resample(N_OFFERED, self.rng):
                    self.search.offer(theta)
        return True
