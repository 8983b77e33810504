"""The settings of `hpcsep photometry`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hpcsep.job.fields import Integer, Positive, Section

Radius = Annotated[Positive, Field(le=1200)]


class Photometry(Section):
    """The [photometry] table: the apertures, the fits and the errors of sources' fluxes."""

    aperture_arcmin: Radius | None = Field(
        None, description="The aperture's radius. By default it is 1.25 times each source's FWHM."
    )
    annulus_arcmin: tuple[Radius, Radius] | None = Field(
        None,
        description="The inner and outer radius of the background's annulus. By default they are 1.2 and 1.8 times "
        "the aperture's.",
    )
    fit_shape: bool = Field(True, description="Fit the position of a bright source, and its size if it is resolved.")
    noise_maps: Annotated[Integer, Field(ge=8, le=200)] = Field(
        32, description="How many noise maps give the errors. They are made if `map.noise_maps` is fewer."
    )

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.annulus_arcmin and not (self.aperture_arcmin or 0) <= self.annulus_arcmin[0] < self.annulus_arcmin[1]:
            raise ValueError("annulus_arcmin should give the inner radius first, at or beyond aperture_arcmin")
        return self
