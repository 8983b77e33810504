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
    """The [pca] table: removing standing waves from each scan by principal component analysis."""

    enabled: bool = Field(
        False, description="Remove standing waves by PCA, from bands up to 0.125 GHz wide. For LIM the default is true."
    )
    most_modes: Modes = Field(12, description="The most modes to remove across the feeds of a scan.")
    most_feed_modes: Modes = Field(12, description="The most modes to remove from each feed after that.")
    threshold: Annotated[Number, Field(ge=1, le=1e6)] = Field(
        1.05,
        description="A mode is removed only if its singular value exceeds the largest of white noise by this factor.",
    )
    block_seconds: Annotated[Number, Field(ge=0.1, le=60)] = Field(
        0.16, description="Modes are sought in averages of this length, and are then removed from every sample."
    )
    line_ghz: Annotated[Positive, Field(le=100)] = Field(
        0.5, description="A mode that is confined to this much bandwidth is taken for a line in the sky, and is kept."
    )


class Injection(Section):
    """The [injection] table: a known sky to add to the raw data."""

    file: JobPath | None = Field(None, description="A FITS map or cube that is added to the raw data as they are read.")
    scale: Number = Field(1.0, description="A factor on the injected sky.")
    smooth: bool = Field(
        False,
        description="Convolve the injected sky with the beam. Otherwise it is taken to be the sky as the beam sees it.",
    )


class Transfer(Section):
    """The [transfer] table: the skies that `hpcsep transfer` injects to measure the loss of signal."""

    sky: JobPath | None = Field(
        None, description="A FITS map or cube to inject. By default Gaussian random fields are drawn."
    )
    realisations: Annotated[Count, Field(le=1000)] = Field(
        2, description="How many Gaussian fields to inject. Each costs a full reduction."
    )
    seed: Annotated[Integer, Field(ge=0)] = Field(1, description="The seed of the Gaussian fields.")
    rms_k: Annotated[Number, Field(ge=1e-9, le=100)] | None = Field(
        None,
        description="The rms of the Gaussian fields. By default it is the noise of one sample, or far less for LIM.",
    )
    obsids: tuple[Integer, Integer] | None = Field(
        None, description="The first and last obsid to measure the transfer function on. By default all are used."
    )

    _ordered = field_validator("obsids")(_in_order)


class Spectrum(Section):
    """The [spectrum] table: how the power spectrum of a cube is estimated and corrected."""

    cross: SplitName = Field(
        "auto",
        description="The split whose parts are cross-correlated. `auto` takes the one in `map.splits` whose parts "
        "have least in common.",
    )
    leave_out: Many[Annotated[str, BeforeValidator(str)]] = Field(
        (),
        description="Parts of that split to leave out: one part, such as 6a, or all those of a feed or saddlebag, "
        "such as 6.",
    )
    cosmology: Choice[Cosmology] = Field("planck18", description="Which of astropy's cosmologies gives the distances.")
    rest_ghz: Positive = Field(
        115.2712018, description="The rest frequency of the line. The default is that of CO(1-0)."
    )
    range_ghz: tuple[Positive, Positive] | None = Field(
        None, description="The range of frequency whose planes are used. By default all are."
    )
    bins: Bins = Field(12, description="The most bins along each axis. They are even in log k.")
    k_edges: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=65)] | None = Field(
        None,
        description="The edges of the spherical bins in 1/Mpc, in place of `bins`. Fields that are to be combined "
        "need the same edges.",
    )
    k_masks: tuple[tuple[NonNegative, NonNegative, NonNegative, NonNegative], ...] = Field(
        (), description="Modes to leave out, as rows of [k_perp from, to, k_par from, to] in 1/Mpc."
    )
    unmix: bool = Field(True, description="Correct for the mixing of modes by the survey's edges and uneven depth.")
    beam_profile: JobPath | None = Field(
        None,
        description="The beam, as a text file of radius in arcmin and response, or as Oslo's beam.txt. By default it "
        "is a Gaussian.",
    )
    beam_efficiency: Annotated[Number, Field(ge=0.05, le=1)] | None = Field(
        None,
        description="The share of the power in the Gaussian beam, or in the profile's core. By default the beam holds "
        "all of it.",
    )
    beam_radius_arcmin: Positive = Field(
        6.4, description="The radius of the profile's core, within which `beam_efficiency` is counted."
    )
    line_width_kms: Annotated[NonNegative, Field(le=3000)] = Field(
        0.0,
        description="The FWHM of the galaxies' lines, which sets the correction for the channels' width. With 0 there "
        "is none, since aliasing makes up for that loss.",
    )
    least_response: Annotated[Number, Field(ge=1e-4, lt=1)] = Field(
        0.03,
        description="Modes that keep less than this share of their power, with all corrections taken together, are "
        "left out.",
    )
    transfer: Literal["own", "none"] | Path = Field(
        "own",
        description="The transfer function to correct by: the job's `own` from `hpcsep transfer`, `none`, or another "
        "job's transfer.ecsv.",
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
