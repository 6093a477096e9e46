"""Where a product goes, and what the user is told if it cannot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ohsurvey._atomic import replacing
from ohsurvey._errors import OHSurveyError


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Give a temporary name that becomes ``path``, whose folder is made if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            yield temporary
    except OSError as error:
        raise OHSurveyError(
            f"{path} cannot be written: {error.strerror or error}. Choose another place with -o."
        ) from None
