"""The filters against what repeats from day to day, and the null tests that look for what they leave."""

from typing import Annotated

from pydantic import Field, field_validator

from hpcsep.job.fields import Integer, Many, Number, Section
from hpcsep.job.variables import FEED_VARIABLES, SplitName, variables_of

Modes = Annotated[Integer, Field(ge=0, le=64)]


class Azimuth(Section):
    enabled: bool | None = Field(
        None, description="remove what follows azimuth and airmass from each band, feed and scan; true for LIM"
    )
    order: Annotated[Integer, Field(ge=0, le=16)] = Field(1, description="of the polynomial in azimuth")
    airmass: bool = Field(True, description="also fit 1 / sin(elevation), where the elevation changes")
    each_direction: bool = Field(False, description="fit the sweeps to the left and to the right apart")


class CubePca(Section):
    enabled: bool = Field(True, description="clean each feed's cube before its spectrum is taken")
    most_modes: Modes = Field(8, description="frequency × pixel modes removed from one cube")
    threshold: Annotated[Number, Field(ge=1, le=1e6)] = Field(
        1.05, description="of a mode's singular value, over the largest that white noise gives"
    )
    most_ripples: Modes = Field(8, description="sine waves in frequency then removed from it, if they stand out")


class Nulls(Section):
    variables: Many[SplitName] = Field(
        (), description="two-way splits or columns of the statistics; else the usual ones that vary in these data"
    )

    @field_validator("variables")
    @classmethod
    def _two_way(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if wrong := [name for name in names if variables_of(name) != [name] or name in FEED_VARIABLES]:
            raise ValueError(f"should each halve the scans, which {wrong[0]} does not")
        return tuple(dict.fromkeys(names))
