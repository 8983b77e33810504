"""The settings of `hpcsep photometry`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hpcsep.job.fields import Integer, Positive, Section

Radius = Annotated[Positive, Field(le=1200)]


class Photometry(Section):
    aperture_arcmin: Radius | None = Field(None, description="the radius; else 1.25 times each source's FWHM")
    annulus_arcmin: tuple[Radius, Radius] | None = Field(
        None, description="the background's inner and outer radius; else 1.2 and 1.8 times the aperture's"
    )
    fit_shape: bool = Field(True, description="fit a bright source's place, and its size if it is resolved")
    noise_maps: Annotated[Integer, Field(ge=8, le=200)] = Field(
        32, description="the draws that give the errors; they are made if map.noise_maps is fewer"
    )

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.annulus_arcmin and not (self.aperture_arcmin or 0) <= self.annulus_arcmin[0] < self.annulus_arcmin[1]:
            raise ValueError("annulus_arcmin should give the inner radius first, at or beyond aperture_arcmin")
        return self
