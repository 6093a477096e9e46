"""The measurements of `scaling.py`, each of which needs a process to itself."""

import json
import math
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from astropy.table import Table

import ohsurvey
from ohsurvey._catalogue.parts import read_part, write_part
from ohsurvey._catalogue.rows import concatenate
from ohsurvey._extraction.describe import describe
from ohsurvey._extraction.field import open_field
from ohsurvey._settings.load import load_config, load_fit_config
from ohsurvey._survey.backlog import Backlog
from ohsurvey._survey.fitting import record_of
from ohsurvey._survey.forecast import forecast, peak_memory
from ohsurvey._survey.master import Master
from ohsurvey._survey.merge import merge_run
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.state.shards import WHOLE
from ohsurvey._survey.survey import Run, run_survey, with_execution, workers_on_demand
from ohsurvey._survey.tables import fit_tables
from ohsurvey._survey.worker import Batch, Extraction, Part, Report, one_thread

QUIET = Progress(quiet=True)
EMPTY_TASKS = 3000


def warm_up(task):
    """Import, load and fit once. The pause lets every worker get such a task."""
    config = load_config(task)
    with one_thread():
        for entry in describe(open_field(config), 4).sample:
            record_of(entry, config.fit, 60)
    time.sleep(1)


def work(config):
    """Extraction and fitting, once the workers are up."""
    with workers_on_demand(config.execution, QUIET) as pool:
        run = Run(config, WHOLE, QUIET)
        for _ in range(2):
            list(pool().map_unordered(warm_up, [sys.argv[2]] * pool().size))
        began = time.perf_counter()
        run.fit_missing(pool)
        return {"seconds": time.perf_counter() - began, "memory": peak_memory()}


def unshared(config):
    """The same, with a master that never lets a sightline be shared."""
    Backlog.patience = lambda *_: math.inf
    return work(config)


def table(path, engine, workers):
    """All of `ohsurvey fit` but Python's start-up: reading, starting workers, fitting, merging."""
    ohsurvey.fit(Table.read(path)[:100])  # to load the code
    import_module("emcee")
    config = load_fit_config(engine=engine, execution={"workers": workers})
    output = path.with_suffix(".h5")
    began = time.perf_counter()
    fit_tables([path], output, config, overwrite=True, quiet=True)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "segments": len(ohsurvey.open_catalogue(output).segments)}


def batch(config):
    """The time of a default batch of empty sightlines, which is the quickest kind."""
    run = Run(config, WHOLE, QUIET)
    size, row_bytes = Extraction(run.job, 0, run.tiles[0]).run()
    Batch(run.job, 0, size, 0, 1, 30).run()
    began = time.process_time()
    report = Batch(run.job, 0, size, 0, min(size, config.execution.batch_size), 30).run()
    seconds = time.process_time() - began
    backlog = Backlog(config.execution)
    backlog.add_tile(0, 10**9, row_bytes)
    backlog.add(0, [(0, 10**9)])
    backlog.note_pace(report.fitted, seconds)
    rows = backlog.take(config.execution.checkpoint_seconds, sharing=1)[3]
    return {"rows": rows, "seconds": seconds * rows / report.fitted}


def pretend(task):
    """A worker's reply, with none of its work."""
    if isinstance(task, Extraction):
        return 10**9, 1
    if isinstance(task, Batch):
        return Report(task.stop - task.start, 0, 1e-3, Part(task.job.folder.block_path(0), 2**30))
    return None


class Enough(Exception):
    pass


def empty(config):
    """The CPU time of the real master (and of dask's scheduler, in its process) for one task."""
    with workers_on_demand(config.execution, QUIET) as start:
        pool, run = start(), Run(config, WHOLE, QUIET)
        submit, clock = pool.submit, []

        def submit_empty(_, task):
            clock.append(time.process_time())
            if len(clock) > EMPTY_TASKS:
                raise Enough
            submit(pretend, task)

        pool.submit = submit_empty
        if pool.backend == "dask":
            # dask gathers its messages into bundles when many tasks are under way.
            pool._take_census, pool.size = lambda: None, 250
        try:
            Master(run.job, run.tiles, Ledger(run.job.run), config.execution, QUIET).run(pool)
        except Enough:
            settled = clock[EMPTY_TASKS // 10 :]
            return {"master_seconds": (settled[-1] - settled[0]) / (len(settled) - 1)}


def merge(config):
    """The CPU time and memory of the merge's master."""
    with workers_on_demand(config.execution, QUIET) as pool:
        workers = pool if config.execution.workers > 1 else None
        if workers:
            workers()
        began = time.process_time()
        merge_run(RunFolder(config.output), QUIET, pool=workers)
        return {"seconds": time.process_time() - began, "memory": peak_memory()}


def multiply(config):
    """Run a survey of one tile, and repeat its results under new keys, as if it were far larger."""
    copies, config = config.execution.workers, with_execution(config, {"workers": 1})
    run_survey(config, quiet=True)
    folder, rng = RunFolder(config.output), np.random.default_rng(0)
    (path,) = folder.parts()
    rows, attrs = read_part(path)
    path.unlink()
    size = len(rows["sightlines"])

    def copy(number):
        copied = {name: array.copy() for name, array in rows.items()}
        for table in (a for a in copied.values() if "sightline" in (a.dtype.names or ())):
            table["sightline"] += number * size
            for column in (table[name] for name in table.dtype.names):
                if column.dtype.kind == "f" and len(np.unique(column)) > 20:
                    column *= 1 + 1e-3 * rng.random(len(column))  # or it would compress too well
        return copied

    for numbers in np.array_split(rng.permutation(copies), copies // 20):
        done = [(0, size * n, size * (n + 1)) for n in numbers.tolist()]
        own = attrs | {"sizes": [(0, copies * size)], "done": done}
        write_part(folder.new_part_path(WHOLE), concatenate(map(copy, numbers)), own)
    return {"sightlines": copies * size}


def expected(config):
    field = open_field(config)
    _, cost = forecast(config, field, describe(field), seconds=10)
    memory = max(cost.worker_memory, cost.master_memory)
    return {"cpu_seconds": cost.cpu_seconds, "memory": memory, "disk": cost.disk}


def whole(config):
    run_survey(config, quiet=True)
    return {"cpu_seconds": time.process_time(), "memory": peak_memory()}


if __name__ == "__main__":
    what, path, backend, workers = sys.argv[1:]
    if what == "table":
        print(json.dumps(table(Path(path), backend, int(workers))))
        sys.exit()
    probes = {"forecast": expected, "run": whole} | {
        f.__name__: f for f in (work, unshared, batch, empty, merge, multiply)
    }
    config = with_execution(load_config(Path(path)), {"backend": backend, "workers": int(workers)})
    print(json.dumps(probes[what](config)))
