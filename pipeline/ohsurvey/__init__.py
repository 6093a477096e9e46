"""From OH survey cubes to a Bayesian catalogue of clouds.

`fit` fits one sightline, `run` a survey, and `open_catalogue` reads the results.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._flags import Flag
from ohsurvey._version import __version__

if TYPE_CHECKING:
    from ohsurvey._api import (
        Catalogue,
        Result,
        fit,
        open_catalogue,
        plot_corner,
        plot_fit,
        plot_ladder,
        run,
    )

__all__ = [
    "Catalogue",
    "Flag",
    "InputError",
    "OHSurveyError",
    "Result",
    "__version__",
    "fit",
    "open_catalogue",
    "plot_corner",
    "plot_fit",
    "plot_ladder",
    "run",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `ohsurvey --help` need not wait for NumPy.
    if name in __all__:
        return getattr(import_module("ohsurvey._api"), name)
    raise AttributeError(f"module 'ohsurvey' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
