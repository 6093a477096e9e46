"""The three models of a cloud. Other modules ask `MODELS[name]`, and do not branch on the name.

Every component has a centre and a width. A model says what else describes it: its amplitudes.
Priors are stated, and results reported, in the *natural* parameters. The samplers use *sampled*
parameters, in which the spectra are nearly linear; `kernels.components` compiles that conversion.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._model.kernels.arrays import AMPLITUDES, COLUMN, LN_FWHM, LOG_COLUMN_UNIT
from ohsurvey._model.lines import SUM_RULE, TYPICAL_INV_TEX, on_off_columns
from ohsurvey._model.mixtures import (
    Gaussians,
    independent_peaks,
    mixture,
    obey_sum_rule,
    scaled_peaks,
)
from ohsurvey._results import ModelName
from ohsurvey._settings.fit import Model, Priors
from ohsurvey._sightline import LINES, Array

ABSORBING_SHARE = 0.3  # of ordinary clouds seen in brightness


@dataclass(frozen=True)
class AmplitudePrior:
    """The prior of a component's amplitudes, as independent blocks that cover them in order."""

    blocks: tuple[Gaussians, ...]
    free: tuple[int, ...]  # lines whose peaks are parameters
    mixing: Array  # (line, amplitude): the four peaks in terms of the free ones


@dataclass(frozen=True, kw_only=True)
class CloudModel(ABC):
    """What one model fits, and what it reports."""

    name: ModelName
    title: str  # in prose, and on the command line
    mode: str  # the `sightlines.mode` that extracts its spectra from cubes
    marker: Set[str]  # a spectrum of any of these kinds calls for this model
    kinds: Set[str]  # the kinds of spectrum that it can fit
    peak: str  # "tau" or "tb": the prefix of the columns that hold its peaks
    excitation: bool = False  # whether it gives Tex and column densities
    tests_sum_rule: bool = False  # whether its peaks can obey or break the sum rule

    @property
    def needs_continuum(self) -> bool:
        """Whether it is fitted towards a background source."""
        return self.peak == "tau"

    def described_lines(self, observed: Sequence[int]) -> tuple[int, ...]:
        """The lines for which its parameters give a value."""
        return tuple(sorted(observed))

    @abstractmethod
    def parameters(self, lines: Sequence[int] = LINES) -> tuple[str, ...]:
        """The catalogue columns that hold its free parameters."""

    @abstractmethod
    def amplitude_prior(
        self, priors: Priors, options: Model, lines: tuple[int, ...]
    ) -> AmplitudePrior:
        """The prior of the amplitudes of a component seen in these lines."""

    @abstractmethod
    def columns(
        self, fwhm: Array, amplitudes: Array, mixing: Array, lines: tuple[int, ...]
    ) -> dict[str, Array]:
        """The catalogue columns, for these lines, of natural amplitudes along the last axis."""

    @abstractmethod
    def amplitudes(self, cloud: Mapping[str, float], free: tuple[int, ...]) -> list[float]:
        """The inverse of `columns`."""

    @abstractmethod
    def to_natural(self, sampled: Array) -> Array:
        """Convert components, whose parameters lie along the last axis."""

    @abstractmethod
    def to_sampled(self, natural: Array) -> Array:
        """The inverse of `to_natural`."""

    @abstractmethod
    def main_lines(self, mixing: Array) -> Array:
        """(main line, amplitude): the sums of sampled amplitudes that have those lines' signs."""


@dataclass(frozen=True, kw_only=True)
class PeakModel(CloudModel):
    """A free peak in each line. The sampled amplitudes are peak × FWHM."""

    peak_prior: Callable[[Priors], Gaussians]  # of all four peaks together

    def parameters(self, lines: Sequence[int] = LINES) -> tuple[str, ...]:
        return ("velocity", "fwhm", *(f"{self.peak}_{line}" for line in lines))

    def amplitude_prior(
        self, priors: Priors, options: Model, lines: tuple[int, ...]
    ) -> AmplitudePrior:
        peaks, free, mixing = self.peak_prior(priors), lines, np.zeros((4, 4))
        if self.tests_sum_rule and options.sum_rule != "free":
            exact = options.sum_rule == "exact"
            peaks = obey_sum_rule(peaks, 0.0 if exact else options.sum_rule_tolerance)
            if exact and lines == LINES:
                free = LINES[:3]
                mixing[3, :3] = -SUM_RULE[:3]
        kept = [LINES.index(line) for line in free]
        mixing[kept, range(len(kept))] = 1
        covariances = peaks.covariances[:, kept][:, :, kept]
        block = Gaussians(peaks.weights, peaks.means[:, kept], covariances)
        return AmplitudePrior((block,), free, mixing)

    def columns(
        self, fwhm: Array, amplitudes: Array, mixing: Array, lines: tuple[int, ...]
    ) -> dict[str, Array]:
        peaks = amplitudes @ mixing[:, : amplitudes.shape[-1]].T
        return {f"{self.peak}_{line}": peaks[..., LINES.index(line)] for line in lines}

    def amplitudes(self, cloud: Mapping[str, float], free: tuple[int, ...]) -> list[float]:
        return [cloud[f"{self.peak}_{line}"] for line in free]

    def to_natural(self, sampled: Array) -> Array:
        natural = sampled.copy()
        natural[..., AMPLITUDES:] /= np.exp(sampled[..., LN_FWHM, None])
        return natural

    def to_sampled(self, natural: Array) -> Array:
        sampled = natural.copy()
        sampled[..., AMPLITUDES:] *= np.exp(natural[..., LN_FWHM, None])
        return sampled

    def main_lines(self, mixing: Array) -> Array:
        return mixing[1:3]


