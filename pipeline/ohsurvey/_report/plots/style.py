"""What the figures share. They are made without pyplot, so they need no display and never leak."""

from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from ohsurvey._errors import InputError
from ohsurvey._report.output import writing
from ohsurvey._report.tables.text import printable

PAGE_WIDTH = 7.1  # inches: both columns of a journal's page
VELOCITY_LABEL = "Velocity (km s$^{-1}$)"
FORMATS = (".png", ".pdf", ".svg")

# Mostly from Okabe and Ito's palette, which survives colour blindness.
INK, GREY, RED, BLUE = "#222222", "#8a8a8a", "#D55E00", "#0072B2"
COMPONENT_COLOURS = (BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5b2a86", "#7a7a00")

_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


def styled() -> Any:
    """Our style, as a decorator or a context manager. The user's own settings are untouched."""
    return mpl.rc_context(_STYLE)


def frame(axes: Axes) -> Axes:
    """Put ticks inside all four sides. Set here, they hold whoever saves the figure."""
    axes.tick_params(which="both", direction="in", top=True, right=True, width=0.6, labelsize=7)
    return axes


def plain(text: str, longest: int = 60) -> str:
    """A user's text as matplotlib can show it: no mathematics, and no letter the font lacks."""
    known = _letters(findfont(FontProperties()))
    shown = "".join(c if ord(c) in known else ascii(c)[1:-1] for c in printable(text))
    return (shown if len(shown) <= longest else f"{shown[: longest - 1]}…").replace("$", r"\$")


@cache
def _letters(font: str) -> frozenset[int]:
    return frozenset(get_font(font).get_charmap())


def save(figure: Figure, path: Path, dpi: float = 200) -> None:
    """Write a figure in the format that the suffix names."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the name must end in one of {', '.join(FORMATS)}.")
    with styled(), writing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi)
