"""The settings of the map stage: changing one needs no new reduction."""

from typing import Literal

from hpcsep.job.fields import Choice, Many, Number, Positive, Section


class Map(Section):
    frame: Choice[Literal["icrs", "galactic"]] = "icrs"
    center_deg: tuple[Number, Number] | None = None
    size_deg: tuple[Positive, Positive] | None = None
    pixel_arcmin: Positive = 2.0
    splits: Many[Choice[Literal["half", "odd-even", "elevation", "day-night", "feed"]]] = ()


class Destriper(Section):
    baseline_seconds: Positive = 1.0


class Cuts(Section):
    min_scan_seconds: Positive = 20.0
