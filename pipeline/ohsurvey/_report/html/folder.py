"""The report's folder: what may be replaced in it, and the assets that every report has."""

import re
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._report.output import writing

PACKAGE = files("ohsurvey._report.html")
_MARKER = "assets/ohsurvey-report.js"
# Browsers load no module from disk, so these are joined into one script, in this order.
_SCRIPTS = (
    *("common", "loading", "address", "table", "list", "marks", "review"),
    *("curves", "spectra", "values", "fit", "maps", "masers", "structures", "main"),
)
# What this release or an earlier one may have written, apart from the assets that are rewritten.
_OURS = re.compile(
    r"figures/((fit|ladder)-\d+|sky|lv|distributions)\.png"
    r"|data/(fits-\d+|sightlines|clouds|masers|structures(-\d+)?)\.js"
    r"|assets/(data\.js|datatables\.(js|css))"
)


def prepare(folder: Path, overwrite: bool) -> None:
    """Refuse to write among others' files, take away an earlier report, and write the assets."""
    try:
        if (folder / _MARKER).is_file():
            (folder / "index.html").unlink(missing_ok=True)
            for path in list(folder.glob("*/*")):
                if _OURS.fullmatch(path.relative_to(folder).as_posix()):
                    path.unlink()
        elif folder.exists() and any(folder.iterdir()) and not overwrite:
            raise InputError(
                f"{folder} holds files that are not a report. Choose a new folder, "
                "or add --overwrite to write beside them."
            )
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another folder.") from None
    scripts = [(PACKAGE / "scripts" / f"{name}.js").read_bytes() for name in _SCRIPTS]
    write(folder / _MARKER, b"\n".join([b'"use strict";', *scripts]))
    write(folder / "assets/report.css", (PACKAGE / "templates/report.css").read_bytes())
    write(folder / "assets/plotly.min.js", _plotly())


def write(path: Path, content: bytes) -> None:
    """Write one file whole."""
    with writing(path) as temporary:
        temporary.write_bytes(content)


def _plotly() -> bytes:
    path = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
    if not path.is_file():
        raise OHSurveyError(f"{path} is missing. Run: pip install --force-reinstall plotly")
    # A browser parses a script once more for each function that wraps it. Plotly's outermost one
    # serves only module loaders, and a fit opens in about two thirds of the time without it.
    script = path.read_bytes()
    licence = script[: script.find(b"*/") + 2]
    start, stop = script.find(b'"use strict";var Plotly='), script.rfind(b"return Plotly;")
    return b"%s\n%s" % (licence, script[start:stop]) if 0 < start < stop else script
