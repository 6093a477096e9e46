"""The collapsed sampler: adaptive importance sampling of shapes, and chains if that falls short."""

from dataclasses import dataclass, replace
from math import hypot, sqrt

import numpy as np

from ohsurvey._inference.engines.adaptive import AdaptiveSampler, Schedule
from ohsurvey._inference.engines.collapsed.chains import Stretch, advance
from ohsurvey._inference.engines.collapsed.kernels.students import Located
from ohsurvey._inference.engines.collapsed.marginal import ShapePosterior
from ohsurvey._inference.engines.collapsed.proposal import ShapeProposal, Student
from ohsurvey._inference.engines.evidence import Sampled, bridge, chain_ess, weigh_evidence
from ohsurvey._inference.engines.proposal import HIDDEN_SHARE, label_free, wants_births
from ohsurvey._inference.engines.unresolved import narrowed
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._sightline import Array

# The error of ln Z. These were set so that short runs differ from long ones by one error (rms).
# A poor proposal misses part of the posterior, which its weights cannot show. Each component after
# the first adds up to this much in the first round, and less with each round of learning.
UNSEEN_MASS = 0.12
CAUTION = 1.1  # on the scatter of the weights, which their heavy tails make too small
UNSEEN_DRAWS = 2.0  # large weights that a round may have missed
CHAINS_UNSEEN = 1.5  # on that mass, since only the hardest posteriors need chains
DRIFT_TO_COME = 0.5  # of the change since the last stretch, as chains move into a mode that is new
NARROWED_MASS = 0.2  # a first guess at the posterior along a ridge, over that at its mode
INHERITED = 12  # Student-t densities of the rung below that are taken over, with one more stray
# A new Student-t goes where a draw's weight is this many times the typical one, at most so often.
UNCOVERED, MAX_ADDED = 6.0, 8
STRAY_STRENGTH = 6.0  # (S/N)² below which a component of such a draw is a stray
N_CHAINS = 64
DRAWS_PER_STEP = 32  # of the proposal, for the bridge; the chains set most of its error
BURN_IN = 10  # steps; the chains start from weighted draws, so they need few
TEACHING_WORTH = 3.0  # of a chain's effective draws, since few directions are as slow as the worst
ADDED_MASS = 0.03  # the least that a new Student-t starts with
STEPS_MEASURED = 32  # of a stretch, evenly spaced, for its effective number of draws


@dataclass(frozen=True)
class Weighed:
    """Models, ln of posterior over proposal for each, and where they lie in the proposal."""

    thetas: Array
    ln_weights: Array
    located: Located


