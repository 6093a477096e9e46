"""Which code is running. A version number alone would miss an edit, or a forgotten raise."""

from ohsurvey._sources import PACKAGE, digest_of
from ohsurvey._version import __version__

# Taken on import, since an upgrade changes the files under a process that still runs the old code.
_SOURCES = [file for suffix in ("py", "toml") for file in PACKAGE.rglob(f"[!.]*.{suffix}")]
CODE = f"{__version__}+{digest_of(_SOURCES)[:12]}"

FIRST_RELEASE = "0.1.0"  # Its parts do not name their code.
