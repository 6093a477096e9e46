"""The look shared by the figures of all experiments."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ohsurvey._validation.statistics import Share

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")  # colour-blind safe
ALLOWED = "0.88"


def panels(rows: int, columns: int, height: float = 3.0, **sharing: Any) -> tuple[Figure, Any]:
    """A page-wide figure and its two-dimensional array of axes."""
    figure = Figure(figsize=(10, height * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def plot_shares(axes: Axes, x: Sequence[float], shares: Sequence[Share], **style: Any) -> None:
    """Shares as percentages, with their binomial errors."""
    values, errors = [100 * s.value for s in shares], [100 * s.error for s in shares]
    axes.errorbar(x, values, errors, marker="o", markersize=3.5, **style)


def plain_log_ticks(*axes: Axis) -> None:
    """Label logarithmic axes as 0.1, 0.3, 1 and so on."""
    for axis in axes:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def legend_below(figure: Figure, axes: Axes) -> None:
    """Put one panel's legend under the whole figure, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=max(len(labels), 1), frameon=False
    )


def parameter_label(name: str) -> str:
    """A catalogue column as astronomers write it."""
    kind, _, line = name.rpartition("_")
    by_line = {"tau": f"τ({line})", "inv_tex": f"1/Tex({line})", "tex": f"Tex({line})"}
    return by_line.get(kind) or {"fwhm": "FWHM", "log_n1": "log N1"}.get(name, name)
