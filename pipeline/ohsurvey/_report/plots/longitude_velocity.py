"""The components of a whole catalogue, by Galactic longitude and velocity."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ohsurvey._report.overview import PEAKS, Overview
from ohsurvey._report.plots.style import GREY, PAGE_WIDTH, VELOCITY_LABEL, frame, styled
from ohsurvey._sightline import Array

LARGEST_MARKER = 30.0  # square points
MOST_POINTS = 100_000  # more would hide each other; an even sample of the components is drawn
KINDS = {"Absorption": ("Blues", "v"), "Emission": ("Oranges", "^")}


class Components:
    """Every ``stride``-th component: its longitude, velocity, peak, and whether it absorbs.

    The peak is that of the first line measured, in the order 1667, 1665, 1612, 1720 MHz.
    """

    def __init__(self) -> None:
        self.points, self.stride, self._seen = np.zeros((0, 4)), 1, 0
        self.columns: set[str] = set()

    def add(self, overview: Overview) -> None:
        """Take in the components of some more sightlines."""
        rows = overview.components
        peaks = np.array([rows[name] for name in PEAKS])
        which = np.isfinite(peaks).argmax(axis=0)
        peak, is_tau = peaks[which, np.arange(len(rows))], np.char.startswith(PEAKS, "tau")[which]
        longitude = overview.sightlines["glon"][overview.owner(rows)]
        known = np.isfinite(longitude) & (np.abs(peak) > 0)
        points = np.array([longitude, rows["velocity"], np.abs(peak), (peak > 0) == is_tau]).T[
            known
        ]
        self.columns |= {PEAKS[index] for index in np.unique(which[known])}
        self.points = np.concatenate(
            [self.points, points[-self._seen % self.stride :: self.stride]]
        )
        self._seen += len(points)
        while len(self.points) > MOST_POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride

    @property
    def quantity(self) -> str:
        """What the peaks are."""
        kinds, lines = ({name.split("_")[part] for name in self.columns} for part in (0, 1))
        names = {"tau": "|τ|", "tb": r"|$T_\mathrm{B}$| (K)"}
        line = f" at {min(lines)} MHz" if len(lines) == 1 else ""
        return f"peak {' or '.join(names[kind] for kind in sorted(kinds))}{line}"


def unwrapped(longitude: Array) -> Array:
    """Longitudes (degrees) moved by whole turns so that a field across 0° stays in one piece."""
    known = np.unique(longitude[np.isfinite(longitude)] % 360)
    if len(known) == 0:
        return longitude
    first = known[np.diff(known, prepend=known[-1] - 360).argmax()]
    return np.where(longitude % 360 < first, longitude % 360 + 360, longitude % 360)


@styled()
def plot_longitude_velocity(components: Components) -> Figure:
    """Absorption in blue and emission in orange, each darker where it is stronger."""
    figure = Figure(figsize=(PAGE_WIDTH, 4.6), layout="constrained")
    axes = frame(figure.add_subplot())
    axes.invert_xaxis()
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 6) % 360:.9g}"))
    axes.set(xlabel="Galactic longitude (deg)", ylabel=VELOCITY_LABEL)
    longitude, velocity, peak, absorbs = components.points[components.points[:, 2].argsort()].T
    if len(peak) == 0:
        axes.text(
            0.5,
            0.5,
            "No component has a position",
            transform=axes.transAxes,
            ha="center",
            color=GREY,
        )
        axes.set(xticks=[], yticks=[])
        return figure
    longitude, (low, high) = unwrapped(longitude), np.percentile(peak, [1, 100]) * (0.9, 1.1)
    for (kind, (colours, marker)), shown in zip(
        KINDS.items(), (absorbs == 1, absorbs == 0), strict=True
    ):
        if not shown.any():
            continue
        points = axes.scatter(
            longitude[shown],
            velocity[shown],
            np.clip(25_000 / len(peak), 1.5, LARGEST_MARKER),
            peak[shown],
            marker=marker,
            norm=LogNorm(low, high),
            cmap=ListedColormap(colormaps[colours](np.linspace(0.35, 1, 128))),
            lw=0,
            label=kind,
            rasterized=len(peak) > 5000,
        )
        bar = figure.colorbar(points, label=f"{kind}: {components.quantity}", aspect=35, pad=0.02)
        _log_ticks(bar.ax.yaxis, low, high)
    if components.stride > 1:
        axes.set_title(f"One component in {components.stride}")
    return figure


def _log_ticks(axis: Axis, low: float, high: float) -> None:
    decades = np.log10(high / low)
    subs = (1,) if decades > 2.2 else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subs) if decades > 0.7 else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
