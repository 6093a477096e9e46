"""The picture of one sightline's fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ohsurvey._catalogue.records import Record
from ohsurvey._errors import InputError
from ohsurvey._inference.summaries.channels import Channels, Settings, central_values
from ohsurvey._report.curves import VISIBLE, drawable
from ohsurvey._report.plots.smooth import Curves, model_curves
from ohsurvey._report.plots.style import (
    COMPONENT_COLOURS,
    INK,
    PAGE_WIDTH,
    RED,
    VELOCITY_LABEL,
    frame,
    plain,
    styled,
)
from ohsurvey._report.tables.text import outcome
from ohsurvey._results import SightlineFit
from ohsurvey._sightline import Array, Spectrum

Range = tuple[float, float]
WHOLE_BAND = (-np.inf, np.inf)

KIND_LABELS = {
    "tau": "τ",
    "absorption": "1 − exp(−τ)",
    "texp": r"$T_\mathrm{exp}$ (K)",
    "tb": r"$T_\mathrm{B}$ (K)",
}
# Inches. Fixed margins draw several times faster than a computed layout.
LEFT, RIGHT, TOP, BOTTOM = 0.72, 0.12, 0.68, 0.42
RESIDUAL, GAP, OVERVIEW = 0.4, 0.08, 0.8


@styled()
def plot_fit(record: Record, settings: Settings, velocity: Range | None = None) -> Figure:
    """Each spectrum with its model, 95% band, components, residuals, cuts and masked channels.

    ``velocity`` is the range to show in km/s; by default, the components and their surroundings.
    """
    panels, fit = drawable(record, settings), record.fit
    spectra = [channels.spectrum for channels in panels]
    if not spectra:
        raise InputError(
            f"{record.sightline.name!r} has no spectrum to plot: its status is {record.status}. "
            f"{record.reason}"
        )
    band = min(s.velocity[0] for s in spectra), max(s.velocity[-1] for s in spectra)
    view = _chosen_view(velocity, band) if velocity else _default_view(fit, band)
    zoomed = velocity is None and view != band

    lines = sorted({spectrum.line for spectrum in spectra})
    columns = sorted({spectrum.kind in ("texp", "tb") for spectrum in spectra})
    panel = 1.15 if len(lines) > 2 else 1.8
    row_height = panel + RESIDUAL * (fit is not None) + GAP
    top = BOTTOM + len(lines) * row_height - GAP
    figure = Figure(figsize=(PAGE_WIDTH, top + OVERVIEW * zoomed + TOP))
    width = PAGE_WIDTH / len(columns) - LEFT - RIGHT
    for channels in panels:
        spectrum = channels.spectrum
        left = LEFT + columns.index(spectrum.kind in ("texp", "tb")) * PAGE_WIDTH / 2
        bottom = top - lines.index(spectrum.line) * row_height - panel
        lowest = main = _add_axes(figure, (left, bottom, width, panel), view, spectrum.name)
        shown = _channels_in(spectrum, view)
        _draw_data(main, channels, shown)
        if fit and channels.adopted:
            box = (left, bottom - RESIDUAL, width, RESIDUAL)
            lowest = _add_axes(figure, box, view, f"{spectrum.name} residuals")
            _draw_model(main, model_curves(channels, shown))
            _draw_residuals(lowest, channels, shown)
            _draw_cuts([main, lowest], fit, band)
            if spectrum.line == lines[0]:
                _number_components(main, fit, view)
        _draw_masked(main, channels, shown)
        if spectrum.line == max(s.line for s in spectra if s.kind == spectrum.kind):
            lowest.tick_params(labelbottom=True)
            if spectrum.line == lines[-1]:
                lowest.set_xlabel(VELOCITY_LABEL)
    _align_labels(figure, width)
    if zoomed and fit:
        box = (LEFT, top + 0.38, PAGE_WIDTH - LEFT - RIGHT, OVERVIEW - 0.32)
        _draw_overview(_add_axes(figure, box, band, "overview"), panels, fit, view)
    _add_heading(figure, record)
    return figure


def _chosen_view(velocity: Range, band: Range) -> Range:
    lo, hi = max(min(velocity), band[0]), min(max(velocity), band[1])
    if not lo < hi:
        raise InputError(
            f"No channel lies between {velocity[0]:g} and {velocity[1]:g} km/s. "
            f"The band runs from {band[0]:.1f} to {band[1]:.1f}."
        )
    return lo, hi


def _default_view(fit: SightlineFit | None, band: Range) -> Range:
    if fit is None or not fit.components:
        return band
    clouds = [central_values(component) for component in fit.components]
    lo = min(cloud["velocity"] - 2 * cloud["fwhm"] for cloud in clouds)
    hi = max(cloud["velocity"] + 2 * cloud["fwhm"] for cloud in clouds)
    margin = max(0.2 * (hi - lo), 15 * max(s.channel_width for s in fit.spectra))
    lo, hi = max(lo - margin, band[0]), min(hi + margin, band[1])
    return (lo, hi) if 0 < hi - lo < 0.7 * (band[1] - band[0]) else band


def _channels_in(spectrum: Spectrum, view: Range) -> slice:
    start, stop = np.searchsorted(spectrum.velocity, view)
    start = max(0, min(start - 1, len(spectrum.velocity) - 2))
    return slice(start, max(stop + 1, start + 2))


def _add_axes(figure: Figure, inches: tuple[float, ...], view: Range, label: str) -> Axes:
    box = np.array(inches) / np.tile(figure.get_size_inches(), 2)
    axes = frame(figure.add_axes(tuple(box), label=label, xlim=view))
    axes.tick_params(labelbottom=False)
    return axes


def _align_labels(figure: Figure, width: float) -> None:
    """Put each column's labels in one line, just clear of its longest tick label."""
    for left in {axes.bbox.x0 for axes in figure.axes}:
        column = [axes for axes in figure.axes if axes.bbox.x0 == left]
        letters = max(len(tick.get_text()) for axes in column for tick in axes.get_yticklabels())
        for axes in column:
            axes.yaxis.set_label_coords(-min(0.12 + 0.06 * letters, LEFT - 0.14) / width, 0.5)


