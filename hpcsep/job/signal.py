"""Standing waves, injected skies, the transfer function and the CO power spectrum."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from hpcsep.job.fields import Choice, Count, Integer, JobPath, NonNegative, Number, Positive, Section, word_or_file

Modes = Annotated[Integer, Field(ge=0, le=64)]
Bins = Annotated[Integer, Field(ge=1, le=64)]
# From the split whose pairs have least in common to the one whose pairs have most.
Cross = Literal["feed-half", "half", "elevation", "day-night", "odd-even", "feed"]
Cosmology = Literal["planck18", "planck15", "planck13", "wmap9", "wmap7", "wmap5"]


def _in_order(limits: tuple | None) -> tuple | None:
    if limits and limits[0] > limits[1]:
        raise ValueError("should give the lower limit before the upper")
    return limits


class Pca(Section):
    enabled: bool = Field(False, description="remove standing waves from bands of up to 0.125 GHz; true for LIM")
    most_modes: Modes = Field(12, description="removed across the feeds of a scan")
    most_feed_modes: Modes = Field(12, description="then removed from each feed")
    threshold: Annotated[Number, Field(ge=1, le=1e6)] = Field(
        1.05, description="of a mode's singular value, over the largest that white noise gives"
    )
    block_seconds: Annotated[Number, Field(ge=0.1, le=60)] = Field(
        0.16, description="modes are sought in means of this length, and removed from every sample"
    )
    line_ghz: Annotated[Positive, Field(le=100)] = Field(
        0.5, description="a mode that is confined to this much bandwidth is sky, and is kept"
    )


class Injection(Section):
    file: JobPath | None = Field(None, description="a FITS map or cube in K, added to Level 1 as it is read")
    scale: Number = Field(1.0, description="a factor on its values")
    smooth: bool = Field(False, description="convolve it with the beam first; else it is the sky as the beam sees it")


class Transfer(Section):
    sky: JobPath | None = Field(None, description="a FITS map or cube to inject; else Gaussian fields are drawn")
    realisations: Annotated[Count, Field(le=1000)] = Field(2, description="Gaussian fields; each is a full reduction")
    seed: Annotated[Integer, Field(ge=0)] = Field(1, description="of the Gaussian fields")
    rms_k: Annotated[Number, Field(ge=1e-4, le=100)] | None = Field(
        None, description="of the Gaussian fields; else a sample's noise, or a twentieth of it for LIM"
    )
    obsids: tuple[Integer, Integer] | None = Field(None, description="measure it on these only: first and last")

    _ordered = field_validator("obsids")(_in_order)


class Spectrum(Section):
    cross: Choice[Literal["auto", Cross]] = Field(
        "auto", description="the split whose parts are crossed; auto takes the safest in map.splits"
    )
    cosmology: Choice[Cosmology] = Field("planck18", description="one of astropy's")
    rest_ghz: Positive = Field(115.2712018, description="of the line; by default CO(1-0)")
    range_ghz: tuple[Positive, Positive] | None = Field(None, description="the planes to use; else all")
    bins: Bins = Field(12, description="at most this many, evenly in log k, along each axis")
    line_width_kms: Annotated[NonNegative, Field(le=3000)] = Field(
        0.0, description="the lines' FWHM, which sets the channel window; at 0, aliasing makes up for that window"
    )
    least_response: Annotated[Number, Field(ge=1e-4, lt=1)] = Field(
        0.03, description="modes that keep less of their power, all corrections together, are left out"
    )
    transfer: Literal["own", "none"] | Path = Field(
        "own", description="own (from `hpcsep transfer`), none, or another job's transfer.ecsv"
    )

    _ordered = field_validator("range_ghz")(_in_order)

    @field_validator("transfer", mode="plain", json_schema_input_type=str)
    @classmethod
    def _word_or_file(cls, value: Any, info: ValidationInfo) -> str | Path:
        return word_or_file(value, info, ("own", "none"), "a table from `hpcsep transfer`")
