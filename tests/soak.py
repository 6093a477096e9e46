"""Strike a small survey with random faults, and check that no run ends in a wrong catalogue.

    python tests/soak.py --faults 200 --seed 0

Each run that is struck must finish with the catalogue of an unbroken run of the inputs that it
names, or refuse in plain words. After a few faults the run is finished as its messages advise, and
must then give the unbroken catalogue and leave nothing behind. The seed fixes each fault and the
stage at which it strikes; the instant depends on the machine.
"""

import argparse
import hashlib
import json
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import psutil

import ohsurvey
from support.forked import Forked
from support.reference import SHARING, write_crowded_field
from support.surveys import science, write_config

SOURCES, CROWDED = 5, 1
CUBE = "oh_1667.fits"
FAULTS_PER_FOLDER = 5
STEPS = 16  # about half of the files that an unbroken run begins and ends
PATIENCE_SECONDS = 120
REFUSED, STOPPED, INTERRUPTED, KILLED = 2, 75, 130, -signal.SIGKILL


class Soak:
    """Two surveys that differ in one cube, their unbroken catalogues, and a folder to abuse."""

    def __init__(self, root, seed):
        self.rng, self.folder, self.run = random.Random(seed), root / "work", root / "work" / "run"
        self.ours, self.other = root / "ours", root / "other"
        write_crowded_field(self.ours, SOURCES, CROWDED, seed=1)
        write_crowded_field(self.other, SOURCES, CROWDED, seed=1)
        content = bytearray((self.ours / CUBE).read_bytes())
        content[2883::4] = bytes(byte and byte ^ 0x55 for byte in content[2883::4])  # last bits
        (self.other / CUBE).write_bytes(content)
        self.unbroken = {}
        for field in (self.ours, self.other):
            done = ohsurvey.run(write_config(field / "a.toml", field), workers=1, quiet=True)
            self.unbroken[hashlib.sha256((field / CUBE).read_bytes()).hexdigest()] = science(
                done.path
            )
        assert science(self.ours / "run/catalogue.h5") != science(self.other / "run/catalogue.h5")
        self.config, self.rival = self.folder / "survey.toml", self.folder / "rival.toml"

    def begin(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        shutil.copytree(self.ours, self.folder, ignore=shutil.ignore_patterns("run"))
        write_config(self.config, self.folder, tables=SHARING)
        write_config(self.rival, self.other, tables=SHARING)

    def start(self, config=None, workers=None, before=None):
        workers = workers or self.rng.choice([1, 1, 2, 3])
        command = ("run", config or self.config, "--overwrite", "--workers", workers)
        return Forked(*command, before=before)

    @contextmanager
    def part_way(self, workers=None, first_step=0):
        """A run that has begun or ended a random number of files, or None if it ended first."""
        reading, writing = os.pipe()

        def tell(event, arguments):
            if event in ("open", "os.rename") and str(arguments[0]).endswith(".tmp"):
                os.write(writing, b"m" if ".catalogue" in str(arguments[0]) else b"-")

        with self.start(workers=workers, before=lambda: sys.addaudithook(tell)) as process:
            os.close(writing)
            with os.fdopen(reading, "rb", buffering=0) as steps:
                for _ in range(self.rng.randrange(first_step, STEPS) + 1):
                    if (step := steps.read(1)) != b"-":  # The merge is the last chance.
                        break
                if not step:
                    self.check_ending(process, 0)
                yield process if step else None

    def check_ending(self, process, *allowed, check_catalogue=True):
        output = process.communicate(PATIENCE_SECONDS)[0]
        status = process.returncode
        assert status in allowed and "Traceback" not in output, f"exit {status}:\n{output}"
        if status == 0 and check_catalogue:
            self.check_catalogue()
        elif status > 0:
            assert "ohsurvey: " in output, output
        return status, output

    def check_catalogue(self):
        """It is the unbroken catalogue of the cube that it names."""
        path = self.run / "catalogue.h5"
        with h5py.File(path) as file:
            inputs = json.loads(file.attrs["inputs"])
        (digest,) = (file["sha256"] for file in inputs if file.get("path", "").endswith(CUBE))
        assert science(path) == self.unbroken[digest]

    def strike(self, act, *allowed, workers=None):
        """Run, and `act` on the process part-way. Gives the exit status, or None if too late."""
        with self.part_way(workers) as process:
            if process is None:
                return None
            struck = False
            with suppress(ProcessLookupError, psutil.NoSuchProcess):
                struck = act(process) is not False
            status, _ = self.check_ending(process, 0, *allowed)
        return status if struck else None

    def kill_worker(self):
        def act(process):
            workers = psutil.Process(process.pid).children()
            return self.rng.choice(workers).kill() if workers else False

        return self.strike(act, workers=2)

    def kill_master(self):
        return self.strike(Forked.kill, KILLED)

    def kill_all(self):
        return self.strike(lambda process: os.killpg(process.pid, signal.SIGKILL), KILLED)

    def send_signal(self):
        number = self.rng.choice([signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
        return self.strike(lambda p: os.killpg(p.pid, number), STOPPED, INTERRUPTED, -number)

    def fill_disk(self):
        room = self.rng.choice([0, 500, 5_000, 30_000])

        def act(process):
            for each in (master := psutil.Process(process.pid), *master.children()):
                resource.prlimit(each.pid, resource.RLIMIT_FSIZE, (room, room))

        return self.strike(act, REFUSED)

    def damage_file(self):
        if self.rng.random() < 0.6:
            self.kill_all()
        else:
            self.finish()
        by_kind = {}
        for path in sorted(self.run.rglob("*")):
            if path.is_file() and not path.name.startswith(".") and path.parent.name != "damaged":
                by_kind.setdefault(
                    path.name if path.parent == self.run else path.parent, []
                ).append(path)
        if not by_kind:
            return None
        kin = self.rng.choice(list(by_kind.values()))
        path = self.rng.choice(kin)
        content = bytearray(path.read_bytes())
        place = self.rng.randrange(len(content))
        content[place] ^= 1 << self.rng.randrange(8)
        foreign = sorted(
            (self.other / "run" / path.parent.relative_to(self.run)).glob("*" + path.suffix)
        )
        damaged = [
            content,
            content[:place],
            bytes(len(content)),
            self.rng.choice(foreign).read_bytes(),
        ]
        if (choice := self.rng.choice([*damaged, None])) is None:
            path.unlink()
        else:
            path.write_bytes(choice)
        return self.finish()

    def second_run(self):
        """The same run again, or another cube's with --overwrite, while the first job lives."""
        config = self.rng.choice([self.config, self.rival])
        with self.part_way(first_step=3) as first:  # by when the folder is claimed
            if first is None:
                return None
            with self.start(config) as second:
                self.check_ending(first, 0, REFUSED, check_catalogue=False)
                status, _ = self.check_ending(second, 0, REFUSED)
        return status

    def replace_input(self):
        def act(process):
            shutil.copy2(self.other / CUBE, self.folder / "new")
            (self.folder / "new").replace(self.folder / CUBE)

        status = self.strike(act, REFUSED)
        shutil.copy(self.ours / CUBE, self.folder / CUBE)
        return status

    def finish(self):
        """Finish the run, doing as a refusal advises. Gives the first exit status."""
        with self.start() as process:
            status, output = self.check_ending(process, 0, REFUSED)
        if status == REFUSED:
            assert "run.json" in output, output
            (self.run / "run.json").unlink()
            with self.start() as process:
                self.check_ending(process, 0)
        assert self.is_finished(), list(self.run.rglob(".*"))
        return status

    def is_finished(self):
        """Whether the folder has our unbroken catalogue, and no hidden file."""
        path, unbroken = self.run / "catalogue.h5", self.ours / "run" / "catalogue.h5"
        return (
            path.exists() and science(path) == science(unbroken) and not any(self.run.rglob(".*"))
        )


FAULTS = (
    Soak.kill_worker,
    Soak.kill_master,
    Soak.kill_all,
    Soak.send_signal,
    Soak.fill_disk,
    Soak.damage_file,
    Soak.second_run,
    Soak.replace_input,
)


def soak(root, faults, seed):
    """Strike until so many faults have hit a run. Counts how each kind of fault ended."""
    field, endings, waiting = Soak(root, seed), Counter(), []
    while endings.total() < faults:
        field.begin()
        for _ in range(min(FAULTS_PER_FOLDER, faults - endings.total())):
            waiting = waiting or field.rng.sample(FAULTS, len(FAULTS))
            status = waiting[-1](field)
            if status is not None:
                ending = {0: "finished", REFUSED: "refused"}.get(status, "stopped")
                endings[waiting.pop().__name__, ending] += 1
            if (field.run / "catalogue.h5").exists():
                break
        if status != 0 or not field.is_finished():
            field.finish()
        print(f"{endings.total()} of {faults} faults", file=sys.stderr, flush=True)
    return endings


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    root = Path(tempfile.mkdtemp(prefix="ohsurvey-soak-"))
    print(f"Working in {root}, which is kept if a check fails.", flush=True)
    endings = soak(root, arguments.faults, arguments.seed)
    shutil.rmtree(root)
    columns = ("finished", "refused", "stopped")
    print(f"{'':14}" + "".join(f"{column:>10}" for column in columns))
    for name in (fault.__name__ for fault in FAULTS):
        print(f"{name:14}" + "".join(f"{endings[name, column]:10}" for column in columns))
    print(f"{endings.total()} faults, and every run ended in the unbroken catalogue.")


if __name__ == "__main__":
    main()
