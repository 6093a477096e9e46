"""The dictionary in which the Amoeba program keeps a source's spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._sightline import LINES

# The keys of its dictionary, and the arguments from which its `main` builds one.
_COLUMNS = {
    **dict.fromkeys(("vel_axis", "vel_axes"), "velocity_{}"),
    **dict.fromkeys(("tau_spectrum", "tau_spectra"), "tau_{}"),
    **dict.fromkeys(("texp_spectrum", "texp_spectra"), "texp_{}"),
    "tau_rms": "tau_{}_rms",
    "texp_rms": "texp_{}_rms",
    "tbg": "tbg_{}",
}
_OTHER_KEYS = ("source_name", "sig_vel_ranges", "interesting_vel", "n_ranges", "misc")


def is_amoeba(given: Any) -> bool:
    """Whether this is Amoeba's dictionary, and not one of columns."""
    return isinstance(given, Mapping) and ("vel_axis" in given or "vel_axes" in given)


def amoeba_columns(data: Mapping[str, Any]) -> tuple[str | None, dict[str, Any], list[str]]:
    """The source's name, our columns, and warnings. An empty list stands for what is missing."""
    name = str(data.get("source_name") or "") or None
    source = name or "Amoeba's dictionary"
    columns: dict[str, Any] = {}
    notes = []
    for key, value in data.items():
        plain = str(key).lower()
        if plain in _COLUMNS:
            for line, values in _by_line(value, f"{source}: {key}").items():
                if not _is_empty(values):
                    columns[_COLUMNS[plain].format(line)] = values
        elif plain == "sig_vel_ranges" and not _is_empty(value):
            notes.append(f"{source}: {key} is not used. To fit those ranges, pass `segments`.")
        elif (plain == "misc" or plain not in _OTHER_KEYS) and not _is_empty(value):
            notes.append(f"{source}: {key} is not used.")
    # Amoeba estimates a noise for spectra that it does not have, too.
    return name, {c: v for c, v in columns.items() if c.removesuffix("_rms") in columns}, notes


def _is_empty(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_empty, value))
    return value is None or (isinstance(value, np.ndarray) and not value.size)


def _by_line(value: Any, what: str) -> dict[int, Any]:
    if _is_empty(value):
        return {}
    if isinstance(value, Mapping):
        if unknown := [key for key in value if str(key) not in map(str, LINES)]:
            raise InputError(f"{what} has the key {unknown[0]!r}. Use '1612', '1665' and so on.")
        return {int(line): values for line, values in value.items()}
    if (
        isinstance(value, list | tuple | np.ndarray)
        and np.iterable(value)
        and len(value) == len(LINES)
    ):
        return dict(zip(LINES, value, strict=True))
    raise InputError(f"{what} must be a dictionary by line, or a list of four in their order.")
