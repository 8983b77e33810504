"""The filters against what repeats from day to day, and the null tests that look for what they leave."""

from typing import Annotated

from pydantic import Field, field_validator

from hpcsep.job.fields import Integer, Many, Number, Section
from hpcsep.job.variables import FEED_VARIABLES, SplitName, variables_of

Modes = Annotated[Integer, Field(ge=0, le=64)]


class Azimuth(Section):
    """The [azimuth] table: the filter that removes what follows the telescope's sweep from each scan."""

    enabled: bool | None = Field(
        None,
        description="Remove what follows azimuth and airmass from each band, feed and scan. By default this is done "
        "only for LIM.",
    )
    order: Annotated[Integer, Field(ge=0, le=16)] = Field(1, description="The order of the polynomial in azimuth.")
    airmass: bool = Field(True, description="Also fit 1 / sin(elevation), where the elevation changes.")
    each_direction: bool = Field(False, description="Fit the sweeps to the left and to the right separately.")


class CubePca(Section):
    """The [cube_pca] table: removing repeating systematics from each feed's cube before its spectrum is taken."""

    enabled: bool = Field(True, description="Clean each feed's cube by PCA before its spectrum is taken.")
    most_modes: Modes = Field(8, description="The most modes, each a spectrum times a map, to remove from one cube.")
    threshold: Annotated[Number, Field(ge=1, le=1e6)] = Field(
        1.05,
        description="A mode is removed only if its singular value exceeds the largest of white noise by this factor.",
    )
    most_ripples: Modes = Field(
        8, description="The most sine waves in frequency to remove after that, if they stand out of the noise."
    )


class Nulls(Section):
    """The [nulls] table: the null tests that `hpcsep nulls` runs."""

    variables: Many[SplitName] = Field(
        (),
        description="The two-way splits or columns of the statistics to test. By default they are the usual ones that "
        "vary in these data.",
    )

    @field_validator("variables")
    @classmethod
    def _two_way(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if wrong := [name for name in names if variables_of(name) != [name] or name in FEED_VARIABLES]:
            raise ValueError(f"should each halve the scans, which {wrong[0]} does not")
        return tuple(dict.fromkeys(names))
