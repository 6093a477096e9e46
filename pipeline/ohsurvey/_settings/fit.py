"""The settings that decide what a fit gives. The defaults are the `survey` preset."""

import tomllib
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat, field_validator, model_validator

from ohsurvey._settings.base import Section

PRESETS = ("survey", "paper", "thor", "gaskap")

# A sum of up to four Gaussians, each (weight, mean, sigma). The weights are normalised on use.
Mixture = Annotated[
    tuple[tuple[PositiveFloat, float, PositiveFloat], ...], Field(min_length=1, max_length=4)
]


class Priors(Section):
    """Priors of one component. A mixture is a list of Gaussians, each [weight, mean, sigma]."""

    log_fwhm: Mixture = ((0.45, 0.0, 0.33), (0.45, 0.5, 0.3), (0.1, 1.0, 0.22))
    """Mixture for log10 of the FWHM in km/s."""
    log_n1: Mixture = ((0.85, 13.4, 0.85), (0.15, 13.0, 1.6))
    """Mixture for log10 of the lowest level's column density in cm⁻² (on-off)."""
    inv_tex_main: Mixture = ((0.7, 0.18, 0.15), (0.22, 0.1, 0.5), (0.07, 0, 2.5), (0.01, 0, 12))
    """Mixture for 1/Tex of each main line, in 1/K (on-off)."""
    inv_tex_1612: Mixture = ((0.6, 0.15, 0.25), (0.3, 0.1, 0.7), (0.09, 0, 2.5), (0.01, 0, 12))
    """Mixture for 1/Tex at 1612 MHz, in 1/K (on-off)."""
    tau: Literal["scaled"] | Mixture = "scaled"
    """Peak τ: `"scaled"` gives a cloud's lines one scale, or a mixture makes them independent."""
    tau_range: tuple[PositiveFloat, PositiveFloat] = (0.002, 2.0)
    """Smallest and largest scale of a `"scaled"` peak τ. A few clouds may be ten times larger."""
    tb_range: tuple[PositiveFloat, PositiveFloat] = (0.02, 20.0)
    """Smallest and largest scale of a peak brightness, in K."""
    anomalous: float = Field(default=0.1, gt=0, lt=1)
    """Share of `"scaled"` clouds whose lines may take any sign and ratio."""
    cancelling: float = Field(default=25.0, ge=0)
    """ln odds against a fit in which strong absorption and emission cancel in the main lines."""

    @field_validator("tau_range", "tb_range")
    @classmethod
    def _ascending(cls, scales: tuple[float, float]) -> tuple[float, float]:
        if scales[0] > scales[1]:
            raise ValueError("give the smaller scale first")
        return scales


class Model(Section):
    """How components become spectra."""

    average_channels: bool = True
    """Average each profile over a channel, instead of sampling it at the centre."""
    smooth_lines: bool = True
    """Where the noise is correlated between channels, smooth the model as the noise was."""
    line_offset: float = Field(default=0.035, ge=0, le=1)
    """Prior σ, in km/s, of a line's offset in velocity from the others; 0 allows none."""
    sum_rule: Literal["free", "soft", "exact"] = "free"
    """Whether the optical-depth model's four peaks must obey the sum rule."""
    sum_rule_tolerance: PositiveFloat = 0.1
    """For `"soft"`: the residual allowed, as a fraction of its spread under `"free"`."""


class Ladder(Section):
    """How the number of components is chosen."""

    bayes_factor: float = Field(default=10.0, ge=1)
    """Evidence ratio by which a model must beat the one accepted so far."""
    extra_rungs: int = Field(default=3, ge=0, le=10)
    """Models tried beyond the first that fails."""
    per_component: bool = True
    """Ask an extra rung for the Bayes factor once for each component that it adds, not once."""
    early_stop: bool = True
    """Skip extra rungs that have no prospect, and spend few draws far from a decision."""
    max_components: int = Field(default=12, ge=1, le=30)
    """Most components in one segment."""
    draws: int = Field(default=200, ge=20, le=2000)
    """Posterior draws kept for each accepted model."""


class Cutting(Section):
    """How `segments = "auto"` cuts a sightline."""

    rule: Literal["features", "paper"] = "features"
    """Cut between the wings of a first, quick fit, or by the paper's threshold rule."""
    threshold: PositiveFloat = 1.4
    """The paper's rule: the detection limit, in units of the rms."""
    channels: int = Field(default=3, ge=1)
    """The paper's rule: consecutive channels that make a signal, or a gap."""


