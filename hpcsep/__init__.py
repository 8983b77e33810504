"""Gain and continuum separation, and map-making, for total-power spectrometers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcsep import _released

if TYPE_CHECKING:
    from hpcsep.api.arrays import make_map
    from hpcsep.mapmaking.api import destripe
    from hpcsep.separation.api import separate
    from hpcsep.separation.atmosphere import AtmospherePrior
    from hpcsep.separation.priors import FeedPrior, GainPrior

__version__ = "0.1.0"
__all__ = ["AtmospherePrior", "FeedPrior", "GainPrior", "__version__", "destripe", "make_map", "separate"]

_HOMES = {
    "AtmospherePrior": "separation.atmosphere",
    "FeedPrior": "separation.priors",
    "GainPrior": "separation.priors",
    "destripe": "mapmaking.api",
    "make_map": "api.arrays",
    "separate": "separation.api",
}


_released.install()


def __getattr__(name: str) -> Any:
    # Imported on first use: thousands of ranks start at once, and `--help` needs none of it.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
