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
    """The [map] table: the grid, the products to write, and the corrections to apply."""

    frame: Choice[Literal["icrs", "galactic"]] = Field("icrs", description="The frame of the grid and of its centre.")
    projection: Choice[Literal["auto", "tan", "car", "healpix"]] = Field(
        "auto", description="The projection. `auto` takes `tan` up to 30° across, and `car` beyond that."
    )
    center_deg: tuple[Number, Latitude] | None = Field(
        None, description="The longitude and latitude of the map's centre. By default it is the centre of the data."
    )
    size_deg: Pair[Positive] | None = Field(
        None, description="The map's width and height. By default it covers the data."
    )
    pixel_arcmin: Annotated[Number, Field(ge=1e-3, le=3600)] = Field(
        2.0, description="The side of a pixel. A HEALPix map takes the nearest nside."
    )
    unit: Choice[Literal["k", "jy/beam"]] = Field(
        "k", description="The map's unit: `k` for Rayleigh-Jeans kelvin, or `jy/beam`."
    )
    track: Choice[Target] = Field(
        "auto",
        description="A moving body to hold at the centre. `auto` tracks the data's source if that is one, unless a "
        "centre is given.",
    )
    splits: Many[SplitName] = Field(
        (),
        description="Ways to divide the data, each of which gives independently solved maps and a null test. A split "
        f"is one of {', '.join(f'`{name}`' for name in get_args(Split))}, a column of the statistics, "
        "or several of these joined by +.",
    )
    noise_maps: Annotated[Integer, Field(ge=0, le=1000)] = Field(
        0, description="How many maps of noise alone to write. Each is one draw of the map's whole error."
    )
    terms: bool = Field(False, description="Also map the fit's gain, continuum, slope and residual in each sideband.")
    spectral_index: bool = Field(False, description="Also fit a power law across the bands in each bright pixel.")
    smooth_arcmin: Resolution | None = Field(
        None,
        description="Also write the map smoothed to this FWHM in every plane. `common` takes the widest beam of any "
        "plane.",
    )
    background_deg: Regions = Field(
        (),
        description="Regions of empty sky that define the zero level, as circles [lon, lat, radius] and boxes [lon, "
        "lat, width, height].",
    )
    background_frame: Choice[Literal["icrs", "galactic"]] | None = Field(
        None, description="The frame of `background_deg`. By default it is the map's."
    )
    anchor: Anchor = Anchor()
    lag_seconds: Annotated[Number, Field(ge=-10, le=10)] | Choice[Literal["auto", "fit"]] = Field(
        "auto",
        description="The time by which the power trails the pointing. `auto` takes it from the corrections, or else "
        "fits it on continuum data. `fit` ignores the corrections, and also fits it on a cube's "
        "continuum.",
    )
    time_constant_seconds: Annotated[NonNegative, Field(le=10)] | None = Field(
        None,
        description="The detector's time constant. By default it is found along with the lag, or is 0 if the lag is "
        "given as a number.",
    )
    planet_mask_beams: Annotated[NonNegative, Field(le=100)] = Field(
        3.0, description="Samples within this many beams of a planet that is not the target are left out. 0 keeps them."
    )
    corrections: JobPath | None = Field(
        None, description="A file of dated flux factors, pointing offsets and lags, such as `hpcsep calibrate` writes."
    )
    memory_gb: Positive | None = Field(
        None, description="The memory that one rank may use. By default it is the rank's share of the node."
    )
    scratch: JobPath | None = Field(
        None, description="A folder for data that do not fit in memory. By default it is the output directory."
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
    """The [destriper] table: what is solved along with the sky, and how the solver runs."""

    baseline_seconds: Annotated[Positive, Field(le=86400)] = Field(
        1.0, description="The length of each offset (baseline) that models the slow noise."
    )
    offset_prior: bool = Field(
        True, description="Constrain the offsets by the noise spectrum that is measured in each feed's scan."
    )
    airmass: bool = Field(True, description="Solve for a term that follows the airmass along with the map.")
    ground: Choice[Literal["auto", "on", "off"]] = Field(
        "auto", description="Solve for pick-up that is fixed in azimuth. `auto` does so where the data show any."
    )
    ground_order: Annotated[Count, Field(le=32)] = Field(
        12,
        description="The detail of the ground model: the knots of its spline in a usual sweep, and the order of the "
        "polynomial in azimuth that each feed's scan may get as well.",
    )
    subpixel: bool = Field(
        True,
        description="Interpolate the sky within pixels while solving, so that bright sources do not leak into the "
        "offsets.",
    )
    reject_outliers: bool = Field(
        True, description="In continuum maps, leave out stretches of data that the other feeds and scans contradict."
    )
    noise_draws: Annotated[Integer, Field(ge=0, le=64)] = Field(
        4,
        description="How many sets of noise are solved to find the true errors. With 0, WEIGHT allows for white noise "
        "alone.",
    )
    tolerance: Annotated[Number, Field(ge=0, lt=1)] = Field(
        1e-6, description="The relative residual at which the solver stops."
    )
    max_iterations: Count = Field(2000, description="The most iterations that one solve may take.")
    share: Choice[Literal["auto", "streams", "planes"]] = Field(
        "auto",
        description="What is divided among the ranks: the time `streams`, or the `planes`. `auto` takes planes only "
        "for data of under a million samples.",
    )
    checkpoint_seconds: NonNegative = Field(300.0, description="How often the solver saves its state.")

    @field_validator("ground", mode="before")
    @classmethod
    def _true_is_on(cls, value: object) -> object:
        return ("on" if value else "off") if isinstance(value, bool) else value

    def of_one_plane(self) -> dict[str, Any]:
        """Return the settings that the solve of one plane needs, without those of ranks and restarts."""
        return self.model_dump(exclude={"checkpoint_seconds", "share"})


class Cuts(Section):
    """The [cuts] table: which reduced data are left out of the maps.

    A cut that is not set drops nothing, and warns of the data that the telescope's usual value would drop.
    """

    holds_thresholds: ClassVar[bool] = True

    min_scan_seconds: NonNegative | None = Field(
        None,
        description="Shorter scans are dropped. Unless this is set, the telescope's usual value applies. "
        "The page on map-making lists COMAP's usual value of every cut.",
    )
    elevation_deg: tuple[Latitude, Latitude] | None = Field(None, description="The range of mean elevation to keep.")
    min_sun_deg: NonNegative | None = Field(None, description="The least distance from the Sun while it is up.")
    min_moon_deg: NonNegative | None = Field(None, description="The least distance from the Moon while it is up.")
    max_tsys_k: Positive | None = Field(None, description="The highest median Tsys of a sideband.")
    max_weather_k: Positive | None = Field(None, description="The highest rms of the continuum's slow changes.")
    max_fit_chi2: Positive | None = Field(
        None, description="The highest chi-square per degree of freedom of the separation."
    )
    min_gain_information: NonNegative | None = Field(
        None,
        description='The least gain information z of a feed, or of a sideband with gain_scope = "band".',
    )

    min: dict[ColumnName, Number] = Field(
        {}, description="The lowest value to keep in any columns of the statistics, by column."
    )
    max: dict[ColumnName, Number] = Field(
        {}, description="The highest value to keep in any columns of the statistics, by column."
    )
    table: JobPath | None = Field(None, description="A CSV table with columns of your own, to cut and split on.")

    @field_validator("elevation_deg")
    @classmethod
    def _in_order(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("should give the lowest elevation before the highest")
        return limits
