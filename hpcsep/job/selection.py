"""Which data a job takes, and where its products go."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field, field_validator

from hpcsep.job.fields import Choice, Integer, JobPath, Many, Pair, Section

MAX_FEED_NUMBER = 3999
Feed = Annotated[Integer, Field(ge=1, le=MAX_FEED_NUMBER)]
ScanType = Literal["lissajous", "raster", "constant-elevation", "circular", "ground", "stationary", "sky-dip", "other"]


class Input(Section):
    level1: Many[JobPath] = Field(min_length=1, description="files, folders (searched recursively) or globs")
    sources: Many[str] = Field((), description="field names, in any case and with * wildcards; empty takes all")
    obsids: Pair[Integer] | None = Field(None, description="first and last obsid")
    dates: Pair[date] | None = Field(None, description="first and last UTC day")
    feeds: Many[Feed] = Field((), description="feed numbers, each with all its polarisations; empty takes all")
    scan_types: Many[Choice[ScanType]] = Field((), description="empty takes all but sky dips")
    exclude: JobPath | None = Field(None, description="a list of obsids, scans, feeds and sidebands to leave out")
    runlist: JobPath | None = Field(None, description="an Oslo runlist; only its scans are taken")
    engineering: bool = Field(False, description="take engineering runs too")
    keep_archived: bool = Field(False, description="keep reduced observations that are no longer among the input files")

    @field_validator("obsids", "dates")
    @classmethod
    def _in_order(cls, limits: tuple | None) -> tuple | None:
        if limits and limits[0] > limits[1]:
            raise ValueError("should give the first before the last")
        return limits


class Output(Section):
    directory: JobPath = Field("out", validate_default=True, description="holds every product")
