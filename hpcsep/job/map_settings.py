"""The settings of the map stage: changing one needs no new reduction."""

from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator

from hpcsep.job.anchor import Anchor, Regions, Resolution
from hpcsep.job.fields import Choice, Count, Integer, JobPath, Many, NonNegative, Number, Pair, Positive, Section
from hpcsep.job.variables import ColumnName, NamedSplit, SplitName

Latitude = Annotated[Number, Field(ge=-90, le=90)]
Split = NamedSplit
Target = Literal["auto", "none", "jupiter", "mars", "venus", "saturn", "uranus", "neptune", "mercury", "moon", "sun"]


class Map(Section):
    frame: Choice[Literal["icrs", "galactic"]] = Field("icrs", description="the frame of the grid and of its centre")
    projection: Choice[Literal["auto", "tan", "car", "healpix"]] = Field(
        "auto", description="auto is TAN up to 30° across, and CAR beyond"
    )
    center_deg: tuple[Number, Latitude] | None = Field(None, description="longitude and latitude; else the data's")
    size_deg: Pair[Positive] | None = Field(None, description="width and height; else the data's extent")
    pixel_arcmin: Annotated[Number, Field(ge=1e-3, le=3600)] = Field(
        2.0, description="a pixel's side; HEALPix takes the nearest nside"
    )
    unit: Choice[Literal["k", "jy/beam"]] = Field("k", description="K (Rayleigh-Jeans) or Jy/beam")
    track: Choice[Target] = Field(
        "auto", description="a moving body to hold at the centre; auto takes the data's source if no centre is given"
    )
    splits: Many[SplitName] = Field(
        (),
        description=f"{', '.join(get_args(Split))}, a column of the statistics, or several joined by +; "
        "each gives independently solved maps and a null test",
    )
    noise_maps: Annotated[Integer, Field(ge=0, le=1000)] = Field(
        0, description="how many draws of the map's whole error to write"
    )
    terms: bool = Field(False, description="also map the fit's gain, continuum, slope and residual, per sideband")
    spectral_index: bool = Field(False, description="also fit a power law across the bands in each bright pixel")
    smooth_arcmin: Resolution | None = Field(
        None, description="also write the map at this FWHM in every plane; common takes the widest beam"
    )
    background_deg: Regions = Field(
        (), description="sky that is set to zero: circles [lon, lat, radius] and boxes [lon, lat, width, height]"
    )
    background_frame: Choice[Literal["icrs", "galactic"]] | None = Field(None, description="else the map's")
    anchor: Anchor = Anchor()
    lag_seconds: Annotated[Number, Field(ge=-10, le=10)] | Choice[Literal["auto", "fit"]] = Field(
        "auto",
        description="by which the power trails the pointing; auto takes the corrections', or fits continuum data; "
        "fit ignores the corrections', and fits a cube's continuum too",
    )
    time_constant_seconds: Annotated[NonNegative, Field(le=10)] | None = Field(
        None, description="of the detector; else it is found with the lag, or 0 if the lag is a number"
    )
    planet_mask_beams: Annotated[NonNegative, Field(le=100)] = Field(
        3.0, description="samples this near a planet that is not the target are left out; 0 keeps them"
    )
    corrections: JobPath | None = Field(None, description="a file of dated flux factors, pointing offsets and lags")
    memory_gb: Positive | None = Field(None, description="the budget of one rank; else its share of the node")
    scratch: JobPath | None = Field(
        None, description="a folder for what does not fit in memory; else the output directory"
    )

    @field_validator("lag_seconds", mode="wrap")
    @classmethod
    def _seconds_or_word(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value)
        except ValueError:
            raise ValueError('should be "auto", "fit" or a number of seconds from -10 to 10') from None

    @field_validator("splits")
    @classmethod
    def _once_each(cls, splits: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(splits))

    @model_validator(mode="after")
    def _on_the_sphere(self) -> Self:
        if self.size_deg and (self.size_deg[0] > 360 or self.size_deg[1] > 180):
            raise ValueError(f"size_deg should be at most [360, 180], not {list(self.size_deg)}")
        return self

    @model_validator(mode="after")
    def _one_zero_level(self) -> Self:
        if self.background_deg and self.anchor.file:
            raise ValueError("background_deg and anchor.file both set the zero level. Keep one")
        return self


