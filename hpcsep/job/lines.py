"""The [lines] table: which spectral lines to map, and on which velocities."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from hpcsep.job.fields import Many, Number, Positive, Section
from hpcsep.model.constants import LIGHT_KMS

Velocity = Annotated[Number, Field(gt=-2e5, lt=2e5)]


class Lines(Section):
    """The [lines] table. Every line is mapped on the same planes of velocity."""

    rest_ghz: Many[Annotated[Positive, Field(lt=1e4)]] = Field(
        (), description="The rest frequency of each line to map."
    )
    velocity_kms: tuple[Velocity, Velocity] = Field(
        (-200.0, 200.0),
        description="The outer edges of the planes, in the radio convention. The range must hold all the emission.",
    )
    channel_kms: Positive = Field(
        10.0, description="The width of a plane. The default follows the finest channels of the data."
    )

    @property
    def span_kms(self) -> float:
        """The whole range of velocity that the planes cover."""
        return self.velocity_kms[1] - self.velocity_kms[0]

    @property
    def n_planes(self) -> int:
        """The number of planes for each line."""
        return max(round(self.span_kms / self.channel_kms), 1)

    @property
    def edges_kms(self) -> list[float]:
        """The rising velocities at the edges of the planes."""
        return [self.velocity_kms[0] + self.span_kms * edge / self.n_planes for edge in range(self.n_planes + 1)]

    @property
    def edges_ghz(self) -> list[list[float]]:
        """The frequencies of those edges for each line, in the radio convention. They fall."""
        return [[ghz * (1 - kms / LIGHT_KMS) for kms in self.edges_kms] for ghz in self.rest_ghz]

    @model_validator(mode="after")
    def _whole_planes(self) -> Self:
        if self.span_kms <= 0:
            raise ValueError("velocity_kms should give the lowest velocity before the highest")
        if len({round(ghz, 6) for ghz in self.rest_ghz}) < len(self.rest_ghz):
            raise ValueError("rest_ghz should name each line once")
        planes = self.span_kms / self.channel_kms
        if "channel_kms" in self.model_fields_set and abs(planes - self.n_planes) > 1e-3:
            raise ValueError(
                f"channel_kms should divide velocity_kms into whole planes, not {planes:g}: "
                f"end it at {self.velocity_kms[0] + math.ceil(planes) * self.channel_kms:g}"
            )
        return self
