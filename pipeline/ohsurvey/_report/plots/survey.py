"""Pictures of a whole catalogue."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ohsurvey._report.overview import Overview
from ohsurvey._report.plots.style import (
    BLUE,
    GREY,
    INK,
    PAGE_WIDTH,
    RED,
    VELOCITY_LABEL,
    frame,
    styled,
)
from ohsurvey._sightline import Array

LARGEST_MARKER = 30.0  # square points
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


def unwrapped(longitude: Array) -> Array:
    """Longitudes (degrees) moved by whole turns so that a field across 0° stays in one piece."""
    known = np.unique(longitude[np.isfinite(longitude)] % 360)
    if len(known) == 0:
        return longitude
    first = known[np.diff(known, prepend=known[-1] - 360).argmax()]
    return np.where(longitude % 360 < first, longitude % 360 + 360, longitude % 360)


def _longitude_axis(axes: Axes) -> None:
    axes.invert_xaxis()
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 6) % 360:.9g}"))
    axes.set_xlabel("Galactic longitude (deg)")


def _sky_marker_area(x: Array, y: Array) -> float:
    """Square points: small enough that the markers of a full grid do not hide each other."""
    if len(x) < 100 or not np.ptp(x) or not np.ptp(y):
        return LARGEST_MARKER
    points_per_degree = min(380 / np.ptp(x), 250 / np.ptp(y))
    share = np.ptp(x) * np.ptp(y) * points_per_degree**2 / len(x)
    return float(np.clip(0.7 * share, 0.1, LARGEST_MARKER))


def _peak_label(column: str) -> str:
    kind, line = column.split("_")
    return (
        f"Peak |τ| at {line} MHz"
        if kind == "tau"
        else rf"Peak |$T_\mathrm{{B}}$| at {line} MHz (K)"
    )


def _log_ticks(axis: Any, lo: float, hi: float) -> None:
    decades = np.log10(hi / lo)
    subs = (1,) if decades > 2.2 else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subs) if decades > 0.7 else MaxNLocator(3))
    axis.set_major_formatter(_PLAIN)
    axis.set_minor_formatter(NullFormatter())


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])


@styled()
def plot_sky(overview: Overview) -> Figure:
    """Every sightline at its Galactic position, marked by what became of it."""
    sightlines = overview.sightlines
    x, y = unwrapped(sightlines["glon"]), sightlines["glat"]
    figure = Figure(figsize=(PAGE_WIDTH, 4.6), layout="constrained")
    axes = frame(figure.add_subplot())
    # One source far off the map would shrink the field to a dot.
    unfitted = ~overview.fitted & ~overview.failed & (sightlines["status"] != b"off_map")
    placed = (overview.fitted | overview.failed | unfitted) & np.isfinite(x)
    area = _sky_marker_area(x[placed], y[placed])
    kinds: list[tuple[str, Any, dict[str, Any]]] = [
        ("Nothing found", overview.fitted & ~overview.detected, {"color": "#c4c4c4", "lw": 0}),
        ("No data to fit", unfitted, {"color": INK, "marker": "+", "lw": 0.6}),
        ("Failed", overview.failed, {"color": RED, "marker": "x", "lw": 1, "zorder": 3}),
    ]
    for label, chosen, look in kinds:
        if chosen.any():
            axes.scatter(x[chosen], y[chosen], area, label=label, rasterized=True, **look)
    if (found := overview.detected).any():
        count = sightlines["n_components"][found]
        norm = BoundaryNorm(np.arange(max(count.max(), 2) + 1) + 0.5, 256)
        points = axes.scatter(
            x[found], y[found], 1.3 * area, count, norm=norm, lw=0, rasterized=True
        )
        ticks = MaxNLocator(integer=True)
        figure.colorbar(points, label="Components", ticks=ticks, aspect=30).minorticks_off()
    if axes.get_legend_handles_labels()[0]:
        figure.legend(
            loc="outside upper center", ncols=3, markerscale=np.sqrt(LARGEST_MARKER / area)
        )
    if np.isfinite(y).any():
        latitude = np.radians(np.clip(np.nanmedian(y), -80, 80))
        axes.set_aspect(1 / np.cos(latitude), adjustable="datalim")
    _longitude_axis(axes)
    axes.set_ylabel("Galactic latitude (deg)")
    return figure


@styled()
def plot_longitude_velocity(overview: Overview) -> Figure:
    """Every component at its Galactic longitude and velocity, coloured by its peak."""
    figure = Figure(figsize=(PAGE_WIDTH, 4.6), layout="constrained")
    axes = frame(figure.add_subplot())
    components = overview.components
    longitude = unwrapped(overview.sightlines["glon"])[overview.owner(components)]
    peak = np.abs(components[overview.peak_column])
    shown = np.flatnonzero(np.isfinite(longitude))
    shown = shown[np.argsort(np.nan_to_num(peak[shown]))]
    _longitude_axis(axes)
    axes.set_ylabel(VELOCITY_LABEL)
    if len(shown) == 0:
        _say(axes, "No component has a position")
        return figure
    positive = peak[peak > 0]
    lo, hi = np.percentile(positive, [1, 100]) * (0.9, 1.1) if len(positive) else (0.1, 1.0)
    points = axes.scatter(
        longitude[shown],
        components["velocity"][shown],
        np.clip(25_000 / len(shown), 1, LARGEST_MARKER),
        peak[shown],
        norm=LogNorm(lo, hi),
        cmap=colormaps["viridis_r"].with_extremes(bad=GREY),
        plotnonfinite=True,
        lw=0,
        rasterized=len(shown) > 5000,
    )
    bar = figure.colorbar(points, label=_peak_label(overview.peak_column), aspect=30)
    _log_ticks(bar.ax.yaxis, lo, hi)
    return figure


@styled()
def plot_distributions(overview: Overview) -> Figure:
    """Histograms of the components, and of the sightlines' noise and goodness of fit."""
    components, segments = overview.components, overview.segments
    kind = "tau" if overview.observed("tau") else "tb"
    line = min(overview.observed(kind), key=lambda n: abs(n - 1667), default=1667)
    noise = f"rms of τ at {line} MHz" if kind == "tau" else f"rms at {line} MHz (K)"
    chi2 = segments["chi2"] / np.maximum(segments["n_channels"], 1)
    panels = [
        (components["velocity"], VELOCITY_LABEL, "Components", False),
        (components["fwhm"], "FWHM (km s$^{-1}$)", "Components", True),
        (
            abs(components[overview.peak_column]),
            _peak_label(overview.peak_column),
            "Components",
            True,
        ),
        (components["snr"], "Signal-to-noise ratio", "Components", True),
        (overview.sightlines[f"rms_{kind}_{line}"], noise, "Sightlines", True),
        (chi2, "χ² per channel", "Segments", True),
    ]
    figure = Figure(figsize=(PAGE_WIDTH, 4.2), layout="constrained")
    for axes, (values, label, noun, log) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        frame(axes).set(xlabel=label, ylabel=noun)
        _histogram(axes, values[np.isfinite(values) & ((values > 0) | (not log))], log)
    return figure


def _histogram(axes: Axes, values: Array, log: bool) -> None:
    if len(values) == 0:
        _say(axes, "None")
        return
    scaled = np.log10(values) if log else values
    margin = 0.02 * np.ptp(scaled) + 0.01
    bins = int(np.clip(2 * np.sqrt(len(values)), 8, 60))
    counts, edges = np.histogram(scaled, bins, (scaled.min() - margin, scaled.max() + margin))
    axes.stairs(counts, 10**edges if log else edges, fill=True, color=BLUE, alpha=0.8)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if log:
        axes.set_xscale("log")
        _log_ticks(axes.xaxis, 10 ** edges[0], 10 ** edges[-1])
