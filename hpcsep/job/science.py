"""What each choice of `science` means. Other code asks `job.goal`, and never compares the name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Goal:
    """What one choice of `science` makes, and the defaults that it brings."""

    product: str  # the main map's name under maps/
    title: str
    is_spectral: bool  # the continuum is removed, and what is left in narrow bands is mapped
    defaults: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by table and key
    has_lines: bool = False  # the bands are velocity planes about the lines of [lines]
    filters_azimuth: bool = False  # unless the job sets azimuth.enabled


GOALS = {
    "galactic": Goal("continuum", "Continuum map", is_spectral=False),
    "lim": Goal(
        "cube",
        "CO cube",
        is_spectral=True,
        defaults={
            "calibration": {"normalisation": "highpass"},
            "bands": {"width_ghz": 0.03125},
            "pca": {"enabled": True},
        },
        filters_azimuth=True,
    ),
    "lines": Goal(
        "lines",
        "Spectral lines",
        is_spectral=True,
        # A bright line can pass for a mode of the gain, and each line's own baseline takes out the broad modes.
        defaults={"bands": {"frame": "lsrk"}, "separation": {"gain_modes": "none"}},
        has_lines=True,
    ),
}