class DestriperSettings(Section):
    baseline_seconds: Annotated[Positive, Field(le=86400)] = Field(1.0, description="the length of an offset")
    offset_prior: bool = Field(True, description="hold the offsets to each stream's measured noise spectrum")
    airmass: bool = Field(True, description="solve each stream's airmass term with the map")
    ground: Choice[Literal["auto", "on", "off"]] = Field(
        "auto", description="solve pick-up that is fixed in azimuth; auto does so where the data show any"
    )
    ground_order: Annotated[Count, Field(le=32)] = Field(
        12, description="the ground's knots in a sweep, and the order of each stream's own"
    )
    subpixel: bool = Field(True, description="interpolate the sky within pixels while solving")
    reject_outliers: bool = Field(
        True, description="in continuum maps, leave out stretches that the other streams contradict"
    )
    noise_draws: Annotated[Integer, Field(ge=0, le=64)] = Field(
        4, description="noise maps solved to find the true errors; 0 leaves WEIGHT at the white-noise weight"
    )
    tolerance: Annotated[Number, Field(ge=0, lt=1)] = Field(1e-6, description="the relative residual to stop at")
    max_iterations: Count = Field(2000, description="of one solve")
    share: Choice[Literal["auto", "streams", "planes"]] = Field(
        "auto", description="what the ranks share out; auto takes planes only for data of under a million samples"
    )
    checkpoint_seconds: NonNegative = Field(300.0, description="how often the solver saves its state")

    @field_validator("ground", mode="before")
    @classmethod
    def _true_is_on(cls, value: object) -> object:
        return ("on" if value else "off") if isinstance(value, bool) else value

    def of_one_plane(self) -> dict[str, Any]:
        """The settings of the mathematics, without those of ranks and restarts."""
        return self.model_dump(exclude={"checkpoint_seconds", "share"})


class Cuts(Section):
    """A cut that is not set drops nothing, and warns of the data that the telescope's usual value would drop."""

    holds_thresholds: ClassVar[bool] = True

    min_scan_seconds: NonNegative | None = Field(
        None, description="shorter scans are dropped; for COMAP, 20 unless set"
    )
    elevation_deg: tuple[Latitude, Latitude] | None = Field(
        None, description="the range kept; for COMAP usually [35, 65]"
    )
    min_sun_deg: NonNegative | None = Field(
        None, description="distance from the Sun while it is up; for COMAP usually 40"
    )
    min_moon_deg: NonNegative | None = Field(
        None, description="distance from the Moon while it is up; for COMAP usually 10"
    )
    max_tsys_k: Positive | None = Field(None, description="of a sideband's median; for COMAP usually 65")
    max_weather_k: Positive | None = Field(None, description="the continuum's slow rms; for COMAP usually 0.5")
    max_fit_chi2: Positive | None = Field(
        None, description="of the separation, per degree of freedom; for COMAP usually 2"
    )
    min_gain_information: NonNegative | None = Field(
        None, description='z of a feed, or of a sideband with gain_scope = "band"; for COMAP usually 1'
    )

    min: dict[ColumnName, Number] = Field({}, description="the lowest value kept, for any columns of the statistics")
    max: dict[ColumnName, Number] = Field({}, description="the highest value kept, likewise")
    table: JobPath | None = Field(None, description="a CSV table of your own columns, to cut and split on")

    @field_validator("elevation_deg")
    @classmethod
    def _in_order(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("should give the lowest elevation before the highest")
        return limits
