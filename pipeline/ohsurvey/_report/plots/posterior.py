"""The evidence ladder and the corner plot of one sightline."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from ohsurvey._catalogue.records import Record
from ohsurvey._errors import InputError
from ohsurvey._model.models import MODELS
from ohsurvey._report.plots.style import BLUE, GREY, INK, PAGE_WIDTH, RED, frame, plain, styled
from ohsurvey._results import Component, SegmentFit, SightlineFit
from ohsurvey._sightline import LINES
from ohsurvey._survey.progress import counted

MOST_IN_CORNER = 4
_LABELS = {
    "velocity": "$v$ (km s$^{-1}$)",
    "fwhm": "FWHM (km s$^{-1}$)",
    "log_n1": "log$_{10}$ $N_1$ (cm$^{-2}$)",
    **{f"tau_{n}": rf"$\tau_{{{n}}}$" for n in LINES},
    **{f"tb_{n}": rf"$T_\mathrm{{B,{n}}}$ (K)" for n in LINES},
    **{f"inv_tex_{n}": rf"$1/T_\mathrm{{ex,{n}}}$ (K$^{{-1}}$)" for n in LINES},
}


def _fit_of(record: Record) -> SightlineFit:
    if record.fit is None or not record.fit.segments:
        raise InputError(
            f"{record.sightline.name!r} has no fit: its status is {record.status}. {record.reason}"
        )
    return record.fit


@styled()
def plot_ladder(record: Record, settings: Mapping[str, Any]) -> Figure:
    """The evidence of every number of components tried, in each segment."""
    segments = _fit_of(record).segments
    bayes_factor = settings.get("ladder", {}).get("bayes_factor", 10.0)
    columns = min(3, len(segments))
    rows = -(-len(segments) // columns)
    size = (PAGE_WIDTH * (1 + columns) / 4, 0.8 + 2.0 * rows)
    figure = Figure(figsize=size, layout="constrained")
    for number, segment in enumerate(segments):
        axes = frame(figure.add_subplot(rows, columns, number + 1))
        _draw_ladder(axes, segment, bayes_factor)
        span = f"{segment.v_min:.1f} to {segment.v_max:.1f}".replace("-", "−")
        axes.set_title(f"Segment {number}: {span} km s$^{{-1}}$", size=7)
        if number % columns == 0:
            axes.set_ylabel(r"ln($Z_N$ / $Z_\mathrm{accepted}$)")
    figure.suptitle(f"{plain(record.sightline.name, 12 + 16 * columns)}: evidence ladder")
    keyed = max(figure.axes, key=lambda axes: bool(axes.lines))
    keyed.plot([], [], " ", marker=r"$\%$", color=INK, mew=0, label="Probability")
    entries = keyed.get_legend_handles_labels()
    spacing: Any = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1.0}
    figure.legend(*entries, loc="outside lower center", ncols=3, fontsize=6.5, **spacing)
    return figure


def _draw_ladder(axes: Axes, segment: SegmentFit, bayes_factor: float) -> None:
    if not segment.rungs:
        axes.text(0.5, 0.5, "The fit failed", transform=axes.transAxes, ha="center", color=GREY)
        axes.set(xticks=[], yticks=[])
        return
    accepted = next(rung for rung in segment.rungs if rung.accepted)
    count = [rung.n_components for rung in segment.rungs]
    gain = np.array([rung.ln_evidence - accepted.ln_evidence for rung in segment.rungs])
    error = [rung.ln_evidence_err for rung in segment.rungs]
    needed = np.log(bayes_factor)
    label = f"Bayes factor under {bayes_factor:g}"
    axes.axhspan(-needed, needed, color="#dfe8f0", lw=0, label=label)
    axes.errorbar(count, gain, error, fmt="o-", color=BLUE, ms=3.5, lw=0.8)
    axes.plot(accepted.n_components, 0, "o", color=RED, ms=7, zorder=4, label="Accepted")
    for rung, height in zip(segment.rungs, gain, strict=True):
        if rung.probability >= 0.005:
            text, at = f"{rung.probability:.0%}", (rung.n_components, height)
            axes.annotate(text, at, (0, 6), textcoords="offset points", ha="center", size=6.5)
    # Decisions turn on a few units, while the first rungs may be thousands down.
    axes.set_yscale("symlog", linthresh=10, linscale=1.6)
    lowest = min(-7.0, 1.5 * gain[np.isfinite(gain)].min(initial=0))
    ticks = [5, 0, -5, *(-(10**n) for n in range(1, 12))]
    axes.set_yticks(ticks, [f"{tick:,}".replace("-", "−") for tick in ticks])
    axes.minorticks_off()
    axes.set_xticks(count[:: 1 + len(count) // 14])
    axes.set(xlabel="Components, $N$", xlim=(-0.5, max(count) + 0.5))
    axes.set_ylim(lowest, max(7.0, 1.5 * needed))


@styled()
def plot_corner(record: Record, components: Sequence[int] | None = None) -> Figure:
    """The joint posterior of some components, by their numbers; by default, of the strongest."""
    import corner  # it imports pyplot, which the other figures do without

    found = _fit_of(record).components
    numbers = _chosen(record.sightline.name, found, components)
    draws, labels = [], []
    for number in numbers:
        for name in _parameters(found[number]):
            draws.append(found[number].draws[name].astype(float))
            labels.append(_LABELS[name] + (f"\ncomponent {number}" if len(numbers) > 1 else ""))
    side = max(4.0, 1.0 + 1.05 * len(draws))
    figure = Figure(figsize=(side, side))
    corner.corner(
        np.column_stack(draws),
        fig=figure,
        range=[_extent(values) for values in draws],
        bins=16,
        quantiles=(0.16, 0.5, 0.84),
        color=BLUE,
        plot_density=False,
        plot_contours=False,
        quiet=True,
        data_kwargs={"alpha": 0.6, "ms": 1.8, "color": GREY},
        hist_kwargs={"color": INK, "lw": 0.8},
    )
    margin = 0.95 / side
    figure.subplots_adjust(margin, margin, 1 - 0.1 / side, 1 - 0.35 / side, 0.06, 0.06)
    grid = np.reshape(np.array(figure.axes, dtype=object), (len(draws), len(draws)))
    for index, label in enumerate(labels):
        grid[-1, index].set_xlabel(label, size=7)
        grid[index, 0].set_ylabel(label if index else "", size=7)
        for line in grid[index, index].lines:
            line.set_linewidth(0.7)
        ticks = _inner_ticks(*_extent(draws[index]))
        for other in range(index, len(draws)):
            grid[other, index].xaxis.set_major_locator(FixedLocator(ticks))
        for other in range(index):
            grid[index, other].yaxis.set_major_locator(FixedLocator(ticks))
            _draw_contours(grid[index, other], draws[other], draws[index])
    for axes in figure.axes:
        axes.tick_params(labelsize=7, width=0.6)
    figure.align_labels()
    which = f"component{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
    figure.suptitle(f"{plain(record.sightline.name, 36)}: {which}", y=1 - 0.1 / side)
    return figure


def _inner_ticks(lo: float, hi: float) -> list[float]:
    """Ticks that keep clear of the ends, where they would meet the next panel's."""
    lo, hi = lo + 0.1 * (hi - lo), hi - 0.1 * (hi - lo)
    return [
        t for t in MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]).tick_values(lo, hi) if lo <= t <= hi
    ]


