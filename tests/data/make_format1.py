"""Write tests/data/format1: a tiny run folder with its catalogue. Run it from the checkout.

Do so only while format 1 is unreleased. Afterwards, these files stand for those that users hold.
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.surveys import ohsurvey, write_config, write_field

TARGET = Path(__file__).parent / "format1"

with TemporaryDirectory() as scratch:
    field = Path(scratch)
    write_field(field, 4, shape=(5, 8), channels=48, cloudy=0.5, seed=1)
    with (field / "sources.csv").open("a", encoding="utf-8") as sources:
        sources.write("Ñ far away,10.0,10.0\n")
    ohsurvey("run", write_config(field / "run.toml", field, tables="[ladder]\ndraws = 20"))
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(field / "run", TARGET)
