"""Whether `link` finds, separates and measures extended clouds, and finds none in noise.

The spectra go straight to the search, with their true noise. Fitting each pixel first would cost
a hundred times more, and gives `link` only the noise, masks and baselines.
"""

import tempfile
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from scipy.stats import norm

from ohsurvey._simulation.extended import ExtendedCloud, Observation, Telescope
from ohsurvey._simulation.extended_scenes import SCENES
from ohsurvey._structures.finding.clouds import profile_overlap
from ohsurvey._structures.following import Following, Structure
from ohsurvey._structures.grid import with_measured_noise
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import (
    Experiment,
    Headline,
    Row,
    Trial,
    column,
    measured,
    where,
)
from ohsurvey._validation.statistics import Share

TITLES = {
    "brightness": "brightness",
    "absorption": "four lines in absorption",
    "filament": "a curved filament",
}
NOISE_FIELDS = 10  # in each trial, since they cost so little
SNR_EDGES = (1, 2, 3, 4, 5, 6)
LEAST_SIGNIFICANT = {3: 0.55, 4: 0.85}  # by the lower edge of the bin
LEAST_WHOLE, LEAST_SEPARATED, MOST_FALSE = 0.9, 0.85, 0.05
WITHIN_ONE, LEAST_WITHIN_THREE = (0.55, 0.85), 0.97
BLEND_SNR = 5.0
BLEND_TOLERANCE = 0.25  # of the FWHM: under half the least separation


def follow(observation: Observation) -> tuple[list[dict[str, Any]], float]:
    """Each structure's total at 1667 MHz with its members as maps, and the false ones expected."""
    with tempfile.TemporaryFile() as scratch:
        following = Following(
            with_measured_noise(observation.grid, observation), observation, scratch
        )
        for _ in (*following.search(), *following.measure()):
            pass
        found = [_as_maps(structure, observation.telescope) for structure in following.structures()]
    return found, following.expected_false


def _as_maps(structure: Structure, telescope: Telescope) -> dict[str, Any]:
    line = telescope.lines.index(1667)
    maps: dict[str, Any] = {
        name: np.full(telescope.shape, np.nan) for name in ("velocity", "fwhm", "area", "snr")
    }
    for members in structure.members():
        # With one line, the peak over its whole error; with several, their matched sum.
        alone = members["peak"][line] / members["peak_err"][line]
        own = (
            members
            | {"area": members["area"][line]}
            | ({"snr": alone} if len(telescope.lines) == 1 else {})
        )
        for name, image in maps.items():
            image[members["y"], members["x"]] = own[name]
    total = structure.sums().total[line]
    return maps | {"total": total[0], "error": np.sqrt(total[1] + (total[3:] ** 2).mean())}


def grade(
    telescope: Telescope, clouds: Sequence[ExtendedCloud], found: Sequence[dict[str, Any]]
) -> list[Row]:
    """A row for each cloud. Every structure counts as part of the cloud that it is most like."""
    snr, lit = [telescope.snr(cloud, clouds) for cloud in clouds], np.isfinite(telescope.noise)

    def likeness(structure: dict[str, Any], index: int) -> float:
        cloud = clouds[index]
        overlap = profile_overlap(
            cloud.centre, cloud.fwhm, structure["velocity"], structure["fwhm"]
        )
        return float(
            np.nansum(overlap**4 * snr[index] * structure["snr"]) / np.linalg.norm(snr[index])
        )

    parts: list[list[dict[str, Any]]] = [[] for _ in clouds]
    for structure in found:
        parts[max(range(len(clouds)), key=lambda i: likeness(structure, i))].append(structure)
    rows, placed = [], []
    for index, (cloud, own) in enumerate(zip(clouds, parts, strict=True)):
        row: Row = {"faint": float(index == 3), "structures": len(own)}
        significant = right = np.zeros(telescope.shape, bool)
        if own:
            best = max(own, key=lambda structure: likeness(structure, index))
            significant = best["snr"] >= 3
            right = np.abs(best["velocity"] - cloud.centre) < BLEND_TOLERANCE * cloud.fwhm
            row["deviation"] = (best["total"] - cloud.area(1667)[lit].sum()) / best["error"]
        for low, high in pairwise(SNR_EDGES):
            pixels = (snr[index] >= low) & (snr[index] < high)
            row |= {f"pixels_{low}": pixels.sum(), f"significant_{low}": significant[pixels].sum()}
        rows.append(row)
        placed.append(right)
    if len(clouds) > 1:  # the first two are the blend
        both = np.minimum(snr[0], snr[1]) > BLEND_SNR
        rows[0] |= {"blended": both.sum(), "separated": (placed[0] & placed[1])[both].sum()}
    return rows


def _trial(trial: Trial) -> list[Row]:
    rng, rows = trial.rng, list[Row]()
    for _ in range(NOISE_FIELDS if trial.case["scene"] == "noise" else 1):
        telescope, clouds = SCENES[trial.case["scene"]](rng)
        found, expected = follow(telescope.observe(rng, clouds))
        rows += (
            grade(telescope, clouds, found)
            if clouds
            else [{"false": len(found), "expected_false": expected}]
        )
    return rows


