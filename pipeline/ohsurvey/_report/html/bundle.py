"""The files from which the page loads its data. `scripts/loading.js` reads them.

A page that is opened from disk may load scripts but may not fetch files. So each file is a script
that hands over two compressed strings: a JSON document, and the arrays to which it refers.
"""

import base64
import json
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FASTEST = 1  # zlib's higher levels save a few per cent, in several times the time


class Bundle:
    """Arrays for one file. They are kept in single precision, as the catalogue keeps spectra."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = [np.empty(0)]
        self.size = 0

    def add(self, values: NDArray[Any]) -> dict[str, tuple[int, int]]:
        """What to put in the document, where the page will find these values."""
        self._arrays.append(values)
        self.size += len(values)
        return {"slice32": (self.size - len(values), self.size)}

    def script(self, name: str, stamp: str, document: Any) -> bytes:
        """The file's contents. Arrays in the document itself become lists."""
        text = json.dumps(document, separators=(",", ":"), allow_nan=False, default=_as_list)
        with np.errstate(over="ignore"):  # absurd values become infinite, and are not drawn
            numbers = np.concatenate(self._arrays, dtype="<f4")
        packed = (zlib.compress(part, _FASTEST) for part in (text.encode(), _squeezed(numbers)))
        arguments = (name.encode(), stamp.encode(), *map(base64.b64encode, packed))
        return b'ohsurveyData("%s","%s","%s","%s");\n' % arguments


def _squeezed(numbers: NDArray[np.float32]) -> bytes:
    """The same bits, arranged so that a smooth curve compresses to almost nothing.

    These are the second differences of the numbers taken as integers, raised by 128 so that a
    small one fills only its lowest byte. All the lowest bytes come first, then the next, and so on.
    """
    bends = np.diff(numbers.view("<u4"), 2, prepend=np.zeros(2, "<u4")) + np.uint32(128)
    return bends.view("u1").reshape(-1, 4).T.tobytes()


def _as_list(values: NDArray[Any]) -> list[Any]:
    if values.dtype.kind == "S":
        return [text.decode() for text in values.tolist()]
    if values.dtype.kind != "f":
        return values.tolist()
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]
