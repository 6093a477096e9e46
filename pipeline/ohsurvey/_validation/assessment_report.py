"""A survey's completeness and purity as tables, a figure and Markdown."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ohsurvey._sightline import Array
from ohsurvey._simulation.files import writing_to
from ohsurvey._validation.assessment import Assessment
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import column, measured
from ohsurvey._validation.purity import FALSE_KINDS
from ohsurvey._validation.running import as_table, save
from ohsurvey._validation.statistics import Share, poisson_interval
from ohsurvey._validation.summary import errors, markdown_table
from ohsurvey._validation.validate import DPI

PEAK_BINS, FWHM_BINS = 8, 3
REPORT = "completeness.md"
TRUSTED_BAYES_FACTOR = 10.0
LOW_THRESHOLD_WARNING = (
    f"**Warning:** below Bayes factor {TRUSTED_BAYES_FACTOR:g} this estimate may be too low, by "
    "more than its interval. In simulations at Bayes factor 1 it missed about a third of the "
    "false components."
)

Bin = tuple[float, float]


def _bins(limits: tuple[float, float], count: int) -> list[Bin]:
    return list(pairwise(np.geomspace(*limits, count + 1))) if limits[0] < limits[1] else [limits]


def _within(values: Array, limits: Bin) -> NDArray[np.bool_]:
    return (values >= limits[0] * (1 - 1e-9)) & (values <= limits[1] * (1 + 1e-9))


def completeness(assessment: Assessment) -> dict[Bin, dict[Bin, Share]]:
    """The share of injected clouds that were found, by range of FWHM and then of peak."""
    peak, fwhm, found = (column(assessment.injections, n) for n in ("peak", "fwhm", "recovered"))
    return {
        widths: {
            peaks: Share.of(found[_within(peak, peaks) & _within(fwhm, widths)])
            for peaks in _bins(assessment.population.peak, PEAK_BINS)
        }
        for widths in _bins(assessment.population.fwhm, FWHM_BINS)
    }


def false_components(assessment: Assessment) -> tuple[float, float, float]:
    """The number of false components expected in the whole catalogue, and its 68% interval."""
    counts = np.sum([column(assessment.flips, name) for name in FALSE_KINDS], axis=0)
    counts = counts[np.isfinite(counts)]
    scale = assessment.n_sightlines / len(counts) if len(counts) else np.nan
    low, high = poisson_interval(int(counts.sum()))
    return scale * counts.sum(), scale * low, scale * high


def _strength(assessment: Assessment) -> str:
    kind, line = assessment.strength.split("_")
    return f"Peak τ({line})" if kind == "tau" else f"Peak brightness at {line} MHz (K)"


def _span(limits: Bin) -> str:
    return f"{limits[0]:.3g} to {limits[1]:.3g}"


def describe(assessment: Assessment) -> str:
    """The results as Markdown."""
    shares, flips = completeness(assessment), assessment.flips
    rows = [
        {_strength(assessment): _span(peaks)}
        | {f"FWHM {_span(w)} km/s": f"{s[peaks]} of {s[peaks].trials}" for w, s in shares.items()}
        for peaks in _bins(assessment.population.peak, PEAK_BINS)
    ]
    expected, low, high = false_components(assessment)
    total, threshold = assessment.n_components, assessment.settings.ladder.bayes_factor
    purity = (
        f", a purity of {max(1 - expected / total, 0):.1%} "
        f"({max(1 - high / total, 0):.1%} to {max(1 - low / total, 0):.1%})"
        if total
        else ""
    )
    flipped, two_faced, faint, strong = (
        int(measured(flips, name).sum()) for name in (*FALSE_KINDS, "strong_inverted")
    )
    blocks = [
        "## Completeness",
        f"Of {len(assessment.injections):,} clouds added to line-free channels, these were found:",
        markdown_table(rows),
        errors(assessment.injections),
        "## False components",
        f"At Bayes factor {threshold:g}, expect {expected:.1f} false "
        f"components (68% interval: {low:.1f} to {high:.1f}) among the {total:,} in "
        f"{assessment.n_sightlines:,} sightlines{purity}.",
        LOW_THRESHOLD_WARNING if threshold < TRUSTED_BAYES_FACTOR else "",
        f"In {len(flips):,} sightlines, negating the noise gave {flipped} new components, "
        f"simulated noise gave {two_faced} that negating cannot see, and {faint} faint components "
        "of the catalogue are inverted. All count as false, so real faint inverted lines raise "
        f"the estimate. Another {strong} are inverted and strong: these are masers or artefacts, "
        "which this test cannot tell apart.",
        errors(flips),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def draw(assessment: Assessment) -> Figure:
    """Completeness against strength, and every injection against its sightline's noise."""
    figure, ((left, right),) = panels.panels(1, 2, height=3.4)
    for (widths, shares), colour in zip(
        completeness(assessment).items(), panels.COLOURS, strict=False
    ):
        x = [float(np.sqrt(low * high)) for low, high in shares]
        label = f"FWHM {_span(widths)} km/s"
        panels.plot_shares(left, x, list(shares.values()), color=colour, label=label)
    left.set(xscale="log", xlabel=_strength(assessment), ylabel="Completeness (%)", ylim=(-3, 103))
    left.legend(frameon=False, fontsize="small")
    rows = assessment.injections
    snr, fwhm = column(rows, "peak") / column(rows, "rms"), column(rows, "fwhm")
    for found, label, colour in ((1, "Found", "0.2"), (0, "Missed", panels.COLOURS[3])):
        chosen = column(rows, "recovered") == found
        right.loglog(snr[chosen], fwhm[chosen], ".", markersize=3, color=colour, label=label)
    right.set(xlabel="Peak over the sightline's rms", ylabel="FWHM (km/s)")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, markerscale=3)
    panels.plain_log_ticks(left.xaxis, right.xaxis, right.yaxis)
    return figure


def _completeness_table(assessment: Assessment) -> Table:
    strength = assessment.strength
    return as_table(
        {f"{strength}_min": peaks[0], f"{strength}_max": peaks[1]}
        | {"fwhm_min": widths[0], "fwhm_max": widths[1]}
        | {"injected": share.trials, "recovered": share.count}
        | {"completeness": share.value, "completeness_err": share.error}
        for widths, shares in completeness(assessment).items()
        for peaks, share in shares.items()
    )


def write_assessment(assessment: Assessment, folder: Path) -> None:
    """Write the report, its figure, and the tables behind them."""
    expected, low, high = map(float, false_components(assessment))
    flips = assessment.flips.copy()
    flips.meta.update(expected_false=expected, expected_false_lo=low, expected_false_hi=high)
    with writing_to(folder):
        save(_completeness_table(assessment), folder / "completeness.ecsv")
        save(assessment.injections, folder / "injections.ecsv")
        save(flips, folder / "flips.ecsv")
        draw(assessment).savefig(folder / "completeness.png", dpi=DPI)
        text = f"# Completeness and purity\n\n![](completeness.png)\n\n{describe(assessment)}"
        (folder / REPORT).write_text(text, encoding="utf-8")
