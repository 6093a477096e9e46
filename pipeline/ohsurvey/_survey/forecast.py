"""What a run will cost, from real fits to a random sample of its sightlines."""

import resource
import shutil
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt
from pathlib import Path

import numpy as np

from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.rows import Rows
from ohsurvey._catalogue.schema import POOLS
from ohsurvey._extraction.describe import Description, describe
from ohsurvey._extraction.field import Field, open_field
from ohsurvey._extraction.noise.chart import noise_chart
from ohsurvey._settings.load import RunConfig
from ohsurvey._sightline import Array
from ohsurvey._survey.backlog import BATCH_BYTES, large_part
from ohsurvey._survey.fitting import record_of
from ohsurvey._survey.progress import Progress, counted, duration
from ohsurvey._survey.survey import compile_once
from ohsurvey._survey.worker import one_thread

FIRST_SAMPLE, LARGEST_SAMPLE, GROWTH = 24, 5000, 3
SAMPLE_BYTES = 2**26
LONGEST_TRIAL_SECONDS = 60.0
FEW_DETECTIONS = 5
CHARTED, NOISIEST = 100, 90  # sightlines behind the chart of the noise, and the percentile shown

# Rough figures for what is not timed. `benchmarks/scaling.py` compares the totals with a real run.
BYTES_PER_CPU_SECOND = 4e8
COPIES_OF_A_TILE = 2
COPIES_OF_A_BATCH = 6
COPIES_OF_A_PART = 4
MERGE_BYTES_PER_SIGHTLINE = 18
MERGED_TABLES, LEAN_TABLES = 0.45, 0.25  # compressed in the catalogue, and in parts without spectra
UNITS = {"tau": "τ", "absorption": "1 − exp(−τ)", "texp": "K", "tb": "K"}


@dataclass(frozen=True)
class Forecast:
    """The cost of a whole run: CPU seconds with their sampling error, and bytes.

    ``disks`` has the run's folder and its catalogue under each choice of ``storage.spectra``.
    """

    cpu_seconds: float
    cpu_error: float
    worker_memory: float
    master_memory: float
    disk: float
    catalogue: float
    disks: dict[str, tuple[float, float]]


