"""Slow peers for `speed.py`.

nautilus runs in this environment: `pip install nautilus-sampler`. amoeba2 needs one of its own:
`python -m venv peer && peer/bin/pip install amoeba2`.
"""

import resource
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from ohsurvey._inference.engines.fast import FastSampler
from ohsurvey._inference.engines.search import Search
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._inference.preparation.builder import ProblemBuilder
from ohsurvey._inference.preparation.settle import settle
from ohsurvey._inference.problem import Clock
from ohsurvey._model.lines import on_off_columns
from ohsurvey._model.spectra import predict
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import LINES, Sightline, Spectrum

ERROR = 0.1


def _one_cloud():
    """An on-off cloud well within the paper's priors."""
    rng, velocity, spectra = np.random.default_rng(0), np.linspace(-5, 5, 101), []
    cloud = {"velocity": -0.7, "fwhm": 0.6, **on_off_columns(0.6, 13.0, [0.5, 0.22, 0.18])}
    for line in LINES:
        for kind, rms, tbg in (("tau", 0.004, None), ("texp", 0.03, np.full(101, 3.0))):
            value = predict(Spectrum(line, kind, velocity, velocity, None, tbg), [cloud], False)
            noisy = value + rng.normal(0, rms, 101)
            spectra.append(Spectrum(line, kind, velocity, noisy, np.full(101, rms), tbg))
    return Sightline("one cloud", tuple(spectra))


def against_nautilus():
    """Our CPU seconds and its own for one rung, search included, and the gap in ln Z."""
    import nautilus

    builder = ProblemBuilder(_one_cloud(), FitSettings(preset="paper"), Clock(np.inf))
    prepared = settle(builder)
    repeats, start = 200, time.process_time()
    for seed in range(repeats):
        problem = builder.whole(prepared.weighted_spectra, prepared.rough.rough_models)
        sampler = FastSampler(problem, Search(problem).modes(1), None, np.random.default_rng(seed))
        while sampler.result.error > ERROR:
            sampler.improve(ERROR, 0)
    ours = (time.process_time() - start) / repeats

    blocks = builder.prior.blocks
    means = np.array([block.means.item() for block in blocks])
    sigmas = np.sqrt([block.covariances.item() for block in blocks])

    def from_cube(unit):
        centre = problem.data.v_min + (problem.data.v_max - problem.data.v_min) * unit[:, :1]
        return problem.prior.definition.to_sampled(
            np.hstack([centre, means + sigmas * ndtri(unit[:, 1:])])
        )

    start = time.process_time()
    peer = nautilus.Sampler(from_cube, problem.gains, n_dim=problem.size, vectorized=True, seed=0)
    peer.run(n_eff=1 / ERROR**2)
    return ours, time.process_time() - start, abs(peer.log_z - sampler.result.ln_evidence)


def against_amoeba2(python, table, cpu_limit):
    """Our CPU seconds and its own for a table, and whether it finished within the limit."""
    sightline, start = read_sightline(table, TableSettings()), time.process_time()
    for seed in range(5):
        fit_sightline(sightline, FitSettings(seed=seed))
    ours = (time.process_time() - start) / 5

    def children():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = children()
    script = Path(__file__).with_name("run_amoeba2.py")
    peer = subprocess.run([python, script, table, str(cpu_limit)], capture_output=True, text=True)
    theirs = children() - before
    if peer.returncode and theirs < cpu_limit:
        raise SystemExit(f"amoeba2 failed:\n{peer.stderr[-2000:]}")
    start_up = float(peer.stdout.split()[0])
    return ours, theirs - start_up, peer.returncode == 0