def _share(rows: Table, count: str, of: str) -> Share:
    return Share(*(int(np.nansum(column(rows, name))) for name in (count, of)))


def _percent(share: Share) -> str:
    """With no error, because neighbouring pixels are not independent trials."""
    return f"{100 * share.value:.0f}% of {share.trials:,}" if share.trials else "–"


def _headlines(table: Table) -> list[Headline]:
    headlines = []

    def add(label: str, target: str, result: object, met: bool, rows: Table) -> None:
        fields = len(rows) if "noise" in rows["scene"] else len(set(rows["trial"]))
        sound = bool(met and np.all(rows["error"] == ""))
        headlines.append(
            Headline(f"Structures, {label}", "Not given", target, str(result), sound, fields)
        )

    for scene, title in TITLES.items():
        rows = where(table, scene=scene)
        whole = Share.of(column(rows, "structures") == 1)
        add(
            f"{title}: clouds that are one structure",
            f"≥ {LEAST_WHOLE:.0%}",
            whole,
            whole.value >= LEAST_WHOLE,
            rows,
        )
        shares = {
            low: _share(rows, f"significant_{low}", f"pixels_{low}") for low in LEAST_SIGNIFICANT
        }
        add(
            f"{title}: members over 3σ at S/N 3 to 4, and 4 to 5",
            " and ".join(f"≥ {least:.0%}" for least in LEAST_SIGNIFICANT.values()),
            " and ".join(map(_percent, shares.values())),
            all(shares[low].value >= least for low, least in LEAST_SIGNIFICANT.items()),
            rows,
        )
        if scene != "filament":
            apart = _share(rows, "separated", "blended")
            add(
                f"{title}: pixels of a blend separated",
                f"≥ {LEAST_SEPARATED:.0%}",
                _percent(apart),
                apart.value >= LEAST_SEPARATED,
                rows,
            )
        one, three = (Share.of(np.abs(measured(rows, "deviation")) <= limit) for limit in (1, 3))
        low, high = WITHIN_ONE
        add(
            f"{title}: totals within one error, and three",
            f"{100 * low:.0f} to {high:.0%}, and ≥ {LEAST_WITHIN_THREE:.0%}",
            f"{one} and {three}",
            low - one.error <= one.value <= high + one.error
            and three.value + three.error >= LEAST_WITHIN_THREE,
            rows,
        )
    rows = where(table, scene="noise")
    false = Share.of(column(rows, "false") != 0)
    add("noise: fields with any", f"≤ {MOST_FALSE:.0%}", false, false.value <= MOST_FALSE, rows)
    return headlines


def _details(table: Table) -> list[Row]:
    details: list[Row] = []
    for scene, title in TITLES.items():
        rows = where(table, scene=scene)
        counts, faint = column(rows, "structures"), column(rows, "faint") == 1
        details.append(
            {
                "Field": title,
                "Clouds": len(rows),
                "Missed or merged": int((counts == 0).sum()),
                "In pieces": int((counts > 1).sum()),
                "Clouds of peak S/N 3.5 found": Share.of(counts[faint] > 0),
                "False structures, and their estimate": "",
            }
        )
    noise = where(table, scene="noise")
    false, expected = (np.nansum(column(noise, name)) for name in ("false", "expected_false"))
    last = {
        "Field": "noise",
        "False structures, and their estimate": f"{false:.0f} and {expected:.1f}",
    }
    return [*details, dict.fromkeys(details[0], "") | last]


def _draw(table: Table) -> Figure:
    figure, ((left, right),) = panels.panels(1, 2)
    middles, snr = np.array(SNR_EDGES[:-1]) + 0.5, np.linspace(SNR_EDGES[0], SNR_EDGES[-1])
    left.plot(snr, 100 * norm.cdf(snr - 3), color="0.6", ls="--", label="With the true shapes")
    deviations = []
    for colour, (scene, title) in zip(panels.COLOURS, TITLES.items(), strict=False):
        rows = where(table, scene=scene)
        shares = [_share(rows, f"significant_{low}", f"pixels_{low}") for low in SNR_EDGES[:-1]]
        left.plot(
            middles,
            [100 * share.value for share in shares],
            "o-",
            color=colour,
            label=title.capitalize(),
        )
        deviations.append(measured(rows, "deviation").clip(-4.9, 4.9))
    right.hist(
        deviations, np.linspace(-5, 5, 21), stacked=True, color=panels.COLOURS[: len(TITLES)]
    )
    z = np.linspace(-5, 5, 101)
    right.plot(z, 0.5 * sum(map(len, deviations)) * norm.pdf(z), color="0.6", ls="--")
    left.set(xlabel="True S/N in the pixel", ylabel="Members over 3σ (%)")
    right.set(xlabel="(Total − truth) / error", ylabel="Structures")
    panels.legend_below(figure, left)
    return figure


STRUCTURES = Experiment(
    "structures",
    "Clouds followed across the sky",
    [{"scene": scene} for scene in SCENES],
    quick=2,
    full=20,
    run=_trial,
    headlines=_headlines,
    details=_details,
    draw=_draw,
)