def _steps(axes: Axes, velocity: Array, value: Array, **options: Any) -> None:
    """Channels as steps, broken where the table had no rows."""
    spacing = np.diff(velocity)
    gaps = np.flatnonzero(spacing > 1.9 * np.median(spacing)) + 1
    x = np.insert(velocity, gaps, np.nan)
    y = np.insert(np.where(np.isfinite(value), value, np.nan), gaps, np.nan)
    axes.plot(x, y, drawstyle="steps-mid", lw=0.7 if len(x) < 400 else 0.4, **options)


def _kept(channels: Channels) -> Array:
    """The data that were fitted, or all of them if none was."""
    return np.where(channels.masked, np.nan, channels.data) if channels.adopted else channels.data


def _draw_data(axes: Axes, channels: Channels, shown: slice) -> None:
    spectrum = channels.spectrum
    _steps(axes, spectrum.velocity[shown], _kept(channels)[shown], color="#555555", label="Data")
    axes.set_ylabel(KIND_LABELS[spectrum.kind])
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.margins(y=0.12)
    axes.annotate(
        f"{spectrum.line} MHz",
        (0, 1),
        (6, -5),
        xycoords="axes fraction",
        textcoords="offset points",
        va="top",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
    )


def _draw_model(axes: Axes, model: Curves) -> None:
    v = model.velocity

    def measured(curve: Array) -> Array:
        return np.where(model.guessed, np.nan, curve)

    if model.components and model.baseline.any():
        axes.plot(v, measured(model.baseline), color=INK, lw=0.5, ls="-.", label="Baseline")
    label = "Model" if model.components else "Baseline"
    axes.plot(v, measured(model.model), color=RED, lw=1, label=label, zorder=4)
    for number, curve in enumerate(model.components if len(model.components) > 1 else ()):
        height = np.abs(curve - model.baseline)
        visible = np.where(height > VISIBLE * np.nanmax(height, initial=0), measured(curve), np.nan)
        colour = COMPONENT_COLOURS[number % len(COMPONENT_COLOURS)]
        axes.plot(
            v, visible, color=colour, lw=0.9, ls=(0, (4, 1.2)), label="Components", zorder=3.5
        )
    # What follows must not set the scale. A baseline may run wild through a mask, and a broad
    # component that trades off against the baseline has a band far taller than the data.
    axes.set_ylim(axes.get_ylim())
    if model.guessed.any():
        joined = np.convolve(model.guessed, [1, 1, 1])[1:-1] > 0
        guess = np.where(joined, model.model, np.nan)
        axes.plot(v, guess, color=RED, lw=0.7, ls=":", label="Not measured", zorder=4)
    if model.components:
        band = measured(model.band)
        axes.fill_between(v, *band, color=RED, alpha=0.28, lw=0, label="95% band", zorder=3)


