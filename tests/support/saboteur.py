"""The ohsurvey command, with workers that die on meeting the second segment of the source S0.

    python saboteur.py ARGUMENTS...            the command
    python saboteur.py MPIPool|MultiPool CONFIG    `ohsurvey.run` on the caller's own pool

The first $DEATHS workers to meet it die, and each leaves a file in the folder $GRAVES. A dask
worker imports this script as it starts, and so is sabotaged too.
"""

import os
import signal
import sys
from contextlib import nullcontext
from pathlib import Path

from ohsurvey._survey.fitting import Fitting

COMMAND = [sys.executable, __file__]


def sabotage(graves, deaths):
    """Sabotage this process, and those forked from it."""
    honest = Fitting.fit_segment

    def fit_segment(self, number):
        if (self.entry[1].name, number) == ("S0", 1) and len(list(graves.iterdir())) < deaths:
            (graves / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return honest(self, number)

    graves.mkdir(exist_ok=True)
    Fitting.fit_segment = fit_segment


if "GRAVES" in os.environ:
    sabotage(Path(os.environ["GRAVES"]), int(os.environ["DEATHS"]))

if __name__ == "__main__":
    if not sys.argv[1].endswith("Pool"):
        from ohsurvey._cli.main import main

        sys.exit(main())
    import schwimmbad

    import ohsurvey

    # An MPIPool closes itself at exit. A second closing sends a message to ranks that are already
    # finalising, for which MPICH may end the job with status 9.
    mpi = sys.argv[1] == "MPIPool"
    with nullcontext(schwimmbad.MPIPool()) if mpi else schwimmbad.MultiPool(2) as pool:
        ohsurvey.run(sys.argv[2], pool=pool)
        print("still open:", pool.map(abs, [-1, -2]))
