"""Compile the kernels once, and load them. Run as a module, this fills a cache folder."""

import sys
import threading
from pathlib import Path

import numpy as np

from ohsurvey._inference.empty import screen
from ohsurvey._inference.engines.collapsed.sampler import CollapsedSampler
from ohsurvey._inference.engines.proposal import Proposal
from ohsurvey._inference.packing import RoughModel, pack
from ohsurvey._inference.preparation.noise.correlation import Noise
from ohsurvey._inference.preparation.noise.level import estimate_noise
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Clock, Problem
from ohsurvey._model.kernels import compiled
from ohsurvey._model.priors import component_prior
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Spectrum

_lock = threading.Lock()
_loaded = threading.Event()


def is_compiled() -> bool:
    """Whether `ensure_compiled` will be quick."""
    return _loaded.is_set() or compiled.cache_folder().is_dir()


def ensure_compiled() -> None:
    """Load the machine code, after compiling it if this is the first use on this kind of CPU."""
    with _lock:
        if _loaded.is_set():
            return
        folder = compiled.cache_folder()
        if not folder.is_dir():
            compiled.build_folder(folder, __name__)
        compiled.use_folder(folder)
        _call_every_kernel()
        compiled.freeze()
        _loaded.set()


def _call_every_kernel() -> None:
    settings, rng = FitSettings(), np.random.default_rng(0)
    velocity, usable = np.arange(64.0), np.ones(64, bool)
    value = np.exp(-0.1 * (velocity - 30) ** 2) + 0.05 * rng.normal(size=64)
    estimate_noise([value], [usable], [None], settings.noise, has_lines=True)
    weighted = WeightedSpectrum(
        Spectrum(1667, "tau", velocity, value), usable, Noise(np.full(64, 0.05)), 1.0, 0
    )
    prior = component_prior(settings.priors, settings.model, "optical_depth", (1667,))
    packed = pack(
        [weighted], [RoughModel(0 * value, np.zeros(0))], prior, settings.model, (-np.inf, np.inf)
    )
    assert packed is not None
    problem = Problem(packed, prior, 1, Clock(np.inf))
    mode = problem.maximise(problem.peaks(np.zeros(0))[0].component)
    assert mode is not None
    proposal = Proposal(problem, [mode], None)
    draws = proposal.draw(8, rng)
    proposal.learn(draws, np.full(len(draws.thetas), 1 / len(draws.thetas)))
    problem.langevin(draws.thetas, 1, 0.5, 0)
    problem.ln_posteriors(draws.thetas)
    problem.gains(draws.thetas)
    problem.spectra(mode.theta)
    problem.strengths(mode.theta)
    CollapsedSampler(problem, [mode], None, rng)
    screen.call_every_kernel()


if __name__ == "__main__":
    compiled.tune_for_short_loops()
    compiled.use_folder(Path(sys.argv[1]))
    _call_every_kernel()
