"""Markov chains over shapes, for a posterior that importance sampling covers too poorly."""

from dataclasses import dataclass

import numpy as np

from ohsurvey._inference.engines.collapsed.marginal import ShapePosterior
from ohsurvey._inference.engines.collapsed.proposal import ShapeProposal
from ohsurvey._sightline import Array

JUMP_EVERY = 3  # steps is a jump to a fresh draw of the proposal; the others are local
STRIDES = (0.25, 0.9)  # the range of a local step's length, in σ of its Student-t


@dataclass(frozen=True)
class Stretch:
    """Models, (step, chain, parameter), and ln of the density with which each was accepted.

    That density is an estimate. A state keeps it, which makes the chains exact.
    """

    thetas: Array
    heights: Array

    def since(self, step: int) -> "Stretch":
        """The part from this step on."""
        return Stretch(self.thetas[step:], self.heights[step:])


def advance(
    posterior: ShapePosterior,
    proposal: ShapeProposal,
    last: Stretch,
    steps: int,
    rng: np.random.Generator,
) -> Stretch:
    """Go on from the end of a stretch, by Metropolis–Hastings.

    Every step leaves the proposal as it is, so it is accepted by the ratio of importance weights.
    """
    states, heights = last.thetas[-1].copy(), last.heights[-1].copy()
    n = len(states)
    stretch = Stretch(np.empty((steps, *states.shape)), np.empty((steps, n)))
    for step in range(steps):
        here = proposal.locate(posterior.shapes_of(states), None, rng)
        if step % JUMP_EVERY:
            length = STRIDES[0] * (STRIDES[1] / STRIDES[0]) ** rng.random(n)
            trial, origins = proposal.step(here, np.sqrt(1 - length**2), rng)
            chains = np.argsort(origins, kind="stable")
            trial, origins = trial[:, chains], origins[chains]
        else:
            (trial, origins), chains = proposal.draw(n, rng), rng.permutation(n)
        there = proposal.locate(trial, origins, rng)
        kept = np.flatnonzero((there.density > 0) & posterior.allows(trial))
        if len(kept):
            (thetas, reached), chains = posterior.complete(trial[:, kept], rng), chains[kept]
            odds = reached - proposal.ln_density(there)[kept]
            odds -= (heights - proposal.ln_density(here))[chains]
            taken = odds > -rng.standard_exponential(len(kept))
            states[chains[taken]], heights[chains[taken]] = thetas[taken], reached[taken]
        stretch.thetas[step], stretch.heights[step] = states, heights
    return stretch
