"""Whether a component's four lines look like those of ordinary gas."""

from collections.abc import Mapping

import numpy as np

from ohsurvey._inference.preparation.masks.masers import MASER_FWHM, MASER_KELVIN
from ohsurvey._inference.summaries.posterior import PosteriorSummary
from ohsurvey._model.lines import SUM_RULE
from ohsurvey._results import Estimate
from ohsurvey._sightline import LINES, MAIN_LINES

SIGNIFICANT = 3.0  # σ by which a value must pass a limit to earn a flag
MAIN_RATIO = (0.5, 4.0)  # 1667 over 1665 MHz; ordinary gas gives 1 to 1.8
OVER_ABSORPTION = 3.0  # a satellite's emission over any line's absorption; conjugates give 1
OVER_EMISSION = 4.0  # one line's brightness over every other's; thermal gas gives at most 1.8


def _sigma(estimate: Estimate) -> float:
    return (estimate.hi - estimate.lo) / 2


def is_maser_like(own: dict[str, Estimate]) -> bool:
    """An inverted main line, a satellite that outshines all absorption, or emission that is
    in one line alone, too bright and narrow, or far stronger at 1665 than at 1667 MHz."""
    tau = {line: own[f"tau_{line}"] for line in LINES if f"tau_{line}" in own}
    deepest = max([0.0, *(x.median + _sigma(x) for x in tau.values())])
    if any(
        x.median < -SIGNIFICANT * _sigma(x)
        and (line in (1665, 1667) or -x.median > OVER_ABSORPTION * deepest)
        for line, x in tau.items()
    ):
        return True
    tb = sorted(
        (own[f"tb_{line}"] for line in LINES if f"tb_{line}" in own), key=lambda x: -x.median
    )
    if tb and tb[0].lo > MASER_KELVIN and own["fwhm"].median < MASER_FWHM:
        return True
    if len(tb) < 2 or tb[0].median <= 0:
        return False
    if tb[0] is own.get("tb_1665") and has_odd_main_lines(own):
        return True
    return tb[0].median > OVER_EMISSION * max(abs(x.median) + _sigma(x) for x in tb[1:])


def has_odd_main_lines(own: dict[str, Estimate]) -> bool:
    """Whether the ratio of the main lines lies outside `MAIN_RATIO` by more than 3σ."""
    kind = "tb" if "tb_1667" in own else "tau"
    lower, upper = (own.get(f"{kind}_{line}") for line in MAIN_LINES)
    if not (lower and upper):
        return False
    sign = np.sign(max(lower.median, upper.median, key=abs))
    return any(
        side * sign * (upper.median - ratio * lower.median)
        > SIGNIFICANT * np.hypot(_sigma(upper), ratio * _sigma(lower))
        for side, ratio in zip((-1, 1), MAIN_RATIO, strict=True)
    )


def breaks_sum_rule(summary: PosteriorSummary, k: int) -> bool:
    """Whether component k's four optical depths break the sum rule significantly."""
    if not all(f"tau_{line}" in summary.columns for line in LINES):
        return False
    peaks = np.array([summary.columns[f"tau_{line}"][:, k] for line in LINES])
    residual = SUM_RULE @ peaks
    return bool(abs(residual.mean()) > SIGNIFICANT * residual.std() + 1e-9 * np.abs(peaks).max())


def is_satellite_only(powers: Mapping[int, float]) -> bool:
    """Whether one satellite line alone shows a component, given each observed line's (S/N)²."""
    line = max(powers, key=powers.__getitem__)
    others = sum(powers.values()) - powers[line]
    has_main = any(main in powers for main in MAIN_LINES)
    return line not in MAIN_LINES and has_main and others < SIGNIFICANT**2
