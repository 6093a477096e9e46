"""How kernels are compiled, and how the machine code is kept between runs.

numba's own cache misses changes in a callee's file, and concurrent writers can corrupt it. So one
child process compiles everything into a private folder, which is renamed into place when whole.
A published folder is never written again, and its name changes with the sources and the CPU.
Every process loads that same code, which also keeps results identical to the last bit.

This is the only module that uses numba's private parts: the `_nrt` option and the cache's locator.
They have no public equivalent, so `pyproject.toml` bounds numba's version.
"""

import getpass
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import caching

from ohsurvey._errors import OHSurveyError
from ohsurvey._sources import PACKAGE, digest_of, source_of

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, unlike with `True`.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, so they can do without reference counts, which cost more than the
    # arithmetic in short loops.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_njit: Any = numba.njit
_config: Any = numba.config
_functions: list[Any] = []
_entries: list[Any] = []


def _compile(function: Function, **options: Any) -> Function:
    _functions.append(function)
    return cast(Function, _njit(**options, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return _compile(function, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """Compile a kernel into its callers, so that their loops can vectorise."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def view(function: Function) -> Function:
    """Paste a function into its callers: the only way to return an uncounted array."""
    return _compile(function, inline="always")


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    _entries.append(_compile(function, nogil=True))
    return cast(Function, _entries[-1])


def cache_folder() -> Path:
    """Where the machine code of these sources for this CPU is, or will be, kept."""
    cpu = _config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = _config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten()
    tools = f"{sys.version}{numba.__version__}{np.__version__}{cpu}{features}"
    return _cache_root() / hashlib.sha256((_source_key() + tools).encode()).hexdigest()[:20]


def _source_key() -> str:
    """All that is compiled in: each kernel's module, the records it takes, the constants it reads.

    These are found from the kernels themselves, so that moving one cannot leave its code stale.
    """
    modules, constants = {__name__}, {}
    for function in _functions:
        modules.add(function.__module__)
        for value in function.__annotations__.values():
            if hasattr(value, "_fields"):
                modules.add(value.__module__)
        for name in function.__code__.co_names:
            value = function.__globals__.get(name)
            if isinstance(value, int | float | tuple | np.ndarray | np.generic):
                constants[function.__module__, name] = np.array(value, dtype=object).tolist()
    return digest_of(filter(None, map(source_of, modules))) + repr(sorted(constants.items()))


class _Locator(caching.UserProvidedCacheLocator):
    """Unties numba's cache from a source's path and time, which a reinstall changes."""

    def get_source_stamp(self) -> int:
        return 0

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ".".join(Path(py_file).resolve().relative_to(PACKAGE).parent.parts)


def use_folder(folder: Path) -> None:
    """Make every entry point load from this folder, and save to it."""
    impl: Any = caching.CacheImpl
    previous = _config.CACHE_DIR, impl._locator_classes
    _config.CACHE_DIR, impl._locator_classes = str(folder), [_Locator]
    try:
        for dispatcher in _entries:
            dispatcher.enable_caching()
    finally:
        _config.CACHE_DIR, impl._locator_classes = previous


def tune_for_short_loops() -> None:
    """Windows are tens of channels long, too short for the unrolling that LLVM would choose.

    The option is global, so only the child process that compiles sets it.
    """
    llvmlite.binding.set_option("", "-force-vector-interleave=1")


def freeze() -> None:
    """Forbid further compilation, so that nothing is ever written to a published folder."""
    for dispatcher in _entries:
        dispatcher.disable_compile()


def build_folder(folder: Path, module: str) -> None:
    """Run ``module`` in a child process to fill a private folder, then publish that."""
    private = tempfile.mkdtemp(prefix="building-", dir=folder.parent)
    search_path = os.pathsep.join([str(PACKAGE.parent), *filter(None, sys.path)])
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", module, private],
            env=os.environ | {"PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if child.returncode:
            raise OHSurveyError(
                f"could not compile into {folder.parent} (set OHSURVEY_CACHE to use another "
                f"folder): {child.stderr.strip()[-3000:] or f'exit status {child.returncode}'}"
            )
        try:
            Path(private).rename(folder)
        except OSError:
            if not folder.is_dir():  # otherwise another process won the race, which is as good
                raise
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _cache_root() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    shared = Path(tempfile.gettempdir()) / f"ohsurvey-{user}"
    chosen = [Path(value).absolute() for value in [os.environ.get("OHSURVEY_CACHE")] if value]
    for root in filter(Path.is_absolute, [*chosen, home / "ohsurvey", shared]):
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        # The cache is executable, and anyone could have made a folder in the shared place.
        if root != shared or not isinstance(user, int) or root.lstat().st_uid == user:
            return root
    raise OHSurveyError("no folder can hold compiled code: set OHSURVEY_CACHE to a writable one")