def size(n_bytes: float) -> str:
    """A number of bytes in the unit that suits it."""
    power = min(max(int(np.log10(max(n_bytes, 1)) // 3), 1), 5)
    scaled = n_bytes / 1000**power
    return f"{scaled:.{1 if scaled < 10 else 0}f} {'kMGTP'[power - 1]}B"


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def check(config: RunConfig, seconds: float) -> Iterator[str]:
    """The text of `ohsurvey check`, each piece as soon as it is known."""
    field = open_field(config)
    about = describe(field, FIRST_SAMPLE)
    yield from about.text
    yield from (f"Warning: {note}" for note in field.notes)
    yield f"Settings: preset {config.preset}, engine {config.engine}; output {config.output}"
    records, cost = forecast(config, field, about, seconds)
    yield from _about_sample(records, config)
    yield from _about_cost(cost, about, len(field.tiles), records, config.storage.spectra)
    nearest = next(folder for folder in (config.output, *config.output.parents) if folder.exists())
    if (free := shutil.disk_usage(nearest).free) < cost.disk:
        yield f"Warning: only {size(free)} is free in {nearest}."


def forecast(
    config: RunConfig, field: Field, about: Description, seconds: float
) -> tuple[list[Record], Forecast]:
    """Fit a sample for about `seconds`, and scale its cost up to the field."""
    compile_once(Progress())
    start_up, memory = time.process_time(), peak_memory()
    records = _trial_fits(config, field, about, seconds)
    began = time.thread_time()
    packed = {choice: pack(records, choice == "all") for choice in ("all", "detections")}
    packing = (time.thread_time() - began) / max(len(packed) * len(records), 1)

    count, times = about.sightlines, [record.cpu_seconds for record in records] or [0.0]
    unsampled = max(1 - len(records) / max(count, 1), 0.0)
    sizes = {c: _stored_bytes(rows) * count / max(len(records), 1) for c, rows in packed.items()}
    extracted = {"all": about.bytes_stored, "detections": 0}
    disks = {c: (extracted[c] + parts + merged, merged) for c, (parts, merged) in sizes.items()}
    results, (disk, catalogue) = sizes[config.storage.spectra][0], disks[config.storage.spectra]
    # Spectra are written and read; results are written, combined, read and merged.
    traffic = about.bytes_to_read + 2 * about.bytes_stored + 5 * results
    batch = min(about.tile_bytes, about.bytes_stored, BATCH_BYTES)
    part = min(results, max(large_part(results), batch))
    held = max(COPIES_OF_A_BATCH * batch, COPIES_OF_A_PART * part)
    tile = min(about.tile_bytes, max(about.bytes_stored, about.bytes_to_read))
    return records, Forecast(
        cpu_seconds=start_up
        + count * (float(np.mean(times)) + packing)
        + traffic / BYTES_PER_CPU_SECOND,
        cpu_error=count * float(np.std(times)) * sqrt(unsampled / len(times)),
        worker_memory=memory + max(COPIES_OF_A_TILE * tile, held),
        master_memory=memory + COPIES_OF_A_PART * part + MERGE_BYTES_PER_SIGHTLINE * count,
        disk=disk,
        catalogue=catalogue,
        disks=disks,
    )


def _stored_bytes(rows: Rows) -> Array:
    """What rows take in parts and in the catalogue, less the axes that a whole run shares."""
    pools = sum(rows[name].nbytes for name in POOLS)
    tables = sum(array.nbytes for array in rows.values() if array.dtype.names)
    lean = np.isfinite(rows["channel_sets"]["dropped"]).any()
    return pools + tables * np.array([LEAN_TABLES if lean else 1.0, MERGED_TABLES])


def _trial_fits(
    config: RunConfig, field: Field, about: Description, seconds: float
) -> list[Record]:
    """A few sightlines can take most of the time, so the sample grows while time allows."""
    limit = min(config.execution.max_seconds, max(seconds, LONGEST_TRIAL_SECONDS))
    most = min(about.sightlines, LARGEST_SAMPLE)
    most = min(most, SAMPLE_BYTES * about.sightlines // max(about.bytes_stored, 1))
    records: dict[int, Record] = {}
    settings, deadline = config.fit, time.monotonic() + seconds
    sample, wanted, reading = about.sample, FIRST_SAMPLE, 0.0
    with one_thread():
        while True:
            for index in np.random.default_rng(0).permutation(len(sample)):
                if (key := sample[index][0]) not in records:
                    records[key] = record_of(sample[index], settings, limit)
                if time.monotonic() > deadline:
                    break
            began = time.monotonic()
            if wanted >= most or began + GROWTH * reading > deadline:
                return list(records.values())
            wanted = min(GROWTH * wanted, most)
            sample = describe(field, wanted).sample
            reading = time.monotonic() - began


def _about_sample(records: list[Record], config: RunConfig) -> Iterator[str]:
    if not records:
        yield "\nWarning: the sample holds no sightline. Check the settings under [sightlines]."
        return
    statuses = Counter(record.status for record in records)
    fits = [record.fit for record in records if record.fit]
    yield (
        f"\nSample of {counted(len(records), 'sightline')}: "
        + ", ".join(f"{n:,} {status}" for status, n in statuses.most_common())
        + f"; {sum(bool(fit.components) for fit in fits):,} with components"
    )
    reasons = {record.status: record.reason for record in records if record.status != "ok"}
    yield from (f"  {status}: {reason}" for status, reason in reasons.items())
    noise = defaultdict(list)
    for spectrum in (spectrum for fit in fits for spectrum in fit.spectra):
        noise[spectrum.line, spectrum.kind].append((spectrum.rms, spectrum.correlation_length))
    ratios = _noise_ratios(records, config)
    for (line, kind), values in sorted(noise.items()):
        rms, correlation = np.transpose(values)
        low, median, high = np.percentile(rms, [10, 50, 90])
        smoothed = f", correlated over {np.median(correlation):.1f} channels"
        yield (
            f"  noise at {line} MHz  {median:.2g} in {UNITS[kind]} a channel "
            f"(most from {low:.2g} to {high:.2g}){smoothed if np.median(correlation) > 1.2 else ''}"
        )
        if (line, kind) in ratios:
            yield from (f"    {text}" for text in noise_chart(*ratios[line, kind]))


def _noise_ratios(
    records: list[Record], config: RunConfig
) -> dict[tuple[int, str], tuple[Array, Array]]:
    """For each spectrum, its velocities, and how its noise runs in the noisier sightlines."""
    settings, velocities, found = config.model_dump(mode="json"), {}, defaultdict(list)
    for record in [record for record in records if record.fit][:CHARTED]:
        for own in record.channels(settings):
            if own.adopted:
                key = own.spectrum.line, str(own.spectrum.kind)
                velocities[key] = own.velocity
                found[key].append(np.where(own.blank, 1.0, own.rms / own.adopted.rms))
    return {key: (velocities[key], np.percentile(found[key], NOISIEST, axis=0)) for key in found}


def _about_cost(
    cost: Forecast, about: Description, n_tiles: int, records: list[Record], storage: str
) -> Iterator[str]:
    error = f", ± {cost.cpu_error / cost.cpu_seconds:.0%} from the sampling"
    hours = np.format_float_positional(cost.cpu_seconds / 3600, 2, fractional=False, trim="-")
    yield "\nEstimated cost, on processors like this one:"
    alone = f"{duration(cost.cpu_seconds)} on one core"
    yield f"  CPU time  {hours} hours ({alone}){error * bool(cost.cpu_error)}"
    yield f"  memory    {size(cost.worker_memory)} a worker, {size(cost.master_memory)} the master"
    yield f"  disk      {size(cost.disk)}, of which the catalogue is {size(cost.catalogue)}"
    for choice, (disk, catalogue) in cost.disks.items():
        if choice != storage:
            sizes = f"{size(disk)} and {size(catalogue)}"
            yield f'            or {sizes} with storage.spectra = "{choice}"'
    if storage != "all":
        yield f"            and, until it ends, up to {size(about.tile_bytes)} for each worker"
    yield f"  reading   {size(about.bytes_to_read)} of the cubes, in {counted(n_tiles, 'tile')}"
    detections = sum(bool(record.fit and record.fit.components) for record in records)
    if any(record.status == "failed" for record in records):
        yield "Some trial fits failed or were cut short, so the CPU time may be far higher."
    elif detections < FEW_DETECTIONS and len(records) < about.sightlines:
        yield "Clouds take most of the time, and the sample has few: try a larger --seconds."
