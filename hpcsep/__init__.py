"""Gain and continuum separation, and map-making, for total-power spectrometers.

`run` takes a job from raw files to maps, and each other stage is a function too. `separate`, `destripe` and `make_map`
work on plain arrays. `read_scan` and `read_map` open the products, and a subclass of `Instrument` adds a telescope.
docs/python.md describes them all.
"""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcsep import _released

if TYPE_CHECKING:
    from hpcsep.analysis.spectra.beam import Beam
    from hpcsep.api.arrays import make_map
    from hpcsep.api.cluster import plan, scaling, submit
    from hpcsep.api.cubes import cross_spectrum, stack_cube
    from hpcsep.api.files import inspect, simulate
    from hpcsep.api.limits import limit, stack
    from hpcsep.api.products import calibrate, export, photometry, spectrum, transfer
    from hpcsep.api.result import Result
    from hpcsep.api.stages import clean, map, priors, reduce, report, run, status
    from hpcsep.api.systematics import nulls, statistics
    from hpcsep.errors import DataError, HpcsepError, JobError
    from hpcsep.instruments.base import Instrument
    from hpcsep.instruments.recording import Diode, KnownGain, KnownTsys, Recording, Vane
    from hpcsep.io.level2 import read_scan
    from hpcsep.io.map_reader import read_map
    from hpcsep.job.loading import load_job
    from hpcsep.mapmaking.api import destripe
    from hpcsep.model.observation import Site, feed_number
    from hpcsep.separation.api import separate
    from hpcsep.separation.atmosphere import AtmospherePrior
    from hpcsep.separation.priors import FeedPrior, GainPrior
    from hpcsep.separation.trust import SeparationWarning

__version__ = "0.2.0"

# The public names, by the module that defines them.
_EXPORTS = {
    "analysis.spectra.beam": "Beam",
    "api.arrays": "make_map",
    "api.cluster": "plan scaling submit",
    "api.cubes": "cross_spectrum stack_cube",
    "api.files": "inspect simulate",
    "api.limits": "limit stack",
    "api.products": "calibrate export photometry spectrum transfer",
    "api.result": "Result",
    "api.stages": "clean map priors reduce report run status",
    "api.systematics": "nulls statistics",
    "errors": "DataError HpcsepError JobError",
    "instruments.base": "Instrument",
    "instruments.recording": "Diode KnownGain KnownTsys Recording Vane",
    "io.level2": "read_scan",
    "io.map_reader": "read_map",
    "job.loading": "load_job",
    "mapmaking.api": "destripe",
    "model.observation": "Site feed_number",
    "separation.api": "separate",
    "separation.atmosphere": "AtmospherePrior",
    "separation.priors": "FeedPrior GainPrior",
    "separation.trust": "SeparationWarning",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

# A star import leaves the stages out, because `map`, `reduce` and `inspect` would hide Python's own.
_STAGES = ("api.cluster", "api.files", "api.limits", "api.products", "api.stages", "api.systematics")
__all__ = ["__version__", *(name for name, module in _HOMES.items() if module not in _STAGES)]

_released.install()


def __getattr__(name: str) -> Any:
    # Imported on first use: thousands of ranks start at once, and `--help` needs none of it.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
