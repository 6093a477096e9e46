"""The schedule that both fast samplers follow: rounds of importance sampling, then chains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._inference.engines.evidence import Sampled
from ohsurvey._sightline import Array

# A round draws this much more than the last says is needed, but grows by a factor within these
# bounds. While few draws are effective it grows slowly, since learning gains more than drawing.
SPARE, LEAST_GROWTH, MOST_GROWTH = 1.15, 1.5, 10.0
LEARNING_EFFICIENCY, LEARNING_GROWTH = 0.25, 3.0
CHAIN_WORTH = 0.25  # the share of the effective draws asked for that chains must give


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The work allowed for one rung. Efficiency is effective draws per draw."""

    first_draws: int
    max_draws: int  # in one round
    good_efficiency: float  # above which the proposal has nothing to learn
    poor_efficiency: float  # below which chains take over,
    learning_rounds: int  # once the proposal has had this many rounds
    first_steps: int  # of the chains
    max_steps: int  # in one stretch
    max_history: int  # steps in all, unless the evidence needs more


class AdaptiveSampler(ABC):
    """One rung. Each call of `improve` spends more on it."""

    schedule: Schedule
    result: Sampled
    _history: Array  # (step, chain, parameter): every stretch since the burn-in
    _rounds = _n_draws = _steps = 0

    def improve(self, error: float, ess: float) -> bool:
        """Take a step towards this error of the evidence and this number of effective draws.

        Returns False, having done nothing, once the work allowed for them is spent.
        """
        result, schedule, n = self.result, self.schedule, self._n_draws
        efficiency, taught = result.ess / n, self._rounds >= schedule.learning_rounds
        if self._steps or (taught and efficiency < schedule.poor_efficiency):
            return self._improve_by_chains(error, ess)
        if n == schedule.max_draws:
            return False
        if efficiency < schedule.good_efficiency:
            self._learn_from_draws()
        shortfall = max((result.own_error / error) ** 2, ess / result.ess)
        most = LEARNING_GROWTH if efficiency < LEARNING_EFFICIENCY else MOST_GROWTH
        growth = np.clip(SPARE * shortfall, LEAST_GROWTH, most)
        self._start_round(min(int(n * growth), schedule.max_draws))
        return True

    def _start_round(self, n: int) -> None:
        self._rounds, self._n_draws = self._rounds + 1, n
        self.result = self._sample(n)

    def _improve_by_chains(self, error: float, ess: float) -> bool:
        """The evidence comes from one stretch of the chains, and the posterior from all of them."""
        schedule = self.schedule
        if not self._steps:
            self._burn_in()
        if not self._steps or (self.result.own_error > error and self._steps < schedule.max_steps):
            # The stretch must be new, since one that taught the proposal would bias the evidence.
            self._rounds, self._steps = self._rounds + 1, max(2 * self._steps, schedule.first_steps)
            self._next_stretch(self._steps)
            self.result = self._bridge()
        elif self.result.ess < CHAIN_WORTH * ess and len(self._history) < schedule.max_history:
            self._next_stretch(schedule.first_steps)
        else:
            return False
        thetas = self._history.reshape(-1, self._history.shape[-1])
        weights = np.full(len(thetas), 1 / len(thetas))
        self.result = replace(
            self.result, thetas=thetas, weights=weights, ess=self._chain_ess(self._history)
        )
        return True

    @abstractmethod
    def _sample(self, n: int) -> Sampled:
        """One round of importance sampling."""

    @abstractmethod
    def _learn_from_draws(self) -> None:
        """Fit the proposal to the last round."""

    @abstractmethod
    def _burn_in(self) -> None:
        """Start the chains from the last round."""

    @abstractmethod
    def _next_stretch(self, steps: int) -> None:
        """Teach the proposal from the last stretch of the chains, and run another."""

    @abstractmethod
    def _bridge(self) -> Sampled:
        """The evidence, from the last stretch and fresh draws of the proposal."""

    @abstractmethod
    def _chain_ess(self, chains: Array) -> float:
        """Independent draws in (step, chain, parameter)."""
