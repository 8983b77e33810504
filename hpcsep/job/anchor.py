"""The settings that fix a map's zero level and its resolution."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcsep.job.fields import Choice, JobPath, NonNegative, Number, Positive, Section


def _one_or_many(value: Any) -> Any:
    is_one = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if is_one else value


def _circle_or_box(region: tuple[float, ...]) -> tuple[float, ...]:
    if len(region) not in (3, 4) or abs(region[1]) > 90 or min(region[2:]) <= 0:
        raise ValueError("should be a circle [lon, lat, radius] or a box [lon, lat, width, height], in degrees")
    return region


def _common_or_width(value: Any) -> Any:
    if value is True or (isinstance(value, str) and value.strip().lower() == "common"):
        return "common"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= 3600:
        raise ValueError('should be "common", or a FWHM above 0 and up to 3600')
    return float(value)


Regions = Annotated[
    tuple[Annotated[tuple[Number, ...], AfterValidator(_circle_or_box)], ...], BeforeValidator(_one_or_many)
]
Resolution = Annotated[float | Literal["common"], BeforeValidator(_common_or_width)]


class Anchor(Section):
    """The [map.anchor] table: an outside map that supplies the level, the gradient and other poorly measured scales."""

    file: JobPath | None = Field(
        None,
        description="The outside map: a FITS image, cube or HEALPix map of low resolution, such as Planck's at 30 GHz.",
    )
    beam_arcmin: Positive | None = Field(
        None, description="The FWHM of the outside map's beam. By default it comes from the header."
    )
    frequency_ghz: Positive | None = Field(
        None, description="The outside map's frequency. By default it comes from the header."
    )
    unit: str | None = Field(
        None, description="The outside map's unit, such as K_RJ, K_CMB or MJy/sr. By default it comes from the header."
    )
    layer: str | None = Field(
        None,
        description="The extension or HEALPix column to read. By default it is the first, unless one is named like "
        "MAP or SCI.",
    )
    frame: Choice[Literal["galactic", "icrs", "ecliptic"]] | None = Field(
        None, description="The frame of a HEALPix file that does not state one."
    )
    index: Annotated[Number, Field(ge=-10, le=10)] = Field(
        -2.1,
        description="The spectral index of the sky's brightness temperature, by which the outside map is scaled to "
        "each band.",
    )
    noise_k: NonNegative = Field(0.0, description="The outside map's rms noise in one beam, in Rayleigh-Jeans K.")
    relative_error: Annotated[NonNegative, Field(le=1)] = Field(
        0.03,
        description="The fractional error of the outside map's emission, from its calibration and the index. With a "
        "larger one, less is taken from that map.",
    )

    @model_validator(mode="after")
    def _has_file(self) -> Self:
        if self.file is None and self.model_dump(exclude_defaults=True):
            raise ValueError("needs the outside map's path as file")
        return self
