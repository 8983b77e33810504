"""What reaches a feed besides the sky: the atmosphere, the ground and standing waves."""

from collections.abc import Iterator

import numpy as np

from hpcsep.numerics.airmass import airmass_at
from hpcsep.simulation.draws import REFERENCE_RATE_HZ, generator, red_noise, wander
from hpcsep.simulation.telescope import Schedule

Term = tuple[np.ndarray, np.ndarray]  # a spectrum (sideband, channel) times a series (sample,), in K

REFERENCE_ELEVATION_DEG = 50.0
KOLMOGOROV_SLOPE = -8 / 3
_OUTER_SCALE_HZ = 1 / 600
_TILT_PER_GHZ = 0.02
_LAYER_HEIGHT_M, _WIND_M_PER_S = 1000.0, 8.0
_BEAM_SIGMA_M = 3.5  # the layer is in the near field, where the beam is about as wide as the dish
_WAVELENGTHS_M, _N_WAVES = (6.0, 3000.0), 300


def air_k(schedule: Schedule) -> float:
    """Return the air's temperature, which is also the vane's. It follows the season and the hour."""
    mjd = schedule.start_mjd
    season, hour = np.cos(2 * np.pi * (mjd - 59410) / 365.25), np.cos(2 * np.pi * (mjd - 0.95))
    return round(float(286 + 11 * season + 7 * hour), 1)


def atmosphere(schedule: Schedule, ghz: np.ndarray, el_deg: np.ndarray) -> Iterator[Term]:
    """Yield the terms of the atmosphere's brightness, over that of a calm sky at the reference elevation.

    All feeds see the same turbulence and clouds. `ghz` is (sideband, channel), and `el_deg` is (sample,).
    """
    settings, n_samples, rate = schedule.settings, el_deg.size, schedule.sample_rate

    def turbulence(purpose: str, amplitude: float) -> np.ndarray:
        rng, power = generator(settings.seed, purpose, schedule.index), amplitude**2 * rate / REFERENCE_RATE_HZ
        return red_noise(rng, n_samples, rate, power, KOLMOGOROV_SLOPE, _OUTER_SCALE_HZ)

    airmass = airmass_at(el_deg) - airmass_at(REFERENCE_ELEVATION_DEG)
    yield 1 + _TILT_PER_GHZ * (ghz - 30), settings.zenith_k * airmass + turbulence("air", settings.turbulence_k)
    if settings.turbulence_k_per_ghz:
        yield ghz - 30, turbulence("tilt", settings.turbulence_k_per_ghz)
    if settings.clouds_k:  # droplets emit as the square of the frequency, and never less than nothing
        clouds = wander(generator(settings.seed, "clouds", schedule.index), n_samples, rate, 100, -4)
        yield (ghz / 30) ** 2, settings.clouds_k * (clouds - clouds.min())


def weather(schedule: Schedule, ghz: np.ndarray, az_deg: np.ndarray, el_deg: np.ndarray) -> Iterator[Term]:
    """Yield the term of a frozen Kolmogorov layer that the wind carries past, if the settings ask for one.

    Feeds see it alike as far as their beams overlap in it.
    """
    from scipy.special import j0

    settings = schedule.settings
    if not settings.weather_k:
        return
    rng = generator(settings.seed, "weather", schedule.index)
    # The layer is a sum of plane waves, evenly spread in the logarithm of their length.
    per_m = 2 * np.pi / np.geomspace(*_WAVELENGTHS_M, _N_WAVES)
    amplitude = per_m ** (-5 / 6) * np.exp(-0.5 * (per_m * _BEAM_SIGMA_M) ** 2)
    amplitude *= settings.weather_k / np.sqrt(amplitude**2 @ (1 - j0(100 * per_m)))
    bearing, phase = rng.uniform(0, 2 * np.pi, (2, _N_WAVES))
    place_m = _LAYER_HEIGHT_M / np.tan(np.radians(el_deg)) * np.exp(1j * np.radians(az_deg))
    place_m -= _WIND_M_PER_S * schedule.seconds * np.exp(2j * np.pi * rng.random())
    kelvin = np.zeros(az_deg.size)
    for its_k, wave, its_phase in zip(amplitude, per_m * np.exp(1j * bearing), phase, strict=True):
        kelvin += its_k * np.cos((place_m * wave).real + its_phase)
    yield 1 + _TILT_PER_GHZ * (ghz - 30), kelvin


def pick_up(schedule: Schedule, feed: int, ghz: np.ndarray, az_deg: np.ndarray) -> Iterator[Term]:
    """Yield the terms that one feed picks up from the ground and from standing waves, if there are any."""
    settings = schedule.settings
    if settings.ground_k:
        # Whole numbers of periods, so that the horizon closes at north.
        main, second = (max(round(factor * 360 / settings.ground_period_deg), 1) for factor in (1, 0.43))
        azimuth = np.radians(az_deg)
        yield np.ones_like(ghz), settings.ground_k * (0.9 * np.sin(main * azimuth) + 0.44 * np.cos(second * azimuth))

    shape = generator(settings.seed, "ripple shape", feed)
    periods_ghz = settings.standing_wave_ghz * np.array([1, shape.uniform(0.6, 1.4)])
    amplitudes_k = settings.standing_wave_k, settings.feed_standing_wave_k
    for rms_k, period_ghz, owner in zip(amplitudes_k, periods_ghz, (0, feed), strict=True):
        ripple = np.sqrt(2) * np.sin(2 * np.pi * (ghz / period_ghz + shape.random()))
        if rms_k:
            rng = generator(settings.seed, "ripple", schedule.index, owner)
            yield ripple, rms_k * wander(rng, az_deg.size, schedule.sample_rate, 20, -3)
