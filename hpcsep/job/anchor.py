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
    """An outside map of low resolution, which gives the level, the gradient and the poorly measured scales."""

    file: JobPath | None = Field(None, description="a FITS image, cube or HEALPix map, such as Planck's at 30 GHz")
    beam_arcmin: Positive | None = Field(None, description="its FWHM; else the header's")
    frequency_ghz: Positive | None = Field(None, description="else the header's")
    unit: str | None = Field(None, description="such as K_RJ, K_CMB or MJy/sr; else the header's")
    layer: str | None = Field(None, description="the extension or HEALPix column; else the first")
    frame: Choice[Literal["galactic", "icrs", "ecliptic"]] | None = Field(
        None, description="of a HEALPix file that does not say"
    )
    index: Annotated[Number, Field(ge=-10, le=10)] = Field(
        -2.1, description="of the sky's brightness temperature, which scales the map to each band"
    )
    noise_k: NonNegative = Field(0.0, description="its rms noise in one beam, in Rayleigh-Jeans K")
    relative_error: Annotated[NonNegative, Field(le=1)] = Field(
        0.03, description="of its emission, from calibration and index; a larger one takes less from it"
    )

    @model_validator(mode="after")
    def _has_file(self) -> Self:
        if self.file is None and self.model_dump(exclude_defaults=True):
            raise ValueError("needs the outside map's path as file")
        return self
