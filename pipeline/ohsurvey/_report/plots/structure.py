"""The picture of one structure: its strength, velocity and width on the sky, and its spectrum."""

from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from numpy.typing import NDArray

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._readers.cubes.beams import Beam
from ohsurvey._report.maps.structures import Cutout, measured_lines
from ohsurvey._report.plots.style import (
    BLUE,
    GREY,
    INK,
    PAGE_WIDTH,
    RED,
    VELOCITY_LABEL,
    frame,
    plain,
    styled,
)
from ohsurvey._structures.file import Structures

# Centre and width are drawn where the cloud is at least this share of its greatest strength.
SHOWN_SHARE = 0.05
NO_DATA = "#e9e9e9"
_AXES = {
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
    "RA--": "Right ascension",
    "DEC-": "Declination",
}


@styled()
def plot_structure(structures: Structures, number: int) -> Figure:
    """Three maps above each line's average spectrum."""
    (row,) = structures.array("structures", number)
    lines = measured_lines(row)
    strongest = max(lines, key=lambda name: abs(row[f"int_{name}"]) / row[f"int_{name}_err"])
    cutout = Cutout.of(structures, number)
    images = cutout.images(f"int_{strongest}", f"int_{strongest}_hi", "velocity", "fwhm")
    strength, high, velocity, fwhm = images.values()
    sure = _smoothed(strength * np.sign(row[f"int_{strongest}"]), (high - strength) ** -2.0)
    shown = np.isfinite(strength) & (sure >= SHOWN_SHARE * np.nanmax(sure))

    tall = float(np.clip(strength.shape[0] / strength.shape[1], 0.5, 1.3))
    rows = -(-len(lines) // 2)
    heights = [1.9 * tall + 1.0, 1.5 * rows + 0.7]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + 0.4), layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=heights)
    above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    kind, line = strongest.split("_")
    label = "∫τ dv (km s$^{-1}$)" if kind == "tau" else r"∫$T_\mathrm{B}$ dv (K km s$^{-1}$)"
    error = high - strength  # noisy pixels do not set the colours, unless they are significant
    precise = (error <= 2 * np.nanpercentile(error, 25)) | (np.abs(strength) > 4 * error)
    panels = [
        (strength, precise, 0.0, "viridis", f"{label}, {line} MHz"),
        (np.where(shown, velocity, np.nan), shown, 0.4, "coolwarm", VELOCITY_LABEL),
        (np.where(shown, fwhm, np.nan), shown, 0.2 * row["fwhm"], "cividis", "FWHM (km s$^{-1}$)"),
    ]
    for place, (image, counted, least, colours, title) in enumerate(panels, start=1):
        axes = above.add_subplot(1, 3, place, projection=WCS(cutout.header))
        low, top = np.nanpercentile(image[counted], [0.5, 99.8])
        pad = max(least - (top - low), 0) / 2
        cmap = colormaps[colours].with_extremes(bad=NO_DATA)
        drawn = axes.imshow(
            image, cmap, vmin=low - pad, vmax=top + pad, origin="lower", interpolation="nearest"
        )
        above.colorbar(drawn, label=title, location="top", aspect=18, shrink=0.9).ax.tick_params(
            labelsize=7
        )
        _label_sky(axes, cutout, first=place == 1)
        if place == 1:
            _draw_beam(axes, cutout, Beam(*structures.fields[row["field"].decode()].beam))

    spectra = structures.array("spectra", number)
    grid = below.subplots(rows, min(len(lines), 2), sharex=True, squeeze=False)
    for axes, name in zip(grid.flat, lines, strict=False):
        _draw_spectrum(frame(axes), spectra[spectra["line"] == int(name[-4:])], name)
    for axes in grid.flat[len(lines) :]:
        axes.remove()
    fullest = max(grid.flat, key=lambda axes: len(axes.lines))
    below.supxlabel(VELOCITY_LABEL)
    below.legend(*fullest.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.suptitle(_title(row))
    return figure


def _smoothed(image: NDArray[Any], weight: NDArray[Any]) -> NDArray[Any]:
    from scipy.ndimage import gaussian_filter

    sigma = max(1.0, np.sqrt(np.isfinite(image).sum()) / 15)
    total, weights = (gaussian_filter(np.nan_to_num(a), sigma) for a in (image * weight, weight))
    return total / np.where(np.isfinite(image), weights, np.nan)


def _title(row: Any) -> str:
    name = f"Structure {row['structure']}" + f" of {plain(row['field'].decode(), 30)}" * bool(
        row["field"]
    )
    unit = "km s$^{-1}$"
    facts = f"{row['velocity']:.2f} {unit}, FWHM {row['fwhm']:.2f} {unit}, S/N {row['snr']:.1f}"
    flags = row["flag_names"].decode().replace(",", ", ")
    return f"{name}: {facts}" + f"\nFlags: {flags}" * bool(flags)


def _label_sky(axes: Any, cutout: Cutout, first: bool) -> None:
    for index, coordinate in enumerate(axes.coords):
        kind = cutout.header[f"CTYPE{index + 1}"][:4]
        coordinate.set_ticks(number=3, direction="in")
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_ticklabel(size=6.5, exclude_overlapping=True)
        coordinate.set_axislabel(_AXES.get(kind, kind), size=7, minpad=0.6)
        if index and not first:
            coordinate.set_ticklabel_visible(False)
            coordinate.set_auto_axislabel(False)
            coordinate.set_axislabel("")


def _draw_beam(axes: Axes, cutout: Cutout, beam: Beam) -> None:
    wcs = WCS(cutout.header)
    to_pixels = np.linalg.inv(3600 * wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]])
    variances, directions = np.linalg.eigh(to_pixels @ beam.covariance() @ to_pixels.T)
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances)
    angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    corner = 0.7 * major - 0.5
    axes.add_patch(Ellipse((corner, corner), major, minor, angle=angle, fc="white", ec=INK, lw=0.6))


def _draw_spectrum(axes: Axes, rows: NDArray[Any], name: str) -> None:
    velocity = rows["velocity"]
    axes.fill_between(
        velocity, -rows["rms"], rows["rms"], step="mid", color=NO_DATA, lw=0, label="±1σ"
    )
    axes.plot(velocity, rows["data"], drawstyle="steps-mid", color=GREY, lw=0.7, label="Average")
    if (np.abs(rows["model"] - rows["own"]) > 0.2 * rows["rms"]).any():
        axes.plot(velocity, rows["model"], color=BLUE, lw=0.8, ls="--", label="All structures")
    axes.plot(velocity, rows["own"], color=RED, lw=1.1, label="This structure")
    axes.set_ylabel("1 − exp(−τ)" if name.startswith("tau") else r"$T_\mathrm{B}$ (K)")
    axes.text(0.02, 0.94, f"{name[-4:]} MHz", transform=axes.transAxes, va="top")
    axes.margins(x=0)
