"""Results as short tables of plain text."""

from collections import Counter
from math import floor, isfinite, log10

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record
from ohsurvey._catalogue.schema import FEATURE_QUANTITIES, QUANTITIES
from ohsurvey._flags import Flag, flag_names
from ohsurvey._model.models import MODELS
from ohsurvey._results import Estimate, Feature, SegmentFit, SightlineFit
from ohsurvey._survey.progress import counted

LINE_WIDTH = 110
_SHOWN = [q for q in QUANTITIES if q.name != "log_n1" and not q.name.startswith("inv_tex")]
_SHOWN_OF_FEATURES = [
    q for q in FEATURE_QUANTITIES if not q.name.startswith(("ratio", "sum", "n_"))
]


def printable(text: str) -> str:
    """Text with its control characters spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def format_estimate(estimate: Estimate) -> str:
    """A median and its interval, to two figures of the error; lopsided errors are both given."""
    below, above = estimate.median - estimate.lo, estimate.hi - estimate.median
    error = (below + above) / 2
    if not isfinite(error) or error <= 0:
        spread = f" {above:+.2g} {-below:+.2g}" if error > 0 else ""
        return f"{estimate.median:.4g}{spread}" if isfinite(estimate.median) else "-"
    places = max(0, 1 - floor(log10(error)))
    if abs(above - below) <= 0.5 * error:
        return f"{estimate.median:z.{places}f} ± {error:.{places}f}"
    places = max(places, -floor(log10(min(below, above)))) if min(below, above) > 0 else places
    return f"{estimate.median:z.{places}f} {above:+.{places}f} {-below:+.{places}f}"


def outcome(record: Record) -> str:
    """What was found, or why nothing was, in a few words."""
    if record.fit is None:
        return f"not fitted ({record.status})"
    found = len(record.fit.components)
    count = counted(found, "component") if found else "no component"
    return f"{count}, {MODELS[record.fit.model].title} model"


def own_flags(segment: SegmentFit) -> Flag:
    """The flags of a segment that none of its components has."""
    flags = segment.flags
    for component in segment.components:
        flags &= ~component.flags
    return flags


def feature_cells(fit: SightlineFit) -> list[list[str]]:
    """A row of names, a row of units, and a row for each feature."""
    shown = [q for q in _SHOWN_OF_FEATURES if any(q.name in f.estimates for f in fit.features)]
    rows = [
        ["feature", *(q.name for q in shown), "components", "flags"],
        ["", *(q.unit.replace(" / ", "/") for q in shown), "", ""],
    ]
    for number, feature in enumerate(fit.features):
        members = ",".join(map(str, feature.components))
        cells = [_feature_cell(feature, q.name) for q in shown]
        rows.append([str(number), *cells, members, flag_names(feature.flags)])
    return rows


def _feature_cell(feature: Feature, name: str) -> str:
    if name in feature.limits:
        return f"< {feature.limits[name]:#.2g}"
    return format_estimate(feature.estimates[name]) if name in feature.estimates else "-"


def _flips(fit: SightlineFit) -> list[str]:
    return [
        f"Feature {number} has a satellite-line flip (probability {feature.p_flip:.2f}), with "
        f"{feature.flip[:4]} MHz inverted at the lower velocities."
        for number, feature in enumerate(fit.features)
        if feature.flip
    ]


def _masers(fit: SightlineFit) -> list[str]:
    lines = []
    for line in sorted({maser.line for maser in fit.masers}):
        own = [maser for maser in fit.masers if maser.line == line]
        top = max(own, key=lambda maser: maser.peak / maser.peak_err)
        unit = "times the continuum" if top.unit == "continuum" else printable(top.unit)
        lines.append(
            f"masers at {line} MHz: {counted(len(own), 'peak')}, up to {top.peak:.3g} {unit} at "
            f"{top.velocity:.2f} km/s"
        )
    return lines


def component_cells(fit: SightlineFit) -> list[list[str]]:
    """A row of names, a row of units, and a row for each component."""
    shown = [q for q in _SHOWN if any(q.name in c.estimates for c in fit.components)]
    rows = [
        ["", *(q.name for q in shown), "snr", "flags"],
        ["", *(q.unit.replace(" ", "") for q in shown), "", ""],
    ]
    for number, component in enumerate(fit.components):
        known = component.estimates
        cells = [format_estimate(known[q.name]) if q.name in known else "-" for q in shown]
        rows.append([str(number), *cells, f"{component.snr:.1f}", flag_names(component.flags)])
    return rows


def _aligned(rows: list[list[str]]) -> list[str]:
    """Cells as lines of text. Columns that do not fit go on below, with the first repeated."""
    first, *others = (
        [cell.ljust(max(map(len, column))) for cell in column] for column in zip(*rows, strict=True)
    )
    blocks = [first]
    for column in others:
        # The flags, which come last, would mean little on their own.
        if column is not others[-1] and len(blocks[-1][0]) + 2 + len(column[0]) > LINE_WIDTH:
            blocks.append(first)
        blocks[-1] = [f"{line}  {cell}" for line, cell in zip(blocks[-1], column, strict=True)]
    return [line.rstrip() for block in blocks for line in block if line.strip()]


def describe(record: Record) -> str:
    """One sightline's features, components, masers and noise."""
    lines = [f"{printable(record.sightline.name)}: {outcome(record)}"]
    fit = record.fit
    if fit is None:
        return "\n".join([*lines, *map(printable, record.reason.splitlines())])
    if fit.components:
        names, *rows = component_cells(fit)
        if fit.features:
            lines += [*_aligned(feature_cells(fit)), *_flips(fit), ""]
            names[0] = "component"
        lines += _aligned([names, *rows])
    lines += _masers(fit)
    lines.append("rms: " + ", ".join(f"{s.kind}_{s.line} {s.rms:.2g}" for s in fit.spectra))
    for segment in fit.segments:
        if own := own_flags(segment):
            lines.append(f"{segment.v_min:.1f} to {segment.v_max:.1f} km/s: {flag_names(own)}")
    if masked := Counter(mask.reason for mask in fit.masks):
        lines.append("masked: " + ", ".join(counted(n, reason) for reason, n in masked.items()))
    return "\n".join(lines)


def describe_catalogue(catalogue: Catalogue) -> str:
    """How many sightlines and components a catalogue holds."""
    rows = catalogue.array("sightlines", ["status", "n_components"])
    statuses = Counter(status.decode() for status in rows["status"].tolist())
    detail = ", ".join(f"{n:,} {status}" for status, n in statuses.most_common())
    return (
        f"{catalogue.path}{' (partial)' if catalogue.metadata.partial else ''}: "
        f"{counted(int(rows['n_components'].sum()), 'component')} in "
        f"{int((rows['n_components'] > 0).sum()):,} of {counted(len(rows), 'sightline')}"
        + (f" ({detail})" if detail else "")
    )
