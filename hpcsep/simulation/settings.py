"""Everything that can be chosen about a simulation."""

import difflib
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from hpcsep.errors import JobError
from hpcsep.instruments.comap import telescope
from hpcsep.job.fields import Choice, Count, Integer, JobPath, Many, NonNegative, Number, Positive, Section

FeedNumber = Annotated[Integer, Field(ge=1, le=telescope.BLIND_FEED)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Slope = Annotated[Number, Field(ge=-6, le=0)]
_MAX_SAMPLES = 5_000_000


class Source(Section):
    """A Gaussian source: a power law in frequency, or a line if `line_ghz` is set."""

    peak_k: Number = Field(description="The peak temperature as the beam sees it, at 30 GHz or at the line's centre.")
    east_arcmin: Number = Field(0.0, description="The offset from the field's centre, like `north_arcmin`.")
    north_arcmin: Number = 0.0
    size_arcmin: NonNegative = Field(0.0, description="The FWHM before the beam. A point source has 0.")
    index: Number = Field(-2.1, description="The spectral index of the brightness temperature.")
    line_ghz: Positive | None = None
    line_width_ghz: Positive = Field(0.07, description="The FWHM of the line.")


class Settings(Section):
    """The settings of a simulation, which `hpcsep simulate --settings` lists.

    Noise amplitudes are stated for 50 Hz and 2 MHz, so that other rates and channel widths record the same physics.
    """

    seed: Annotated[Integer, Field(ge=0)] = Field(
        1, description="The seed of the noise, the weather and the scans' phases."
    )
    sky_seed: Annotated[Integer, Field(ge=0)] | None = Field(
        None, description="The seed of the sky. By default it is `seed`."
    )
    science: Choice[Literal["galactic", "lim", "lines"]] | None = Field(
        None, description="The science that job.toml asks for. By default it suits the sky."
    )

    sky: Choice[Literal["galactic", "lim", "lines", "empty"]] | None = Field(
        None, description="A ready-made set of sources. It is galactic unless another sky is given."
    )
    sky_frame: Choice[Literal["topocentric", "lsrk"]] | None = Field(
        None, description="The frame of the sky's frequencies. lsrk, the default for lines, adds the Doppler shift."
    )
    source: str = Field("field1", description="The field's name. TauA, CasA, CygA or jupiter observes that calibrator.")
    center_deg: tuple[Number, Latitude] = Field(
        (83.0, 12.5), description="The field's ICRS RA and Dec. A calibrator has its own."
    )
    sources: Many[Source] = Field((), description="Gaussian sources of your own.")
    diffuse_k: NonNegative = Field(0.0, description="The rms of a diffuse Gaussian field at 30 GHz.")
    diffuse_slope: Slope = Field(-3.0, description="The slope of the diffuse field's angular power spectrum.")
    diffuse_index: Number = Field(-2.1, description="The spectral index of the diffuse field's temperature.")
    cmb_k: NonNegative = Field(0.0, description="The rms of a CMB-like field.")
    co_k: NonNegative = Field(0.0, description="The rms of a Gaussian CO cube in 2′ × 2′ × 31.25 MHz, before the beam.")
    co_slope: Slope = Field(0.0, description="The slope of the CO power spectrum, which pivots at a wavelength of 10′.")
    galaxies: Annotated[Integer, Field(ge=0, le=100_000)] = Field(
        0, description="The number of galaxies that shine in CO. galaxies.csv lists them."
    )
    galaxy_luminosity: Positive = Field(1e10, description="The galaxies' mean L′ in K km/s pc².")
    galaxy_width_kms: Positive = Field(300.0, description="The FWHM of the galaxies' lines.")
    sky_fits: JobPath | None = Field(None, description="A FITS map or cube of the sky, already smoothed by the beam.")

    observations: Count = Field(2, description="The number of Level-1 files.")
    scans: Annotated[Count, Field(le=1000)] = Field(2, description="The number of scans in each observation.")
    scan_seconds: Annotated[Number, Field(ge=1)] = Field(100.0, description="The length of a scan.")
    pattern: Choice[Literal["lissajous", "raster", "constant-elevation"]] = Field(
        "lissajous", description="How the telescope moves during a scan."
    )
    throw_deg: Annotated[Positive, Field(le=10)] = Field(0.5, description="Half the width of a scan.")
    speed_deg_per_s: Positive = Field(0.3, description="The sweep's highest speed on the sky.")
    first_obsid: Annotated[Count, Field(lt=9_000_000)] = Field(
        20001, description="The first obsid. Later ones count up."
    )
    start_date: date = Field(date(2021, 1, 10), description="The date of the first observation.")
    days_apart: Count = Field(1, description="The days between observations. 183 gives day and night in turn.")
    elevations_deg: Many[Annotated[Number, Field(ge=15, le=85)]] = Field(
        (), description="Elevations at mid-observation, taken in turn. The field rises and sets in turn."
    )
    start_times: Many[datetime] = Field(
        (),
        description="The UTC start of each observation, in place of `start_date`, `days_apart` and `elevations_deg`.",
    )

    feeds: Many[FeedNumber] = Field(
        (1, 2, 5), min_length=1, description="The feeds to record: 1 to 19, and 20 for the blind feed."
    )
    channels: Annotated[Integer, Field(ge=8, le=4096)] = Field(
        1024, description="The number of channels in each of the four sidebands."
    )
    sample_rate_hz: Annotated[Number, Field(ge=1, le=1000)] = Field(50.0, description="The spectrometer's sample rate.")
    compress: bool = Field(False, description="Chunk, shuffle and gzip the data, as the archive does.")
    beam_arcmin: Positive = Field(telescope.BEAM_FWHM_ARCMIN, description="The beam's FWHM at 30 GHz.")
    beam_index: Annotated[Number, Field(ge=-1, le=1)] = Field(
        0.0, description="The FWHM goes as frequency to this power, about -0.46 for COMAP. `sky_fits` is not affected."
    )
    outside_beam_arcmin: Annotated[Positive, Field(le=120)] | None = Field(
        None, description="Also write outside.fits for map.anchor: the true sky at 30 GHz with this FWHM."
    )
    beam_profile: JobPath | None = Field(
        None, description="A beam profile as in [spectrum], for random fields, galaxies and calibrators."
    )
    beam_efficiency: Annotated[Number, Field(ge=0.05, le=1)] | None = Field(
        None, description="The share of the power in the Gaussian beam, or within 6.4′ of a profile."
    )
    white_noise: NonNegative = Field(1.0, description="The white noise, as a multiple of the radiometer equation's.")
    housekeeping_lag_seconds: Number = Field(0.6, description="How late the housekeeping clock is.")

    tsys_k: Annotated[Number, Field(ge=10)] = Field(44.0, description="Tsys between its spikes, at 50° of elevation.")
    spike_scale: NonNegative = Field(
        1.0, description="A factor on the height of the Tsys spikes. 0 leaves a smooth Tsys."
    )
    tsys_drift: NonNegative = Field(
        0.0, description="With 1, spikes change by 0.4 MHz and 2% rms between observations."
    )
    database: JobPath | None = Field(None, description="An Oslo calibration database, for a real Tsys and bandpass.")
    database_obsid: Count | None = Field(
        None, description="Which calibration to take from the database. By default it is the first."
    )
    vane_error: NonNegative = Field(
        0.0, description="With 1, the vane's Tsys has spikes 2 MHz off, 1% noise and a 2% ripple."
    )
    gain_knee_hz: NonNegative = Field(
        1.0, description="The knee of the 1/f gain, against the noise of a 2 MHz channel."
    )
    gain_slope: Slope = Field(-1.0, description="The slope of the gain's power spectrum.")
    band_gain_share: Annotated[Number, Field(ge=0, le=1)] = Field(
        0.0, description="The share of the gain's power that the sidebands do not have in common."
    )
    shaped_gain_share: Annotated[Number, Field(ge=0, le=1)] = Field(
        0.0, description="The share of the gain's power that is not flat in frequency: cable waves and smooth shapes."
    )
    gain_shapes: Annotated[Count, Field(le=200)] = Field(4, description="How many spectral shapes share that power.")
    spike_drift_mhz: NonNegative = Field(
        0.0, description="The rms of the Tsys spikes' random walk during an observation."
    )
    flux_scale: dict[FeedNumber, Positive] = Field(
        {}, description="Each feed's response to the sky, where it is not 1."
    )
    pointing_offset_arcmin: dict[FeedNumber, tuple[Number, Number]] = Field(
        {}, description="Each feed's true minus recorded pointing, across and along elevation."
    )
    lag_seconds: Annotated[Number, Field(ge=-2, le=2)] = Field(
        0.0, description="The time by which the power trails the recorded pointing."
    )
    time_constant_seconds: Annotated[NonNegative, Field(le=0.2)] = Field(
        0.0, description="The time constant of the response to the sky."
    )
    rising_azimuth_arcsec: Number = Field(
        0.0, description="The true minus the recorded azimuth, only while the azimuth rises."
    )
    frozen_pointing_seconds: tuple[NonNegative, NonNegative] | None = Field(
        None, description="When the recorded pointing stops and resumes, from the start of the very first scan."
    )
    with_jupiter: bool = Field(False, description="Put Jupiter in the sky at its true place, whatever is observed.")
    sidelobe_k: dict[Count, Number] = Field(
        {}, description="The amplitude of the Sun's sidelobe fringes, by observation, counted from 1."
    )
    sidelobe_period_deg: Positive = Field(0.5, description="The period of the Sun's fringes on the sky.")

    zenith_k: Annotated[NonNegative, Field(le=20)] = Field(8.0, description="The atmosphere's brightness per airmass.")
    turbulence_k: NonNegative = Field(
        0.001, description="The atmosphere's √P at 1 Hz. Its power spectrum has a slope of -8/3."
    )
    weather_k: NonNegative = Field(
        0.0, description="The rms change over 100 m of a windblown layer that all feeds look through."
    )
    turbulence_k_per_ghz: NonNegative = Field(
        0.0, description="Like `turbulence_k`, for a spectral tilt that varies on its own."
    )
    clouds_k: Annotated[NonNegative, Field(le=20)] = Field(
        0.0, description="The rms of passing clouds. 2 is bad weather."
    )
    ground_k: Number = Field(0.0, description="The amplitude of ground pick-up, which is fixed in azimuth.")
    ground_period_deg: Positive = Field(3.0, description="The main period of the ground pick-up in azimuth.")
    standing_wave_k: NonNegative = Field(
        0.0, description="The rms of a standing wave that all feeds see come and go together."
    )
    feed_standing_wave_k: NonNegative = Field(
        0.0, description="The rms of a standing wave that varies in each feed on its own."
    )
    standing_wave_ghz: Positive = Field(
        0.3, description="The period of the common standing wave. Those of the feeds are near it."
    )
    ripple_k: Number = Field(
        0.0, description="The rms of a ripple that follows the sweep, at 0.5° of azimuth from the sweep's middle."
    )
    ripple_ghz: Positive = Field(0.3, description="The period of that ripple in frequency.")
    ripple_shape: Choice[Literal["linear", "quadratic", "sine"]] = Field(
        "linear",
        description="The ripple's amplitude against azimuth. The sine has a period of 1° and a peak of `ripple_k`.",
    )
    ripple_by_feed: bool = Field(False, description="Give each feed's ripple a period and a phase of its own.")
    ripple_leftward: Number = Field(1.0, description="A factor on the ripple while the azimuth falls.")
    ripple_observations: Many[Count] = Field(
        (), description="The observations that have the ripple, counted from 1. By default all do."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.feeds)) < len(self.feeds):
            raise ValueError("feeds should name each feed once")
        if self.beam_index and self.beam_profile:
            raise ValueError("beam_index is for a Gaussian beam, so leave out beam_profile")
        if self.outside_beam_arcmin and self.outside_beam_arcmin <= self.beam_arcmin:
            raise ValueError("outside_beam_arcmin should be wider than beam_arcmin")
        if self.start_times and len(self.start_times) != self.observations:
            raise ValueError(f"start_times should hold one time for each of the {self.observations} observations")
        if (samples := self.scans * self.scan_seconds * self.sample_rate_hz) > _MAX_SAMPLES:
            raise ValueError(f"a file would have {samples:.3g} samples, over {_MAX_SAMPLES}: use more observations")
        for name in ("flux_scale", "pointing_offset_arcmin"):
            if absent := set(getattr(self, name)) - set(self.feeds):
                raise ValueError(f"{name} names feed {min(absent)}, which is not in feeds")
        return self

    def fwhm_arcmin(self, frequency_ghz: float) -> float:
        """Return the beam's FWHM at this frequency."""
        return float(self.beam_arcmin * (frequency_ghz / 30) ** self.beam_index)

    @property
    def is_lsrk(self) -> bool:
        """Whether the sky's frequencies are in the LSRK, so that the telescope receives them Doppler-shifted."""
        return self.sky_frame == "lsrk" if self.sky_frame else self.sky == "lines"

    @property
    def for_lines(self) -> bool:
        """Whether the simulation's job maps spectral lines."""
        return (self.science or self.sky) == "lines"

    @property
    def for_lim(self) -> bool:
        """Whether the simulation's job is for line-intensity mapping."""
        return self.science == "lim" if self.science else self.sky == "lim" or self.co_k > 0 or self.galaxies > 0


def check_settings(values: Mapping[str, Any], folder: Path | None = None) -> Settings:
    """Check `values` and return them as settings, or raise a `JobError` that lists the faults.

    Paths are relative to `folder`, or to the working folder.
    """
    try:
        return Settings.model_validate(values, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        faults = []
        for detail in error.errors():
            path = [part for part in detail["loc"] if isinstance(part, str)]
            if detail["type"] == "extra_forbidden":
                known = (Source if len(path) > 1 else Settings).model_fields
                nearest = difflib.get_close_matches(path[-1], known, n=1, cutoff=0)[0]
                faults.append(f"{'.'.join(path)} is not a known setting. Did you mean {nearest}?")
            else:
                rule = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
                faults.append(f"{'.'.join(path)} = {detail['input']!r}: {rule}." if path else f"{rule}.")
        raise JobError("The simulation's settings are not valid:" + "".join(f"\n  {f}" for f in faults)) from None
