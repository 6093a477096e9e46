"""The `fast` engine: adaptive importance sampling, then Markov chains where that falls short."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.engines.evidence import by_bridge, by_importance, chain_ess
from ohsurvey._inference.engines.proposal import Draws, Parents, Proposal, label_free
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._sightline import Array

FIRST_DRAWS = 160
MAX_DRAWS = 16_000
LEARNING_ROUNDS = 3
POOR_EFFICIENCY = 0.08  # effective draws per draw, below which chains take over
N_CHAINS = 12
FIRST_SWEEPS = 40
MAX_SWEEPS = 160  # in one stretch
MAX_HISTORY = 280  # sweeps in all, unless the evidence needs more
CHAIN_WORTH = 0.25  # the share of the effective draws asked for that chains must give
STEPS_PER_SWEEP = 5
JUMPS_PER_SWEEP = 3


class FastSampler:
    """One rung. Each call of `improve` spends more on it."""

    def __init__(
        self, problem: Problem, modes: list[Mode], parents: Parents | None, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        self.proposal = Proposal(problem, modes, parents)
        self._rounds, self._sweeps, self._stride = 0, 0, 0.6
        self._sample(FIRST_DRAWS)

    def improve(self, error: float, ess: float) -> bool:
        """Take a step towards this error of the evidence and this number of effective draws.

        Returns False, having done nothing, once the work allowed for them is spent.
        """
        result, n = self.result, self._n_draws
        inefficient = result.ess < POOR_EFFICIENCY * n
        if self._sweeps or (self._rounds >= LEARNING_ROUNDS and inefficient):
            return self._improve_by_chains(error, ess)
        if n == MAX_DRAWS:
            return False
        if result.ess < 0.6 * n:
            self.proposal.learn(self._draws, result.weights)
        shortfall = max((result.own_error / error) ** 2, ess / result.ess)
        growth = np.clip(1.15 * shortfall, 1.5, 3 if result.ess < 0.25 * n else 10)
        self._sample(min(int(n * growth), MAX_DRAWS))
        return True

    def _sample(self, n: int) -> None:
        self._rounds, self._n_draws = self._rounds + 1, n
        self._draws = self.proposal.draw(n, self.rng)
        while not np.isfinite(self._draws.ln_weights).any():  # every draw fell outside the prior
            self._draws = self.proposal.draw(MAX_DRAWS, self.rng)
        self.result = by_importance(self.proposal, self._draws)

    def _improve_by_chains(self, error: float, ess: float) -> bool:
        """The evidence comes from one stretch of the chains, and the posterior from all of them."""
        if not self._sweeps:
            self._burn_in()
        if not self._sweeps or (self.result.own_error > error and self._sweeps < MAX_SWEEPS):
            self._bridge(max(2 * self._sweeps, FIRST_SWEEPS))
        elif self.result.ess < CHAIN_WORTH * ess and len(self._history) < MAX_HISTORY:
            self._next_stretch(FIRST_SWEEPS)
        else:
            return False
        thetas = self._history.reshape(-1, self.proposal.dimension)
        weights = np.full(len(thetas), 1 / len(thetas))
        self.result = replace(
            self.result, thetas=thetas, weights=weights, ess=self._chain_ess(self._history)
        )
        return True

    def _burn_in(self) -> None:
        self._states = self.result.resample(N_CHAINS, self.rng)
        self._advance(FIRST_SWEEPS // 4, tune=True)
        self._chains = self._advance(FIRST_SWEEPS // 2, tune=True)
        self._history = self._chains[:0]

    def _next_stretch(self, sweeps: int) -> None:
        """Teach the proposal from the last stretch of the chains, and run another."""
        learn_from_chains(self.proposal, self._chains, self._chain_ess(self._chains))
        self.proposal.drop_idle_bumps()
        self._chains = self._advance(sweeps, tune=False)
        self._history = np.concatenate([self._history, self._chains])

    def _bridge(self, sweeps: int) -> None:
        """Bridge to a new stretch, since one that taught the proposal would bias the evidence."""
        self._sweeps = sweeps
        self._next_stretch(sweeps)
        draws = self.proposal.draw(min(60 * sweeps, MAX_DRAWS), self.rng)
        ess = self._chain_ess(self._chains)
        self.result = by_bridge(self.proposal, draws, self._chains, ess, "bridge")

    def _chain_ess(self, chains: Array) -> float:
        return chain_ess(label_free(self.problem, chains))

    def _advance(self, sweeps: int, tune: bool) -> Array:
        """Alternate local steps with jumps to draws of the proposal; (sweep, chain, parameter)."""
        chains = np.empty((sweeps, *self._states.shape))
        pool = self.proposal.draw(sweeps * N_CHAINS * JUMPS_PER_SWEEP, self.rng)
        slots = self.rng.integers(sweeps * N_CHAINS, size=len(pool.thetas))
        for sweep in range(sweeps):
            seed = int(self.rng.integers(2**32))
            accepted = self.problem.langevin(self._states, STEPS_PER_SWEEP, self._stride, seed)
            if tune:
                self._stride = float(np.clip(self._stride * np.exp(accepted - 0.45), 0.02, 1.0))
            offered = np.flatnonzero(slots // N_CHAINS == sweep)
            self._jump(pool, offered, slots[offered] % N_CHAINS)
            chains[sweep] = self._states
        return chains

    def _jump(self, pool: Draws, offered: np.ndarray, chains: np.ndarray) -> None:
        """Let each chain choose, by weight, between its state and the draws offered to it."""
        best = self.proposal.weigh(self._states).ln_weights + self.rng.gumbel(size=N_CHAINS)
        bids = pool.ln_weights[offered] + self.rng.gumbel(size=len(offered))
        for i in np.flatnonzero(bids > best[chains]):
            if bids[i] > best[chains[i]]:
                best[chains[i]], self._states[chains[i]] = bids[i], pool.thetas[offered[i]]


def learn_from_chains(proposal: Proposal, chains: Array, ess: float) -> None:
    """Fit a proposal to (step, chain, parameter), worth ``ess`` independent draws."""
    draws = proposal.weigh(chains.reshape(-1, chains.shape[-1]))
    n = len(draws.thetas)
    proposal.learn(draws, np.full(n, 1 / n), min(2 * ess / n, 0.99))
