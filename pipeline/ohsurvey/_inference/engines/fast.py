"""The general sampler of the `fast` engine, which draws all of a model's parameters together."""

import numpy as np

from ohsurvey._inference.engines.adaptive import AdaptiveSampler, Schedule
from ohsurvey._inference.engines.evidence import Sampled, by_bridge, by_importance, chain_ess
from ohsurvey._inference.engines.proposal import Draws, Parents, Proposal, label_free
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._sightline import Array

N_CHAINS = 12
STEPS_PER_SWEEP, JUMPS_PER_SWEEP = 5, 3  # a sweep is one step of the schedule
DRAWS_PER_SWEEP = 60  # of the proposal, for the bridge; they cost about as much as the sweep
ACCEPTANCE = 0.45  # of Langevin steps, towards which their stride is tuned
FIRST_STRIDE, STRIDES = 0.6, (0.02, 1.0)  # in local σ


class FastSampler(AdaptiveSampler):
    """One rung, of any model."""

    schedule = Schedule(
        first_draws=160,
        max_draws=16_000,
        good_efficiency=0.6,
        poor_efficiency=0.08,
        learning_rounds=3,
        first_steps=40,
        max_steps=160,
        max_history=280,
    )

    def __init__(
        self, problem: Problem, modes: list[Mode], parents: Parents | None, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        self.proposal = Proposal(problem, modes, parents)
        self._stride = FIRST_STRIDE
        self._start_round(self.schedule.first_draws)

    def _sample(self, n: int) -> Sampled:
        self._draws = self.proposal.draw(n, self.rng)
        while not np.isfinite(self._draws.ln_weights).any():  # every draw fell outside the prior
            self._draws = self.proposal.draw(self.schedule.max_draws, self.rng)
        return by_importance(self.proposal, self._draws)

    def _learn_from_draws(self) -> None:
        self.proposal.learn(self._draws, self.result.weights)

    def _burn_in(self) -> None:
        self._states = self.result.resample(N_CHAINS, self.rng)
        self._advance(self.schedule.first_steps // 4, tune=True)
        self._chains = self._advance(self.schedule.first_steps // 2, tune=True)
        self._history = self._chains[:0]

    def _next_stretch(self, steps: int) -> None:
        learn_from_chains(self.proposal, self._chains, self._chain_ess(self._chains))
        self.proposal.drop_idle_bumps()
        self._chains = self._advance(steps, tune=False)
        self._history = np.concatenate([self._history, self._chains])

    def _bridge(self) -> Sampled:
        n = min(DRAWS_PER_SWEEP * self._steps, self.schedule.max_draws)
        draws, ess = self.proposal.draw(n, self.rng), self._chain_ess(self._chains)
        return by_bridge(self.proposal, draws, self._chains, ess, "bridge")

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
                self._stride = float(
                    np.clip(self._stride * np.exp(accepted - ACCEPTANCE), *STRIDES)
                )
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
