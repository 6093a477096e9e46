"""Which column of a spectrum table holds what, and which line a spectrum is of."""

import re
from difflib import get_close_matches

from ohsurvey._readers.brightness import parse_unit
from ohsurvey._readers.tables.columns import Column, Columns, only_once, wanted_name
from ohsurvey._readers.tables.judge import Judge
from ohsurvey._readers.tables.layout import REMARKS
from ohsurvey._readers.tables.spectrum.properties import own_unit
from ohsurvey._settings.inputs import SOURCE_COLUMNS, SPECTRUM_COLUMN, TableSettings
from ohsurvey._sightline import LINES

DEPTHS = ("tau", "absorption", "transmission")
QUANTITIES = (*DEPTHS, "texp", "tb")
EXPECTED = (
    "Name the columns like velocity and tau_1667, or give their names or positions in "
    "`table.columns`, as in --column velocity=1 --column tau_1667=2."
)

_NOT_DATA = (
    *("", "unnamed:_0", "index", "channel", "chan", "n_pix", "number_of_unmasked_pixels"),
    *REMARKS,
)
# What other programs call our columns. These count only where ours are absent.
_OTHER_NAMES = {
    "velocity": re.compile(
        r"((radio|optical|lsrk?|heliocentric|barycentric)_)*v(el|elo|elocity|elocities)?"
        r"(_?(lsr[kd]?|rad(io)?|opt(ical)?|hel(io)?|bary))*(_km[_/]?s)?"
    ),
    "frequency": re.compile(r"freq(uency)?(_(lsrk?|bary|topo))?(_[kmg]?hz)?|spectral_axis"),
    "value": re.compile(
        r"(flux(_density)?|f_sum|sum|mean|median|intensity|brightness(_temperature)?|temperature"
        r"|value|spectrum|t_?(a\*?|b|mb))(_m?k|_m?jy([_/]beam)?)?|optical_depth"
    ),
    "rms": re.compile(r"rms|noise|sigma|uncertainty|(sig|sigma|e|err|rms)_(tau|tb)|(tau|tb)_err"),
}
_OTHER_WEIGHT = 0.3  # so that even three such words in a comment do not make it the header
# In a file's name, but not as part of a position such as J1720-35 or G12.1667.
_LINE_IN_NAME = re.compile(r"(?i)(?<![\dj+])(?<!\d\.)(1612|1665|1667|1720)(?:mhz)?(?!\d|[-+.]\d)")
_QUANTITY_IN_NAME = re.compile(rf"(?<![a-zA-Z])({'|'.join(QUANTITIES)})(?![a-zA-Z])")  # not Tau A
# CARTA calls a file after its image, its region, its statistic and the time.
_CARTA_NAME = re.compile(
    r"(?:\.fits|\.image)?-Z-profile(-.*?)?(?:-Statistic_.*?)?-20\d\d(?:-\d\d){5}$"
)


def known_weight(name: str, settings: TableSettings) -> float:
    """How surely a plain name is that of a column to be read."""
    if name in map(wanted_name, settings.columns.values()):
        return 1.0
    ours = _spelt_out(name)
    if SPECTRUM_COLUMN.fullmatch(ours) and (ours == "velocity" or _has_line(ours)):
        return 1.0
    other = any(pattern.fullmatch(name) for pattern in (SPECTRUM_COLUMN, *_OTHER_NAMES.values()))
    return _OTHER_WEIGHT * (other or name in ("col1", "col2"))


def _spelt_out(name: str) -> str:
    """``tau1667`` and ``tau_1667_mhz`` mean ``tau_1667``."""
    return re.sub(r"_?(\d{4})_?(mhz)?_?", r"_\1_", name).strip("_")


def _has_line(ours: str) -> bool:
    return any(character.isdigit() for character in ours)


def _is_spectrum(ours: str) -> bool:
    return ours.split("_")[0] in QUANTITIES and not ours.endswith("_rms")


def _is_axis(ours: str) -> bool:
    return ours.startswith(("velocity", "frequency"))


def line_in_name(stem: str) -> int | None:
    """The one line that a file's name gives, as in G31_1667."""
    found = set(_LINE_IN_NAME.findall(stem))
    return int(found.pop()) if len(found) == 1 else None


def without_line(stem: str) -> str:
    """A file's name without its line and quantity, which is the name of its sightline."""
    bare = _QUANTITY_IN_NAME.sub("\0", _LINE_IN_NAME.sub("\0", _CARTA_NAME.sub(r"\1", stem)))
    return re.sub(r"[-_. ]?\x00", "", bare).strip("-_. ") or "sightline"


