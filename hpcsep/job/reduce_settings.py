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
    """The [instrument] table: facts about the telescope that its files may not give."""

    beam_arcmin: Beam = Field(
        4.5, description="The beam's FWHM, or a table of it as rows of [GHz, arcmin]. The default follows the data."
    )
    stored_frequency: Choice[Literal["centre", "edge"]] = Field(
        "centre", description="What a file's frequencies label: the `centre` of each channel, or its leading `edge`."
    )

    @field_validator("stored_frequency", mode="before")
    @classmethod
    def _either_spelling(cls, value: Any) -> Any:
        return "centre" if isinstance(value, str) and value.strip().lower() == "center" else value

    def fwhm_arcmin(self, frequency_ghz: float) -> float:
        """Return the beam's FWHM at this frequency."""
        return fwhm_arcmin(self.beam_arcmin, frequency_ghz)


class CalibrationSettings(Section):
    """The [calibration] table: how raw power becomes kelvins."""

    database: JobPath | None = Field(
        None, description="A calibration file or folder of COMAP's Oslo pipeline, to use in place of the vane."
    )
    diode_k: Positive | None = Field(None, description="The noise diode's temperature, in place of the file's.")
    tsys_k: Positive | None = Field(
        None, description="The system temperature to assume for files that hold no calibration."
    )
    normalisation: Choice[Literal["median", "mean", "highpass"]] = Field(
        "median",
        description="The level that each channel is divided by: a robust `median`, or the `mean`. `highpass`, the "
        "default for LIM, takes the mean and also removes slow drifts.",
    )
    highpass_hz: Positive = Field(0.01, description="The knee frequency of the `highpass` normalisation.")


class Flagging(Section):
    """The [flagging] table: which channels and samples are left out of the reduction."""

    enabled: bool = Field(
        True,
        description="Search for faults in the data. With false, only the fixed cuts, dead channels and dropouts are "
        "flagged.",
    )
    glitch_sigma: Annotated[Number, Field(ge=4)] = Field(
        7.0, description="The threshold for glitches and jumps, in standard deviations."
    )
    noise_ratio: Annotated[Number, Field(gt=1)] = Field(
        1.15, description="A channel is flagged if its white noise exceeds its sideband's by this factor."
    )
    aliased_share: Annotated[Number, Field(ge=0, le=0.5)] = Field(
        0.0,
        description="The share of each sideband's high-numbered channels to mask in COMAP's data before obsid 28136.",
    )
    masks: Many[ChannelMask] = Field(
        (), description="Channels to leave out, by feed, sideband and obsid. docs/inputs.md describes the entries."
    )
    trim_start_seconds: NonNegative = Field(0.0, description="The time to flag at the start of each scan.")
    turnaround_samples: Annotated[Integer, Field(ge=0)] = Field(
        0, description="The number of samples to flag on each side of a turn of the sweep."
    )


class SeparationSettings(Section):
    """The [separation] table: how the gain's drifts are told from the sky."""

    model: Choice[Literal["joint", "linear", "linear-masked", "none"]] = Field(
        "joint",
        description="`joint` fits the gain, the continuum and its slope together. The others are filters to compare "
        "it with.",
    )
    prior: Literal["fit", "none"] | Path = Field(
        "fit",
        description="The prior on the gain's power spectrum: `fit` to fit it on the data, `none`, or a file of priors.",
    )
    prior_scans: Count = Field(16, description="How many scans of each feed the priors are fitted on.")
    gain_scope: Choice[Literal["band", "feed", "auto"]] = Field(
        "auto",
        description="`band` fits a gain for each sideband, and `feed` one for each feed. `auto` fits a shared gain "
        "plus one for each sideband.",
    )
    continuum: Choice[Literal["subtract-gain", "direct"]] = Field(
        "subtract-gain",
        description="What a Galactic map is made of: the data less the gain (`subtract-gain`), or the fitted "
        "continuum itself (`direct`).",
    )
    gain_modes: Choice[Literal["fit", "none"]] = Field(
        "fit",
        description="`fit` learns the spectral shapes in which the gain drifts, and subtracts only what helps. "
        "`none`, the default for lines, takes the gain as flat.",
    )
    self_calibrate: bool = Field(
        True, description="Find and undo the leak of continuum into the gain that a wrong Tsys causes."
    )
    atmosphere_prior: bool = Field(False, description="For LIM, also fit priors on the continuum and its slope.")

    @property
    def fits_gain(self) -> bool:
        """Whether the model fits the gain, and so may use priors."""
        return self.model == "joint"

    @property
    def fits_modes(self) -> bool:
        """Whether the fit also learns the spectral shapes in which the gain drifts."""
        return self.fits_gain and self.gain_modes == "fit"

    @property
    def keeps_continuum(self) -> bool:
        """Whether the model leaves the continuum in the data, as the linear filters do not."""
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
    """The [level2] table: how the reduced data are stored."""

    lossless: bool = Field(
        False,
        description="Keep every bit of the data, at over twice the size. Otherwise they are rounded far below their "
        "noise.",
    )


class Bands(Section):
    """The [bands] table: the bands of frequency that the channels are averaged into, one for each plane of the map.

    The defaults are COMAP's. Once the files are known, the keys that a job leaves out follow the data.
    """

    start_ghz: Positive = Field(26.0, description="The lower edge of the first band. The default follows the data.")
    stop_ghz: Positive = Field(34.0, description="The upper edge of the last band. The default follows the data.")
    width_ghz: Positive = Field(
        2.0, description="The width of a band. The default follows the data, and is 0.03125 for COMAP's cubes."
    )
    frame: Choice[Literal["topocentric", "barycentric", "lsrk"]] = Field(
        "topocentric",
        description="The frame of rest of the frequencies, to which each scan is corrected before it is binned. For "
        "lines the default is `lsrk`.",
    )

    _lines: Lines | None = PrivateAttr(None)

    def about(self, lines: Lines) -> "Bands":
        """Return a copy whose bands are the velocity planes of these lines, in place of an even run of frequencies."""
        bands = self.model_copy()
        bands._lines = lines
        return bands

    @property
    def rest_ghz(self) -> tuple[float, ...]:
        """The rest frequencies of the lines that the bands lie about. Plain bands have none."""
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
        """The number of bands, over all the lines if there are any."""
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