def _draw_contours(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Contours that hold 68% and 95% of the draws. corner's own swell when draws are few."""
    from scipy.stats import gaussian_kde

    with suppress(np.linalg.LinAlgError):  # draws along a line have no contours
        density = gaussian_kde([x, y])
        grid = np.array(np.meshgrid(np.linspace(*_extent(x), 60), np.linspace(*_extent(y), 60)))
        levels = np.unique(np.percentile(density([x, y]), [5, 32]))
        height = density(grid.reshape(2, -1)).reshape(grid.shape[1:])
        axes.contour(*grid, height, levels, colors=BLUE, linewidths=0.9)


def _chosen(name: str, found: list[Component], numbers: Sequence[int] | None) -> list[int]:
    if not found:
        raise InputError(f"{name!r} has no component, so there is no posterior to plot.")
    if not numbers:
        return [max(range(len(found)), key=lambda number: found[number].snr)]
    chosen = sorted(set(numbers))
    if chosen[0] < 0 or chosen[-1] >= len(found) or len(chosen) > MOST_IN_CORNER:
        raise InputError(
            f"{name!r} has {counted(len(found), 'component')}. "
            f"Choose at most {MOST_IN_CORNER}, numbered from 0 to {len(found) - 1}."
        )
    return chosen


def _parameters(component: Component) -> list[str]:
    """The model's own parameters, or with fewer lines those that the data constrain."""
    measured = [name for name in _LABELS if name in component.estimates and name in component.draws]
    on_off = list(MODELS["on_off"].parameters())
    return on_off if set(on_off) <= set(measured) else measured


def _extent(values: np.ndarray) -> tuple[float, float]:
    lo, hi = np.percentile(values, [0.5, 99.5])
    margin = 0.2 * (hi - lo) or 1e-3 * abs(lo) or 1.0
    return lo - margin, hi + margin
