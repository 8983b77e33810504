"""The settings that Level 2 depends on: changing one reduces the data again."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from hpcsep.job.beam import Beam, fwhm_arcmin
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
from hpcsep.job.lines import Lines
from hpcsep.job.masks import ChannelMask

MAX_BANDS = 4096


class InstrumentSettings(Section):
    beam_arcmin: Beam = Field(
        4.5, description="the beam's FWHM, or a table of it as rows of [GHz, arcmin]. The default follows the data"
    )
    stored_frequency: Choice[Literal["centre", "edge"]] = Field(
        "centre", description="what a file's frequencies label: each channel's centre, or its leading edge"
    )

    @field_validator("stored_frequency", mode="before")
    @classmethod
    def _either_spelling(cls, value: Any) -> Any:
        return "centre" if isinstance(value, str) and value.strip().lower() == "center" else value

    def fwhm_arcmin(self, frequency_ghz: float) -> float:
        """The beam's FWHM at this frequency."""
        return fwhm_arcmin(self.beam_arcmin, frequency_ghz)


class CalibrationSettings(Section):
    database: JobPath | None = Field(None, description="Oslo's calibration file or folder, in place of the vane")
    diode_k: Positive | None = Field(None, description="the noise diode's temperature, in place of the file's")
    tsys_k: Positive | None = Field(None, description="the system temperature of files that hold no calibration")
    normalisation: Choice[Literal["median", "mean", "highpass"]] = Field("median", description="highpass for LIM")
    highpass_hz: Positive = Field(0.01, description="the knee of the high-pass")


class Flagging(Section):
    enabled: bool = Field(True, description="false keeps only the fixed cuts, dead channels and dropouts")
    glitch_sigma: Annotated[Number, Field(ge=4)] = Field(7.0, description="threshold for glitches and jumps")
    noise_ratio: Annotated[Number, Field(gt=1)] = Field(1.15, description="of a channel's noise to its sideband's")
    aliased_share: Annotated[Number, Field(ge=0, le=0.5)] = Field(
        0.0, description="share of each sideband's high-numbered channels to mask before obsid 28136"
    )
    masks: Many[ChannelMask] = Field((), description="channels to leave out, by feed, sideband and obsid")
    trim_start_seconds: NonNegative = Field(0.0, description="flagged at the start of each scan")
    turnaround_samples: Annotated[Integer, Field(ge=0)] = Field(0, description="flagged on each side of a turn")


class SeparationSettings(Section):
    model: Choice[Literal["joint", "linear", "linear-masked", "none"]] = Field(
        "joint", description="the three-term fit, or a filter to compare it with"
    )
    prior: Literal["fit", "none"] | Path = Field("fit", description="fit, none, or a file of priors")
    prior_scans: Count = Field(16, description="how many of each feed's scans the priors are fitted on")
    gain_scope: Choice[Literal["band", "feed", "auto"]] = Field(
        "auto", description="a gain per sideband, one per feed, or a shared part plus one per sideband"
    )
    continuum: Choice[Literal["subtract-gain", "direct"]] = Field(
        "subtract-gain", description="for Galactic maps: the data less the gain, or the fitted continuum itself"
    )
    gain_modes: Choice[Literal["fit", "none"]] = Field(
        "fit", description="learn the shapes in which the gain drifts and subtract only what helps, or take it as flat"
    )
    self_calibrate: bool = Field(True, description="find and undo the leak that a wrong Tsys causes")
    atmosphere_prior: bool = Field(False, description="for LIM: fit priors on the continuum and its slope too")

    @property
    def fits_gain(self) -> bool:
        """Whether the model fits the gain, and so may use priors."""
        return self.model == "joint"

    @property
    def fits_modes(self) -> bool:
        return self.fits_gain and self.gain_modes == "fit"

    @property
    def keeps_continuum(self) -> bool:
        return self.model in ("joint", "none")

    @field_validator("atmosphere_prior", mode="before")
    @classmethod
    def _as_for_the_gain(cls, value: Any) -> Any:
        return {"fit": True, "none": False}.get(value.strip().lower(), value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _atmosphere_needs_gain_prior(self) -> Self:
        if self.atmosphere_prior and (not self.fits_gain or self.prior == "none"):
            raise ValueError('atmosphere_prior needs model = "joint" and a prior on the gain')
        return self

    @field_validator("prior", mode="plain", json_schema_input_type=str)
    @classmethod
    def _word_or_file(cls, value: Any, info: ValidationInfo) -> str | Path:
        return word_or_file(value, info, ("fit", "none"), "a file of priors")


class Level2(Section):
    lossless: bool = Field(
        False,
        description="keep every bit of the data, at over twice the size; else they are rounded far below their noise",
    )


class Bands(Section):
    """The defaults are COMAP's. Once the files are known, the keys that a job leaves out follow the data."""

    start_ghz: Positive = Field(26.0, description="the lower edge of the first band; the default follows the data")
    stop_ghz: Positive = Field(34.0, description="the upper edge of the last band; likewise")
    width_ghz: Positive = Field(2.0, description="likewise; for COMAP's cubes it is 0.03125")
    frame: Choice[Literal["topocentric", "barycentric", "lsrk"]] = Field(
        "topocentric", description="of the frequencies; each scan is corrected before it is binned. lsrk for lines"
    )

    _lines: Lines | None = PrivateAttr(None)

    def about(self, lines: Lines) -> "Bands":
        """A copy whose bands are the velocity planes of these lines, in place of an even run of frequencies."""
        bands = self.model_copy()
        bands._lines = lines
        return bands

    @property
    def rest_ghz(self) -> tuple[float, ...]:
        """Of the lines that the bands lie about, if they do."""
        return self._lines.rest_ghz if self._lines else ()

    @property
    def window_edges_ghz(self) -> list[list[float]]:
        """The edges of each run of bands: there is one run, or one for each line."""
        return self._lines.edges_ghz if self._lines else [self.edges_ghz]

    @property
    def range_ghz(self) -> tuple[float, float]:
        """The lowest and the highest edge."""
        return (min(self.edges_ghz), max(self.edges_ghz)) if self._lines else (self.start_ghz, self.stop_ghz)

    @property
    def count(self) -> int:
        if self._lines:
            return len(self._lines.rest_ghz) * self._lines.n_planes
        return round((self.stop_ghz - self.start_ghz) / self.width_ghz)

    @property
    def edges_ghz(self) -> list[float]:
        """The edge at which each band starts, and the last one's end."""
        if self._lines:
            windows = self._lines.edges_ghz
            return [ghz for edges in windows for ghz in edges[:-1]] + windows[-1][-1:]
        return [self.start_ghz + index * self.width_ghz for index in range(self.count + 1)]

    @model_validator(mode="after")
    def _whole_bands(self) -> Self:
        if not self.model_fields_set >= {"start_ghz", "stop_ghz", "width_ghz"}:
            return self
        bands = (self.stop_ghz - self.start_ghz) / self.width_ghz
        if not 0.999 < bands < MAX_BANDS + 0.001 or abs(bands - round(bands)) > 1e-3:
            raise ValueError(
                f"width_ghz should divide start_ghz to stop_ghz into 1 to {MAX_BANDS} whole bands, not {bands:g}"
            )
        return self