@dataclass(frozen=True, kw_only=True)
class ExcitationModel(CloudModel):
    """log₁₀ N₁ and three 1/Tex. The sampled amplitudes are n = N₁ / 10¹³ cm⁻², and n / Tex."""

    def described_lines(self, observed: Sequence[int]) -> tuple[int, ...]:
        return LINES

    def parameters(self, lines: Sequence[int] = LINES) -> tuple[str, ...]:
        return ("velocity", "fwhm", "log_n1", *(f"inv_tex_{line}" for line in LINES[:3]))

    def amplitude_prior(
        self, priors: Priors, options: Model, lines: tuple[int, ...]
    ) -> AmplitudePrior:
        main = mixture(priors.inv_tex_main)
        blocks = (mixture(priors.log_n1), mixture(priors.inv_tex_1612), main, main)
        return AmplitudePrior(blocks, lines, np.zeros((4, 4)))

    def columns(
        self, fwhm: Array, amplitudes: Array, mixing: Array, lines: tuple[int, ...]
    ) -> dict[str, Array]:
        derived = on_off_columns(fwhm, amplitudes[..., 0], amplitudes[..., 1:])
        absent = tuple(str(line) for line in LINES if line not in lines)
        return {name: x for name, x in derived.items() if not name.endswith(absent)}

    def amplitudes(self, cloud: Mapping[str, float], free: tuple[int, ...]) -> list[float]:
        inv_tex = [cloud.get(f"inv_tex_{line}", TYPICAL_INV_TEX) for line in LINES[:3]]
        return [cloud["log_n1"], *inv_tex]

    def to_natural(self, sampled: Array) -> Array:
        natural = sampled.copy()
        natural[..., COLUMN + 1 :] /= sampled[..., COLUMN, None]
        natural[..., COLUMN] = np.log10(sampled[..., COLUMN]) + LOG_COLUMN_UNIT
        return natural

    def to_sampled(self, natural: Array) -> Array:
        sampled = natural.copy()
        sampled[..., COLUMN] = 10 ** (natural[..., COLUMN] - LOG_COLUMN_UNIT)
        sampled[..., COLUMN + 1 :] *= sampled[..., COLUMN, None]
        return sampled

    def main_lines(self, mixing: Array) -> Array:
        return np.eye(4)[2:]


def _tau_prior(priors: Priors) -> Gaussians:
    if priors.tau == "scaled":
        return scaled_peaks(priors.tau_range, priors.anomalous, 0.0)
    return independent_peaks(priors.tau)


def _brightness_prior(priors: Priors) -> Gaussians:
    return scaled_peaks(priors.tb_range, priors.anomalous, ABSORBING_SHARE)


OPTICAL_DEPTH = PeakModel(
    name="optical_depth",
    title="optical-depth",
    mode="absorption",
    marker={"tau", "absorption"},
    kinds={"tau", "absorption"},
    peak="tau",
    tests_sum_rule=True,
    peak_prior=_tau_prior,
)
ON_OFF = ExcitationModel(
    name="on_off",
    title="on-off",
    mode="on-off",
    marker={"texp"},
    kinds={"tau", "absorption", "texp"},
    peak="tau",
    excitation=True,
)
BRIGHTNESS = PeakModel(
    name="brightness",
    title="brightness",
    mode="brightness",
    marker={"tb"},
    kinds={"tb"},
    peak="tb",
    peak_prior=_brightness_prior,
)
MODELS: dict[str, CloudModel] = {m.name: m for m in (OPTICAL_DEPTH, ON_OFF, BRIGHTNESS)}


def model_for_kinds(kinds: Set[str]) -> CloudModel:
    """The model that fits these kinds of spectrum together. Raises `InputError` if none does."""
    if kinds == {"texp"}:
        raise InputError("texp needs an optical depth beside it; for emission alone, name it tb")
    for model in MODELS.values():
        if kinds & model.marker and kinds <= model.kinds:
            return model
    raise InputError("brightness (tb) cannot be fitted together with tau or texp: use one kind")
