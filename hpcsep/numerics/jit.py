"""Numba kernels with a cache that suits a cluster."""

import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG: Any = numba.config  # its settings are made at run time
# Sums may be reordered so that they vectorise, but NaN and inf keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@cache
def cache_directory() -> Path | None:
    """Return a writable folder for compiled kernels outside the install, or None if there is none.

    Each kind of CPU has its own, so that unlike nodes never share an index.
    """
    cpu = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten() + str(_CONFIG.CPU_NAME)
    name = f"numba-{numba.__version__}-{hashlib.sha256(cpu.encode()).hexdigest()[:12]}"
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    for root in (os.environ.get("NUMBA_CACHE_DIR"), Path(home_cache, "hpcsep"), _private_temporary()):
        if not root or str(root).startswith("~"):
            continue
        try:
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
            Path(root, name).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=Path(root, name)).close()
        except OSError:
            continue
        return Path(root, name)
    return None


def _private_temporary() -> Path | None:
    """The cache holds code, so a folder in the common temporary directory counts only if it is our own."""
    try:
        folder = Path(tempfile.gettempdir(), f"hpcsep-{getpass.getuser()}")
        return folder if not folder.exists() or folder.lstat().st_uid == os.getuid() else None
    except (OSError, KeyError):
        return None


@contextmanager
def _our_cache() -> Iterator[bool]:
    """Point Numba at our cache for a while, and say whether there is one."""
    folder, users_folder = cache_directory(), _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = str(folder or "")
    try:
        yield folder is not None
    finally:
        _CONFIG.CACHE_DIR = users_folder


def kernel(function: Function) -> Function:
    """Make a function a Numba kernel, which is compiled on first use, is cached, and runs without the GIL.

    Call each kernel with one set of argument types: ranks that save different signatures of one function at the same
    moment can confuse Numba's cache index.
    """
    with _our_cache() as is_cached:
        compiler = numba.njit(cache=is_cached, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
        return cast(Function, compiler(function))


@kernel
def start_numba() -> None:
    """Make Numba load its registries now, which the first kernel of a process otherwise waits for."""


def callback(signature: Any) -> Callable[[Function], Function]:
    """Compile at once into a function of this C signature, whose `address` other libraries can call."""

    def compiled(function: Function) -> Function:
        with _our_cache() as is_cached:
            return cast(Function, numba.cfunc(signature, cache=is_cached, error_model="numpy")(function))

    return compiled


def inlined(function: Function) -> Function:
    """Make a function a piece of a kernel, which is compiled into it.

    Keep it in the kernel's file, since only a change to that file renews the cache.
    """
    return cast(Function, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that a kernel sees one type whether or not the caller's array is writable."""
    view = array.view()
    view.flags.writeable = False
    return view
