"""Digests of the package's own source, found by following imports, wherever the files lie."""

import ast
import hashlib
from collections.abc import Iterable
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent


def source_of(module: str) -> Path | None:
    """The file of one of our modules, or None if the name is not that of one."""
    top, *parts = module.split(".")
    place = PACKAGE.joinpath(*parts)
    files = (place / "__init__.py", place.with_suffix(".py")) if top == PACKAGE.name else ()
    return next((file for file in files if file.is_file()), None)


def imported_by(modules: Iterable[str]) -> list[Path]:
    """The files of these modules, and of all of ours that they import, directly or not."""
    found: set[Path] = set()
    waiting = list(modules)
    while waiting:
        file = source_of(waiting.pop())
        if file is None or file in found:
            continue
        found.add(file)
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module:
                waiting += [node.module, *(f"{node.module}.{name.name}" for name in node.names)]
            elif isinstance(node, ast.Import):
                waiting += [name.name for name in node.names]
    return sorted(found)


def digest_of(files: Iterable[Path]) -> str:
    """Changes with the files' contents and places in the package, not with its own place."""
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(file.relative_to(PACKAGE).as_posix().encode() + b"\0" + file.read_bytes())
    return digest.hexdigest()
