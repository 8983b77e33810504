"""Which data a job takes, and where its products go."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field, field_validator

from hpcsep.job.fields import Choice, Integer, JobPath, Many, Pair, Section

MAX_FEED_NUMBER = 3999
Feed = Annotated[Integer, Field(ge=1, le=MAX_FEED_NUMBER)]
ScanType = Literal["lissajous", "raster", "constant-elevation", "circular", "ground", "stationary", "sky-dip", "other"]


class Input(Section):
    """The [input] table: the raw files, and which of their data are taken."""

    level1: Many[JobPath] = Field(
        min_length=1, description="The raw data, as files, folders or glob patterns. Folders are searched recursively."
    )
    sources: Many[str] = Field(
        (),
        description="The names of the fields to take, in any letter case and with * wildcards. An empty list takes "
        "all.",
    )
    obsids: Pair[Integer] | None = Field(None, description="The first and last obsid to take.")
    dates: Pair[date] | None = Field(None, description="The first and last UTC day to take.")
    feeds: Many[Feed] = Field(
        (), description="The feeds to take, each with all its polarisations. An empty list takes all."
    )
    scan_types: Many[Choice[ScanType]] = Field(
        (), description="The kinds of scan to take. An empty list takes all but sky dips."
    )
    exclude: JobPath | None = Field(
        None, description="A text file that lists obsids, scans, feeds and sidebands to leave out."
    )
    runlist: JobPath | None = Field(None, description="A runlist of COMAP's Oslo pipeline. Only its scans are taken.")
    engineering: bool = Field(False, description="Take engineering runs too.")
    keep_archived: bool = Field(
        False, description="Keep reduced observations in the map when their raw files are no longer among the inputs."
    )

    @field_validator("obsids", "dates")
    @classmethod
    def _in_order(cls, limits: tuple | None) -> tuple | None:
        if limits and limits[0] > limits[1]:
            raise ValueError("should give the first before the last")
        return limits


class Output(Section):
    """The [output] table: where the job's products go."""

    directory: JobPath = Field("out", validate_default=True, description="The folder that holds every product.")