def recognise(
    columns: Columns, settings: TableSettings, judge: Judge, stem: str, strict: bool
) -> dict[str, str]:
    """The table's names by ours, which may lack a line. If ``strict``, none may be left over."""
    names = {
        ours: columns.find(title, "table.columns")
        for ours, title in settings.columns.items()
        if ours not in SOURCE_COLUMNS
    }
    mapped_axis = any(map(_is_axis, names))
    skipped = {*names.values(), *map(wanted_name, settings.ignore), *_NOT_DATA}
    free = [name for name in columns.by_name if name not in skipped and not name.endswith("*")]
    for name in list(free):
        ours = _spelt_out(name)
        if not SPECTRUM_COLUMN.fullmatch(ours) or not (ours == "velocity" or _has_line(ours)):
            continue
        free.remove(name)
        if ours in settings.columns or (mapped_axis and ours == "velocity"):
            continue
        if names.setdefault(ours, name) != name:
            raise judge.refusal(f"two columns hold {ours}. Remove one.")
    profile = columns.profile or list(columns.by_name) == ["col1", "col2"]
    ordered = ["x", "y"] if {"x", "y"} <= columns.by_name.keys() else list(columns.by_name)
    if not any(map(_is_axis, names)):
        for ours in () if columns.profile else ("velocity", "frequency"):
            if not any(map(_is_axis, names)) and (other := _other(columns, free, ours)):
                names[ours] = other
        if profile and not any(map(_is_axis, names)):
            names["velocity"] = ordered[0]  # its unit may yet show it to be a frequency
    if not any(map(_is_spectrum, names)):
        names |= {name: name for name in free if SPECTRUM_COLUMN.fullmatch(name)} | names
    if not any(map(_is_spectrum, names)):
        left = [name for name in free if name not in names.values()]
        lone = left[0] if settings.quantity and len(left) == 1 else _other(columns, left, "value")
        if lone := ordered[1] if profile else lone:
            names[_quantity(columns.by_name[lone], settings, judge, stem)] = lone
    spectra = list(filter(_is_spectrum, names))
    if len(spectra) == 1 and not _has_line(spectra[0]) and (rms := _other(columns, free, "rms")):
        names.setdefault(f"{spectra[0]}_rms", rms)
    for name in free if strict and not (settings.columns or profile) else ():
        if name not in names.values() and not _OTHER_NAMES["frequency"].fullmatch(name):
            raise judge.refusal(_unknown(columns.by_name[name].title, _spelt_out(name)))
    for name in () if strict or settings.columns else free:
        if re.match(rf"({'|'.join(QUANTITIES)})_\d{{4}}", _spelt_out(name)):
            judge.warn(_unknown(columns.by_name[name].title, _spelt_out(name)))
    for name in names.values():
        only_once(columns, name)
    return names


def _other(columns: Columns, free: list[str], ours: str) -> str | None:
    """In a row of a table, an array outranks a single number such as the source's VLSR."""
    sizes = {n: len(columns.by_name[n].cells) for n in free if _OTHER_NAMES[ours].fullmatch(n)}
    found = [name for name, size in sizes.items() if size == max(sizes.values())]
    return found[0] if len(found) == 1 else None


def _quantity(column: Column, settings: TableSettings, judge: Judge, stem: str) -> str:
    """What a spectrum that has none of our names holds."""
    in_name = {word.lower() for word in _QUANTITY_IN_NAME.findall(stem)}
    if settings.quantity or len(in_name) == 1:
        return settings.quantity or in_name.pop()
    unit = settings.unit or own_unit(column, []) or column.title
    if parse_unit(unit) or "jy" in unit.lower():
        return "tb"
    if re.search("(?i)optical.?depth", f"{column.title} {column.label}"):
        return "tau"
    raise judge.refusal(
        f"nothing says what its column {column.title[:40]!r} holds. Set `table.quantity` "
        f"(--quantity) to one of {', '.join(QUANTITIES)}. {EXPECTED}"
    )


def _unknown(title: str, name: str) -> str:
    options = ["velocity", *(f"{q}_{n}" for q in ("velocity", "tbg") for n in LINES)]
    options += [f"{q}_{n}{end}" for q in QUANTITIES for n in LINES for end in ("", "_rms")]
    close = get_close_matches(name, options, n=1, cutoff=0.75)
    guess = f" Did you mean {close[0]}?" if close else ""
    return (
        f"unknown column {title[:40]!r}.{guess} Rename it, map it with `table.columns` "
        "(--column), or leave it out with `table.ignore` in a --config file."
    )


def with_lines(names: dict[str, str], lines: list[int]) -> dict[str, str]:
    """Give the names that lack a line to each of these."""
    named = {ours: name for ours, name in names.items() if _has_line(ours) or _is_axis(ours)}
    for ours in names.keys() - named.keys():
        kind, mark, end = ours.partition("_")
        for line in lines:
            named.setdefault(f"{kind}_{line}{mark}{end}", names[ours])
    return named


def named_lines(names: dict[str, str]) -> list[int] | None:
    """The lines that the spectra's names give, or None if one of them gives none."""
    spectra = list(filter(_is_spectrum, names))
    return sorted({int(s[-4:]) for s in spectra}) if all(map(_has_line, spectra)) else None