class Noise(Section):
    """What is assumed of the noise."""

    varying: bool = True
    """Let an estimated rms change along the band."""
    correlation: Literal["auto", "none", "hanning"] = "auto"
    """Correlation between channels: measured, absent, or that of Hanning smoothing."""
    blend_tolerance: float = Field(default=0.02, ge=0, le=1)
    """Share of its depth by which a blend of three or more may depart from Gaussians."""


class Baseline(Section):
    """The baseline under each spectrum, which is integrated out."""

    enabled: bool = True
    """Whether the spectra have baselines at all."""
    max_order: int = Field(default=6, ge=0, le=7)
    """Highest order that the data may choose; 0 allows only a constant."""
    ripples: bool = True
    """Let the data add one standing wave to each baseline, unless `max_order` is 0."""


class MaskedRange(Section):
    """Channels that the user wants left out, given by velocity (km/s) or by frequency (MHz)."""

    velocity: tuple[float, float] | None = None
    frequency: tuple[float, float] | None = None
    lines: tuple[Literal[1612, 1665, 1667, 1720], ...] = Field(
        default=(1612, 1665, 1667, 1720), min_length=1
    )

    @model_validator(mode="before")
    @classmethod
    def _pair_is_velocity(cls, given: Any) -> Any:
        if isinstance(given, int | float):
            raise ValueError("give a list of ranges, with double brackets: [[44.0, 47.5]]")
        return {"velocity": given} if isinstance(given, list | tuple) else given

    @field_validator("velocity", "frequency")
    @classmethod
    def _in_order(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        return ends and (min(ends), max(ends))

    @model_validator(mode="after")
    def _one_axis(self) -> "MaskedRange":
        if (self.velocity is None) == (self.frequency is None):
            raise ValueError("give each range either a velocity or a frequency, as [lo, hi]")
        if self.frequency and not (self.frequency[0] < 1800 and self.frequency[1] > 1500):
            raise ValueError("the frequency is far from every OH line: give it in MHz")
        return self


class Cleaning(Section):
    """Faults that are masked before the fit, and listed in the `masks` table."""

    spikes: bool = True
    """Mask interference: spikes, square-edged blocks and combs that are unlike clouds."""
    masers: bool = True
    """Mask bright emission that the other lines do not share."""
    maser_snr: PositiveFloat = 25.0
    """Peak over rms from which such emission is masked instead of fitted."""
    images: bool = True
    """Mask one main line's features where they fall in the other's band."""
    ranges: tuple[MaskedRange, ...] = ()
    """Your own masks: `[[44, 47.5]]` in km/s, or tables such as `{velocity = [44, 47.5], lines =
    [1665]}` and `{frequency = [1612.1, 1612.3]}`, in MHz in the frame of the spectra."""


class FitSettings(Section):
    """Everything that can change the fit of a given sightline."""

    preset: Literal["survey", "paper", "thor", "gaskap"] = "survey"
    """Starting values for the other settings."""
    engine: Literal["fast", "emcee"] = "fast"
    """The compiled sampler, or the paper's."""
    seed: int = Field(default=0, ge=0)
    """With a sightline's name and a segment's number, fixes every random draw."""
    segments: Literal["auto", "none"] | tuple[tuple[float, float], ...] = "auto"
    """`"auto"`, `"none"`, or the velocity ranges to fit, in km/s, as `[[lo, hi], ...]`."""
    priors: Priors = Priors()
    model: Model = Model()
    ladder: Ladder = Ladder()
    cutting: Cutting = Cutting()
    noise: Noise = Noise()
    baseline: Baseline = Baseline()
    cleaning: Cleaning = Cleaning()

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("preset") not in PRESETS:
            return given
        path = files("ohsurvey._settings") / "presets" / f"{given['preset']}.toml"
        merged = dict(given)
        for name, section in tomllib.loads(path.read_text(encoding="utf-8")).items():
            own = given.get(name, {})
            merged[name] = section | own if isinstance(own, dict) else own
        return merged

    @field_validator("segments", mode="before")
    @classmethod
    def _parse_ranges(cls, given: Any) -> Any:
        if isinstance(given, str) and given in ("auto", "none"):
            return given
        try:
            pairs = [p.split(":") for p in given.split(",")] if isinstance(given, str) else given
            ranges = sorted((float(lo), float(hi)) for lo, hi in pairs)
        except (TypeError, ValueError):
            raise ValueError("give auto, none, or ranges in km/s such as -10:1.5,1.5:10") from None
        if not ranges or not all(lo < hi for lo, hi in ranges):
            raise ValueError("each range must run from a lower to a higher velocity")
        if any(left[1] > right[0] for left, right in pairwise(ranges)):
            raise ValueError("ranges must not overlap, or channels would be counted twice")
        return ranges