class CollapsedSampler(AdaptiveSampler):
    """One rung, of a segment that `marginal.can_collapse`."""

    schedule = Schedule(
        first_draws=256,
        max_draws=16_384,
        good_efficiency=0.5,
        poor_efficiency=0.05,
        learning_rounds=3,
        first_steps=32,
        max_steps=128,
        max_history=400,
    )
    proposal: ShapeProposal

    def __init__(
        self,
        problem: Problem,
        modes: list[Mode],
        below: "CollapsedSampler | None",
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.rng = problem, rng
        self.posterior = ShapePosterior(problem, modes[0])
        ln_below = below.result.ln_evidence if below else 0.0
        ln_hidden = ln_below + np.log(HIDDEN_SHARE)
        top = max(modes[0].ln_mass, ln_hidden)
        members = [Student.around(problem, mode, np.exp(mode.ln_mass - top)) for mode in modes]
        for theta in narrowed(problem, modes[0].theta):
            if mode := problem.maximise(theta, 0):
                members.append(Student.around(problem, mode, NARROWED_MASS * members[0].mass))
        if wants_births(modes, ln_below):
            nothing = Student(np.zeros(0), np.zeros((0, 0)), 1.0, 0.0)
            inherited = below.proposal.members[:INHERITED] if below else [nothing]
            scale = np.exp(ln_hidden - top) / sum(member.mass for member in inherited)
            members += [replace(member, mass=scale * member.mass) for member in inherited]
        self.proposal = ShapeProposal(problem, self.posterior.count, members)
        self._start_round(self.schedule.first_draws)

    def _sample(self, n: int) -> Sampled:
        self._draws = self._draw(n)
        result = weigh_evidence(self._draws.thetas, self._draws.ln_weights - np.log(n), n)
        unseen = (1 - result.ess / n) * self._unseen_mass()
        error = hypot(CAUTION * result.own_error, UNSEEN_DRAWS / result.ess, unseen)
        return replace(result, own_error=error, covers_ridges=True)

    def _unseen_mass(self) -> float:
        return UNSEEN_MASS * sqrt(self.posterior.count - 1) / self._rounds

    def _learn_from_draws(self) -> None:
        self._learn(self._draws, self.result.weights, 1.0)

    def _draw(self, n: int) -> Weighed:
        """Those of n draws that stand."""
        while True:
            shapes, origins = self.proposal.draw(n, self.rng)
            located = self.proposal.locate(shapes, origins, self.rng)
            kept = np.flatnonzero((located.density > 0) & self.posterior.allows(shapes))
            if len(kept):
                break
        thetas, ln_marginals = self.posterior.complete(shapes[:, kept], self.rng)
        located = Located(*(part[..., kept] for part in located))
        return Weighed(thetas, ln_marginals - self.proposal.ln_density(located), located)

    def _learn(self, draws: Weighed, weights: Array, worth: float) -> None:
        """Fit the proposal to posterior draws, and add to it where it covers them worst."""
        members = self.proposal.refitted(draws.located, weights, worth)
        bar = np.median(draws.ln_weights[weights >= weights.mean() / 2]) + np.log(UNCOVERED)
        worst = np.flatnonzero(draws.ln_weights > bar)
        worst = worst[np.unique(draws.ln_weights[worst], return_index=True)[1]]
        for i in worst[::-1][:MAX_ADDED]:
            mode = self.problem.maximise(draws.thetas[i], 0)
            if mode:
                members.append(
                    Student.around(self.problem, mode, max(weights[i], ADDED_MASS), STRAY_STRENGTH)
                )
        self.proposal.use(members)

    def _burn_in(self) -> None:
        weights, draws = self.result.weights, self._draws
        picks = self.rng.choice(len(weights), (1, N_CHAINS), p=weights)
        heights = draws.ln_weights + self.proposal.ln_density(draws.located)
        self._learn(draws, weights, 1.0)
        self._stretch = Stretch(draws.thetas[picks], heights[picks])
        self._stretch = self._advance(self.schedule.first_steps).since(BURN_IN)
        self._history = self._stretch.thetas[:0]

    def _advance(self, steps: int) -> Stretch:
        return advance(self.posterior, self.proposal, self._stretch, steps, self.rng)

    def _weighed_stretch(self) -> Weighed:
        thetas = self._stretch.thetas.reshape(-1, self._stretch.thetas.shape[-1])
        located = self.proposal.locate(self.posterior.shapes_of(thetas), None, self.rng)
        ln_weights = self._stretch.heights.ravel() - self.proposal.ln_density(located)
        return Weighed(thetas, ln_weights, located)

    def _next_stretch(self, steps: int) -> None:
        draws, ess = self._weighed_stretch(), self._chain_ess(self._stretch.thetas)
        n = len(draws.thetas)
        self._learn(draws, np.full(n, 1 / n), min(TEACHING_WORTH * ess / n, 1.0))
        self._stretch = self._advance(steps)
        self._history = np.concatenate([self._history, self._stretch.thetas])

    def _bridge(self) -> Sampled:
        n, ess = DRAWS_PER_STEP * self._steps, self._chain_ess(self._stretch.thetas)
        draws, chains = self._draw(n), self._weighed_stretch()
        backward = chains.ln_weights.reshape(-1, N_CHAINS) - np.log(n)
        ln_evidence, variance, _ = bridge(draws.ln_weights - np.log(n), n, backward, ess)
        drift = ln_evidence - self.result.ln_evidence if self.result.method == "bridge" else 0.0
        error = hypot(sqrt(variance), CHAINS_UNSEEN * self._unseen_mass(), DRIFT_TO_COME * drift)
        weights = np.full(len(chains.thetas), 1 / len(chains.thetas))
        return Sampled(
            ln_evidence, error, chains.thetas, weights, ess, "bridge", covers_ridges=True
        )

    def _chain_ess(self, chains: Array) -> float:
        return chain_ess(label_free(self.problem, chains[:: len(chains) // STEPS_MEASURED + 1]))
