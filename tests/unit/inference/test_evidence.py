"""Estimates of an evidence, and their errors."""

import numpy as np
import pytest

from ohsurvey._inference.engines.evidence import NO_OVERLAP, bridge
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from support.sightlines import cloud, observe


def bridged(reach):
    """A flat posterior from 0 to 1, of evidence 1, and a flat proposal from −1 to ``reach``."""
    rng, n = np.random.default_rng(0), 20_000
    draws, chains = rng.uniform(-1, reach, n), rng.uniform(0, 1, (500, 12))
    ln_weight = np.log((1 + reach) / n)
    forward = np.full(np.count_nonzero(draws > 0), ln_weight)
    return bridge(forward, n, np.where(chains < reach, ln_weight, np.inf), chains.size)


@pytest.mark.parametrize("reach", [1.0, 0.7, 0.3, 0.05])
def test_a_bridge_counts_the_posterior_that_the_proposal_cannot_reach(reach):
    ln_evidence, variance, _ = bridged(reach)
    assert abs(ln_evidence) < 3 * variance**0.5 < 0.5


def test_chains_that_never_meet_the_proposal_give_its_estimate_and_a_large_error():
    ln_evidence, variance, shares = bridge(np.log([0.1, 0.3]), 2, np.full((5, 4), np.inf), 20)
    assert (ln_evidence, variance) == pytest.approx((np.log(0.4), NO_OVERLAP**2))
    assert shares == pytest.approx([0.25, 0.75])


def test_short_runs_differ_from_a_long_one_by_about_their_error():
    scenes = [[(0, 1.5, 0.03)], [(-0.7, 1.2, 0.1), (0.7, 1.8, 0.06)], [(-3, 1, 0.2), (4, 3, 0.03)]]
    thorough = FitSettings(segments="none", ladder={"early_stop": False, "extra_rungs": 0})
    pulls = []
    for number, scene in enumerate(scenes * 2):
        sightline = observe([cloud(*shape) for shape in scene], number)
        long, *short = (
            fit_sightline(sightline, settings).segments[0].rungs[1 : len(scene) + 1]
            for settings in (thorough, *(FitSettings(segments="none", seed=n) for n in range(1, 9)))
        )
        pulls += [
            (ours.ln_evidence - best.ln_evidence)
            / np.hypot(ours.ln_evidence_err, best.ln_evidence_err)
            for rungs in short
            for ours, best in zip(rungs, long, strict=True)
        ]
    assert 0.67 < np.sqrt(np.mean(np.square(pulls))) < 1.5
