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
    """Return the versions of hpcsep, Python and the numerical libraries, by name."""
    ours = {"hpcsep": hpcsep.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def digest(value: Any, length: int = 12) -> str:
    """Return a short, stable hash of any JSON value, as `length` hexadecimal digits."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]
