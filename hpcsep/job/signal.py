"""Standing waves, injected skies, the transfer function and the CO power spectrum."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from hpcsep.job.fields import (
    Choice,
    Count,
    Integer,
    JobPath,
    Many,
    NonNegative,
    Number,
    Positive,
    Section,
    word_or_file,
)
from hpcsep.job.variables import SplitName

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
    rms_k: Annotated[Number, Field(ge=1e-9, le=100)] | None = Field(
        None, description="of the Gaussian fields; else a sample's noise, or far less for LIM"
    )
    obsids: tuple[Integer, Integer] | None = Field(None, description="measure it on these only: first and last")

    _ordered = field_validator("obsids")(_in_order)


class Spectrum(Section):
    cross: SplitName = Field(
        "auto", description="the split whose parts are crossed; auto takes the safest in map.splits"
    )
    leave_out: Many[Annotated[str, BeforeValidator(str)]] = Field(
        (), description="parts that are not crossed, such as 6a, or all those of a feed or saddlebag, such as 6"
    )
    cosmology: Choice[Cosmology] = Field("planck18", description="one of astropy's")
    rest_ghz: Positive = Field(115.2712018, description="of the line; by default CO(1-0)")
    range_ghz: tuple[Positive, Positive] | None = Field(None, description="the planes to use; else all")
    bins: Bins = Field(12, description="at most this many, evenly in log k, along each axis")
    k_edges: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=65)] | None = Field(
        None, description="of the spherical bins in 1/Mpc, in place of `bins`; fields that are combined need the same"
    )
    k_masks: tuple[tuple[NonNegative, NonNegative, NonNegative, NonNegative], ...] = Field(
        (), description="modes to leave out, as rows of [k_perp from, to, k_par from, to] in 1/Mpc"
    )
    unmix: bool = Field(True, description="correct for the mixing of modes by the survey's edges and uneven depth")
    beam_profile: JobPath | None = Field(
        None, description="a text file of radius in arcmin and response, or Oslo's beam.txt; else a Gaussian"
    )
    beam_efficiency: Annotated[Number, Field(ge=0.05, le=1)] | None = Field(
        None, description="the share of the power in the Gaussian, or in the profile's core; else all is in the beam"
    )
    beam_radius_arcmin: Positive = Field(6.4, description="of the profile's core")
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

    @field_validator("k_edges")
    @classmethod
    def _rising(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if edges and any(low >= high for low, high in pairwise(edges)):
            raise ValueError("should rise")
        return edges

    @field_validator("k_masks")
    @classmethod
    def _boxes(cls, masks: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if any(first >= last or low >= high for first, last, low, high in masks):
            raise ValueError("should give each lower limit before its upper, as in [[0, 0.1, 0, 10]]")
        return masks

    @field_validator("transfer", mode="plain", json_schema_input_type=str)
    @classmethod
    def _word_or_file(cls, value: Any, info: ValidationInfo) -> str | Path:
        return word_or_file(value, info, ("own", "none"), "a table from `hpcsep transfer`")
