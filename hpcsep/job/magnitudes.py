"""The sizes beyond which a setting can only be a mistake, known from the unit or the word that ends its name."""

from collections.abc import Iterator, Mapping
from typing import Any

# The least size other than 0, and the greatest. The longest ending that fits a name counts.
_SIZES = {
    "luminosity": (1, 1e18),
    "": (1e-12, 1e9),
    "gb": (1e-6, 1e6),
    "gb_per_s": (1e-6, 1e6),
    "seconds": (1e-6, 1e7),
    "hz": (1e-9, 1e9),
    "ghz": (1e-9, 1e4),
    "kms": (1e-6, 3e5),
    "deg": (1e-9, 720),
    "deg_per_s": (1e-4, 100),
    "arcmin": (1e-9, 21600),
    "k": (1e-15, 1e6),
    "k_per_ghz": (1e-15, 1e6),
    "index": (1e-12, 30),
    "tsys_drift": (1e-12, 100),
    "vane_error": (1e-12, 100),
    "samples": (1, 1e7),
    "ranks": (1, 1e7),
    "nodes": (1, 1e6),
    "per_node": (1, 1e4),
    "per_rank": (1, 1e4),
    "array": (1, 4e6),
    "observations": (1, 1e5),
    "days_apart": (1, 1e4),
}
# Labels have no size. Thresholds are only compared with, and a huge or tiny one is a way to switch them off.
_ANY_SIZE = ("seed", "obsid", "obsids", "tolerance", "max_iterations", "checkpoint_seconds", "sigma", "noise_ratio")


def _numbers(value: Any) -> Iterator[float]:
    if isinstance(value, int | float):
        yield value
    elif isinstance(value, tuple | list | Mapping):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _numbers(each)


def check_magnitude(name: str, value: Any) -> None:
    """Raise ValueError if any number in the value of the setting `name` is absurdly large or small."""
    ending = max((each for each in (*_SIZES, *_ANY_SIZE) if not each or f"_{name}".endswith(f"_{each}")), key=len)
    least, most = _SIZES.get(ending, (0, 1e300))
    for size in map(abs, _numbers(value)):
        if size > most:
            raise ValueError(f"is absurdly large. It should be at most {most:g}")
        if 0 < size < least:
            raise ValueError(f"is absurdly small. It should be at least {least:g}")
