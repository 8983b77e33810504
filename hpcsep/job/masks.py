"""Channels that a job masks, by feed, sideband and obsid."""

from math import inf
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from hpcsep.job.fields import Count, Integer, Many, Pair, Positive, Section
from hpcsep.job.selection import Feed

Index = Annotated[Integer, Field(ge=0)]


class ChannelMask(Section):
    """One entry of `flagging.masks`. A feed, sideband or obsid that is not given stands for all."""

    channels: Pair[Index] | None = Field(
        None, description="The first and last channel to mask, counted from 0 in the file's order."
    )
    of_channels: Count | None = Field(None, description="The length of the sideband that `channels` counts in.")
    range_ghz: tuple[Positive, Positive] | None = Field(None, description="The range of frequency to mask.")
    keep_ghz: tuple[Positive, Positive] | None = Field(
        None, description="The range of frequency to keep. All others are masked."
    )
    feeds: Many[Feed] = ()
    sidebands: Many[Index] = ()
    obsids: Pair[Index] | None = Field(None, description="The first and last obsid that it applies to.")
    from_obsid: Index | None = Field(None, description="It applies to this obsid and all later ones.")

    @field_validator("channels", "range_ghz", "keep_ghz", "obsids")
    @classmethod
    def _in_order(cls, limits: tuple | None) -> tuple | None:
        if limits and limits[0] > limits[1]:
            raise ValueError("should give the lower limit before the upper")
        return limits

    @model_validator(mode="after")
    def _names_channels(self) -> Self:
        if sum(each is not None for each in (self.channels, self.range_ghz, self.keep_ghz)) != 1:
            raise ValueError("should give one of channels, range_ghz and keep_ghz in each entry")
        if self.of_channels and not (self.channels and self.channels[1] < self.of_channels):
            raise ValueError(f"should give channels from 0 to {self.of_channels - 1} with that of_channels")
        if self.obsids and self.from_obsid is not None:
            raise ValueError("should give either obsids or from_obsid in an entry, not both")
        return self

    def covers(self, obsid: int) -> bool:
        """Say whether the mask applies to this observation."""
        first, last = self.obsids or (self.from_obsid or 0, inf)
        return first <= obsid <= last

    def effect(self) -> dict[str, Any]:
        """Return what it does to an observation that it covers, as plain values however the entry was written."""
        values = self.model_dump(mode="json", exclude_defaults=True, exclude={"obsids", "from_obsid"})
        return values | {key: sorted(set(values[key])) for key in ("feeds", "sidebands") if key in values}
