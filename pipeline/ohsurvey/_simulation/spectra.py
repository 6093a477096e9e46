"""Spectra of given clouds, as an instrument would record them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ohsurvey._model.models import MODELS
from ohsurvey._model.spectra import predict
from ohsurvey._results import ModelName
from ohsurvey._sightline import LINES, Array, Kind, Sightline, Spectrum
from ohsurvey._simulation import faults
from ohsurvey._simulation.clouds import TrueCloud

BACKGROUND = 3.0  # K, as in the paper's worked example


@dataclass(frozen=True)
class Instrument:
    """What is recorded towards every sightline. Velocities are in km/s."""

    model: ModelName
    lines: tuple[int, ...] = LINES
    channel_width: float = 0.1
    n_channels: int = 401
    centre: float = 0.0
    faults: tuple[str, ...] = ()
    absorption_kind: Kind = "tau"
    average_channels: bool = True

    @property
    def velocity(self) -> Array:
        """Channel centres."""
        offsets = np.arange(self.n_channels) - (self.n_channels - 1) / 2
        return self.centre + self.channel_width * offsets

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The quantities measured in each line."""
        candidates: tuple[Kind, ...] = (self.absorption_kind, "texp", "tb")
        return tuple(kind for kind in candidates if kind in MODELS[self.model].kinds)

    def noiseless(self, clouds: Sequence[TrueCloud]) -> list[Spectrum]:
        """The spectra of these clouds, with no noise and no fault but the smoothing."""
        velocity, spectra = self.velocity, []
        for kind in self.kinds:
            tbg = np.full(self.n_channels, BACKGROUND) if kind == "texp" else None
            for line in self.lines:
                empty = Spectrum(line, kind, velocity, np.zeros(self.n_channels), tbg=tbg)
                signal = predict(empty, clouds, self.average_channels)
                if "hanning" in self.faults:
                    signal = faults.smooth_signal(signal)
                spectra.append(replace(empty, value=signal))
        return spectra

    def observe(
        self,
        rng: Generator,
        name: str,
        spectra: Sequence[Spectrum],
        rms: Mapping[str, float],
        give_rms: bool = True,
    ) -> Sightline:
        """Add noise and faults to noiseless spectra. ``rms`` is by spectrum name."""
        n, observed = self.n_channels, []
        masing = rng.choice(self.lines) if "masers" in self.faults else None
        maser = faults.draw_maser(rng, self.velocity) if masing else np.zeros(n)
        for spectrum in spectra:
            extra = faults.draw_noise(rng, (n,), self.faults)
            extra += faults.draw_artefacts(rng, n, self.faults)
            extra += faults.draw_blanks(rng, n, self.faults)
            if spectrum.line == masing and spectrum.kind != "texp":
                extra += maser if spectrum.kind == "tb" else -maser
            level = rms[spectrum.name]
            stated = level * faults.noise_shape(n, self.faults) if give_rms else None
            observed.append(replace(spectrum, value=spectrum.value + level * extra, rms=stated))
        return Sightline(name, tuple(observed))


def peak(spectrum: Spectrum) -> float:
    """The largest size of a noiseless spectrum in any channel."""
    return float(np.abs(spectrum.value).max())


def rms_for_snr(spectra: Sequence[Spectrum], snr: float) -> dict[str, float]:
    """The noise that gives every one of these spectra this peak over rms."""
    return {spectrum.name: peak(spectrum) / snr for spectrum in spectra}


def rms_by_kind(spectra: Sequence[Spectrum], tau_rms: float, kelvin_rms: float) -> dict[str, float]:
    """One noise level for all absorption spectra, and another for all brightness spectra."""
    return {s.name: kelvin_rms if s.kind in ("texp", "tb") else tau_rms for s in spectra}
