"""Write `run-vN`, the sample of today's format that later releases must still open.

    python tests/data/make_run.py

It never replaces a sample: delete one by hand, and only if its format has not been released.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from ohsurvey._catalogue.schema import FORMAT_VERSION  # noqa: E402
from ohsurvey._cli.main import main  # noqa: E402
from ohsurvey._settings.load import RunConfig, validated  # noqa: E402
from ohsurvey._survey.survey import run_survey  # noqa: E402
from support.surveys import write_field  # noqa: E402

SETTINGS = {
    "preset": "thor",
    "ladder": {"draws": 20},
    "lines": {line: {"cube": f"oh_{line}.fits"} for line in (1665, 1667)},
    "sightlines": {"catalogue": "sources.csv"},
    "execution": {"workers": 1},
}

with tempfile.TemporaryDirectory(prefix="survey-") as folder:
    os.chdir(folder)
    write_field(Path(), 4, shape=(5, 6), channels=48, cloudy=0.5, seed=1)
    with Path("sources.csv").open("a") as sources:
        sources.write("elsewhere,10.0,10.0\n")
    print(run_survey(validated(RunConfig, SETTINGS, "settings")))
    # A corrected and combined catalogue, for the tables and attributes that a run lacks.
    Path("edits.toml").write_text('[[edit]]\nname = "S1"\nreject = [0]\nseed = 5\nnote = "τ"\n')
    assert main(["refit", "run", "edits.toml", "-o", "corrected.h5"]) == 0
    assert main(["combine", "run", "corrected.h5", "-o", "combined.h5"]) == 0
    shutil.copytree("run", HERE / f"run-v{FORMAT_VERSION}")
    shutil.copy("combined.h5", HERE / f"combined-v{FORMAT_VERSION}.h5")
    os.chdir(HERE)