def _draw_residuals(axes: Axes, channels: Channels, shown: slice) -> None:
    v, left = channels.velocity[shown], channels.residual[shown]
    rms = np.where(channels.masked, np.nan, channels.rms)[shown]
    axes.fill_between(v, -rms, rms, color="#c9d7e4", lw=0, step="mid", label="rms")
    _steps(axes, v, left, color="#555555")
    sizes = np.abs(np.concatenate([left, 2.5 * rms]))
    limit = 1.15 * sizes[np.isfinite(sizes)].max(initial=0) or 1.0
    tick = float(f"{0.5 * limit:.1g}")
    axes.set(ylim=(-limit, limit), ylabel="Resid.")
    axes.set_yticks([-tick, tick], [f"−{tick:g}", f"{tick:g}"])


def _draw_cuts(panels: list[Axes], fit: SightlineFit, band: Range) -> None:
    """Mark where segments meet, and shade what lies in none that was fitted."""
    lo, hi = panels[0].get_xlim()
    channel = max(spectrum.channel_width for spectrum in fit.spectra)
    segments = [segment for segment in fit.segments if segment.rungs]
    ends = [band[0], *(segment.v_max for segment in segments)]
    starts = [*(segment.v_min for segment in segments), band[1]]
    for number, (end, start) in enumerate(zip(ends, starts, strict=True)):
        for axes in panels if start > lo and end < hi else ():
            if start - end > 2 * channel:
                axes.axvspan(end, start, color="#ececec", lw=0, zorder=0, label="Not fitted")
            elif 0 < number < len(segments):
                axes.axvline((end + start) / 2, color=INK, lw=0.7, ls=":", label="Segment cut")


def _draw_masked(axes: Axes, channels: Channels, shown: slice) -> None:
    """Masked channels, held at the panel's edge so that a maser does not set the scale."""
    spectrum, masked = channels.spectrum, (channels.masked & ~channels.blank)[shown]
    if channels.masks and masked.any():
        lo, hi = axes.set_ylim(axes.get_ylim())
        inset = 0.04 * (hi - lo)
        value = np.clip(spectrum.value[shown][masked], lo + inset, hi - inset)
        velocity = spectrum.velocity[shown][masked]
        axes.plot(velocity, value, "x", color="black", ms=3.5, mew=0.9, label="Masked", zorder=6)


def _number_components(axes: Axes, fit: SightlineFit, view: Range) -> None:
    """Label each centre above the panel, moving aside the labels that would collide."""
    points_per_speed = 72 * axes.bbox.width / axes.figure.dpi / (view[1] - view[0])
    taken = -np.inf
    for number, component in enumerate(fit.components):
        centre = component.estimates["velocity"].median
        if view[0] <= centre <= view[1]:
            natural = centre * points_per_speed
            taken = max(natural, taken + 2 + 4.5 * len(str(number)))
            colour = COMPONENT_COLOURS[number % len(COMPONENT_COLOURS)]
            axes.annotate(
                str(number),
                (centre, 1),
                (taken - natural, 5),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                ha="center",
                va="bottom",
                size=7,
                color=colour,
                bbox={"pad": 0, "alpha": 0},
                arrowprops={
                    "arrowstyle": "-",
                    "color": colour,
                    "shrinkA": 0,
                    "shrinkB": 0,
                    "relpos": (0.5, 0),
                    "patchA": None,
                },
            )


def _draw_overview(axes: Axes, panels: list[Channels], fit: SightlineFit, view: Range) -> None:
    """The whole band of the strongest line, with the part that is enlarged below."""
    ranks = [
        (s.kind != "texp", s.line == 1667, s.line == 1665) for s in (p.spectrum for p in panels)
    ]
    channels = panels[ranks.index(max(ranks))]
    spectrum = channels.spectrum
    _steps(axes, spectrum.velocity, _kept(channels), color="#555555")
    axes.axvspan(*view, color="#f3ecc4", lw=0, zorder=0, label="Enlarged")
    if fit.masks:
        centres = [(mask.v_min + mask.v_max) / 2 for mask in fit.masks]
        where = axes.get_xaxis_transform()
        heights = [0.88] * len(centres)
        axes.plot(centres, heights, "x", color="black", ms=3.5, transform=where, label="Masked")
    axes.tick_params(labelbottom=True)
    axes.set(yticks=[], ylabel=f"Whole band,\n{spectrum.line} MHz")
    axes.yaxis.label.set(rotation=0, ha="right", va="center", size=7)
    axes.yaxis.set_label_coords(-0.008, 0.5)


def _add_heading(figure: Figure, record: Record) -> None:
    height = figure.get_figheight()
    figure.suptitle(f"{plain(record.sightline.name)}: {outcome(record)}", y=1 - 0.08 / height)
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    figure.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - 0.2 / height),
        ncols=len(entries),
        fontsize=7 if len(entries) < 10 else 6,
        handlelength=1.5 if len(entries) < 8 else 1.1,
        handletextpad=0.5,
        columnspacing=1.2 if len(entries) < 8 else 0.6,
    )
