"""What a product was made with."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from typing import Any

import hpcsep

_LIBRARIES = ("numpy", "scipy", "h5py", "numba", "pyfftw", "astropy", "mpi4py")


@cache
def versions() -> dict[str, str]:
    ours = {"hpcsep": hpcsep.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def digest(value: Any, length: int = 12) -> str:
    """A short, stable name for any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]
