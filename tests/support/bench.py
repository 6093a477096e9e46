"""Small posteriors with known clouds, beside their plain NumPy statements."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._inference.packing import RoughModel
from ohsurvey._inference.preparation.builder import ProblemBuilder
from ohsurvey._inference.preparation.noise.correlation import HANNING, WHITE, Noise
from ohsurvey._inference.preparation.weighted import BASELINE_SPREAD, WeightedSpectrum
from ohsurvey._inference.problem import Clock
from ohsurvey._model import likelihood
from ohsurvey._model.spectra import channel_width, predict, smoothing_share
from ohsurvey._settings.fit import FitSettings
from support.sightlines import cloud, observe, on_off_cloud

FINE, COARSE = np.linspace(-6, 6, 121), np.arange(-20, 20) * 1.5
UNEVEN = np.delete(FINE, np.s_[20:45])
PAIR = [cloud(-0.7, 1.1, 0.9), cloud(0.8, 2.3, 0.2, (-0.5, 0.5, 1, 0.7))]
ON_OFF = [
    on_off_cloud(-0.7, 1.1, 14.9, [0.3, 0.1, 0.2]),
    on_off_cloud(0.8, 2.3, 14, [-0.2, 0, 0.1]),
]
BRIGHT = [{k.replace("tau", "tb"): v for k, v in c.items()} for c in PAIR]
CASES = {
    "tau": {"clouds": PAIR, "kinds": ("tau",), "velocity": FINE},
    "absorption": {"clouds": PAIR, "kinds": ("absorption",), "velocity": UNEVEN},
    "even absorption": {"clouds": PAIR, "kinds": ("absorption",), "velocity": FINE},
    "coarse channels": {"clouds": PAIR, "kinds": ("absorption",), "velocity": COARSE},
    "main lines": {"clouds": PAIR, "kinds": ("tau",), "velocity": FINE, "lines": (1665, 1667)},
    "on-off": {"clouds": ON_OFF, "kinds": ("absorption", "texp"), "velocity": FINE},
    "brightness": {"clouds": BRIGHT, "kinds": ("tb",), "velocity": FINE},
}
BANDED = HANNING.copy()  # stands for its true covariance, with a filter of eight lags


class Bench:
    """A problem whose lines have grids of their own, a masked channel and uneven noise."""

    def __init__(self, case, rho=WHITE, terms=0, fit_settings=None):
        ensure_compiled()
        self.settings, self.clouds = fit_settings or FitSettings(), CASES[case]["clouds"]
        sightline = observe(seed=1, **CASES[case])
        spectra = [
            replace(s, velocity=s.velocity + 0.02 * (s.line == 1667)) for s in sightline.spectra
        ]
        builder = ProblemBuilder(
            replace(sightline, spectra=tuple(spectra)), self.settings, Clock(1e9)
        )
        self.weighted_spectra = []
        for spectrum in builder.spectra:
            n = len(spectrum.velocity)
            noise = Noise.from_correlation(np.linspace(0.01, 0.03, n), rho)
            if rho is BANDED:
                noise = replace(noise, covariance=(1.02, *HANNING, *[0.0] * 6))
            usable = np.arange(n) != n // 2 + 3
            self.weighted_spectra.append(
                WeightedSpectrum(spectrum, usable, noise, channel_width(spectrum.velocity), 8)
            )
        self.terms = min(terms, len(self.weighted_spectra[0].polynomials))
        rough_models = [
            RoughModel(0 * t.value, np.zeros(self.terms)) for t in self.weighted_spectra
        ]
        self.problem, self.prior = builder.whole(self.weighted_spectra, rough_models), builder.prior
        self.theta = self.prior.sampled(self.clouds).ravel()

    def spectra(self, theta):
        columns = self.prior.columns(self.problem.natural(theta))
        clouds = [{k: x[i] for k, x in columns.items()} for i in range(len(columns["fwhm"]))]
        average = self.settings.model.average_channels
        return [
            predict(t.spectrum, clouds, average, smoothing_share(t.noise.length))
            for t in self.weighted_spectra
        ]

    def covariance(self, weighted):
        """A first-order autoregression, broken at masked channels, plus the baseline's prior."""
        index, noise = np.flatnonzero(weighted.usable), weighted.noise
        run = np.cumsum(~weighted.usable)[index]
        if len(noise.covariance) > 2:
            white = weighted.whiten(np.eye(len(run) + (~weighted.usable).sum()))[index][:, index]
            spread = BASELINE_SPREAD * weighted.rms
            polynomials = weighted.polynomials[: self.terms, index]
            return likelihood.with_baseline(np.linalg.inv(white @ white.T), polynomials, spread)
        variance, next_to = (*noise.covariance, 0.0)[:2]
        rho = (next_to / variance) ** np.abs(index - index[:, None]) * (run == run[:, None])
        sigma = noise.rms[index] * np.sqrt(variance)
        polynomials, spread = (
            weighted.polynomials[: self.terms, index],
            BASELINE_SPREAD * weighted.rms,
        )
        return likelihood.with_baseline(rho * np.outer(sigma, sigma), polynomials, spread)

    def ln_likelihood(self, models):
        return sum(
            likelihood.ln_correlated_likelihood(t.value[t.usable], m[t.usable], self.covariance(t))
            for t, m in zip(self.weighted_spectra, models, strict=True)
        )

    def ln_natural_prior(self, theta):
        data = self.problem.data
        return self.prior.ln_density(self.problem.natural(theta), data.v_min, data.v_max)
