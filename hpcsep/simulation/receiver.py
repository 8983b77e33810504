"""The spectrometer's channels, and each feed's system temperature, bandpass and 1/f gain."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError, JobError
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.database import DatabaseCalibration, list_obsids, read_calibration
from hpcsep.model.constants import CMB_K
from hpcsep.simulation.draws import REFERENCE_RATE_HZ, generator, red_noise
from hpcsep.simulation.settings import Settings

SIDEBAND_GHZ = 2.0
NATIVE_CHANNELS = 1024
NATIVE_WIDTH_GHZ = SIDEBAND_GHZ / NATIVE_CHANNELS
NATIVE_SIGMA = (NATIVE_WIDTH_GHZ * 1e9 / REFERENCE_RATE_HZ) ** -0.5
SPURIOUS_CHANNELS = [0, 1, 512]
_OSCILLATOR_GHZ = np.array([28.0, 28.0, 32.0, 32.0])[:, None]
_DIRECTION = np.array([-1, 1, -1, 1])[:, None]
# The resonances that COMAP's feeds share, more or less: where they lie (GHz), and their usual height over the floor.
_SPIKE_GHZ = np.array([26.2, 26.92, 27.3, 27.5, 27.7, 28.19, 28.66, 29.21, 29.89, 30.22, 30.75, 31.15, 33.72, 33.9])
_SPIKE_HEIGHT = np.array([1.2, 1.2, 0.6, 2.6, 1.5, 2.0, 2.0, 2.4, 1.3, 1.2, 1.1, 0.2, 1.2, 0.5])
_SPIKE_FWHM_GHZ = 0.012
# Receivers are the same in every simulation, as the telescope's are from one season to the next.
_HARDWARE_SEED = 0


@dataclass(frozen=True)
class Receiver:
    """One feed during one observation. Arrays are (sideband, channel), in Level 1's order."""

    tsys_k: np.ndarray  # on blank sky at the reference elevation
    power_per_k: np.ndarray
    vane_response: np.ndarray  # to the vane, over that to the sky: the true Tsys over the one that will be measured


def channel_ghz(n_channels: int) -> np.ndarray:
    """Return the channels' centres (sideband, channel). Wider ones lie where averaging native ones puts them."""
    from_oscillator = (np.arange(n_channels) + 0.5) * SIDEBAND_GHZ / n_channels - NATIVE_WIDTH_GHZ / 2
    return _OSCILLATOR_GHZ + _DIRECTION * from_oscillator


def without_spurious(tsys_k: np.ndarray) -> np.ndarray:
    """Return Tsys with NaN, which `separate` leaves out, in the channels that the pipeline always cuts."""
    cut = SPURIOUS_CHANNELS if tsys_k.shape[-1] == NATIVE_CHANNELS else []
    return np.where(np.isin(np.arange(tsys_k.shape[-1]), cut), np.nan, tsys_k)


def radiometer_sigma(n_channels: int, sample_rate: float) -> float:
    """Return the fractional white noise of one sample of one channel, for a sideband of `n_channels`."""
    return float((SIDEBAND_GHZ * 1e9 / n_channels / sample_rate) ** -0.5)


def gain_power_at_1hz(settings: Settings, sample_rate: float) -> float:
    """Return the power of one sideband's gain at 1 Hz, as |DFT|²/N at this sample rate."""
    knee_hz = settings.gain_knee_hz
    return NATIVE_SIGMA**2 * knee_hz**-settings.gain_slope * sample_rate / REFERENCE_RATE_HZ if knee_hz else 0.0


def gain_series(settings: Settings, observation: int, feed: int, n_samples: int, sample_rate: float) -> np.ndarray:
    """Draw the fractional drift of a feed's gain that is flat in frequency, as (sideband, sample)."""
    rng = generator(settings.seed, "gain", observation, feed)
    power, own = gain_power_at_1hz(settings, sample_rate), settings.band_gain_share
    power *= 1 - settings.shaped_gain_share
    shared, *owns = (
        red_noise(rng, n_samples, sample_rate, power * share, settings.gain_slope) for share in (1 - own, *4 * [own])
    )
    return shared + np.array(owns)


def shaped_drifts(
    settings: Settings, observation: int, feed: int, tsys_k: np.ndarray, n_samples: int, sample_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the drifts that are not flat in frequency.

    The results are spectra (drift, sideband, channel) and series (drift, sample), whose products are fractions of the
    power.

    They are the gain's shapes, each with a mean of 0 and an rms of 1, and then the sliding of the spikes in `tsys_k`.
    """
    rng, ghz = generator(settings.seed, "shaped gain", observation, feed), channel_ghz(settings.channels)
    spectra, series = [], []
    power = gain_power_at_1hz(settings, sample_rate) * settings.shaped_gain_share / settings.gain_shapes
    for index in range(settings.gain_shapes if power else 0):
        hardware = generator(_HARDWARE_SEED, "gain shape", feed, index)
        # A cable gives one ripple. An amplifier's shape is made of many.
        periods_ghz = np.exp(hardware.uniform(np.log(0.1), np.log(3), 12)) if index % 2 else hardware.uniform(0.1, 1, 1)
        shape = np.sin(2 * np.pi * (ghz[..., None] / periods_ghz + hardware.random(periods_ghz.size))).sum(axis=-1)
        spectra.append((shape - shape.mean()) / shape.std())
        series.append(red_noise(rng, n_samples, sample_rate, power, settings.gain_slope))
    if settings.spike_drift_mhz:
        from scipy.ndimage import median_filter

        mended_k = tsys_k.copy()
        if settings.channels == NATIVE_CHANNELS:
            mended_k[:, SPURIOUS_CHANNELS] = tsys_k[:, [2, 2, 511]]
        spikes_k = mended_k - median_filter(mended_k, (1, max(settings.channels // 10, 7) | 1), mode="nearest")
        spectra.append(np.gradient(spikes_k, axis=1) / np.gradient(ghz, axis=1) / tsys_k)
        walk = np.cumsum(rng.standard_normal(n_samples))
        series.append((walk - walk.mean()) / walk.std() * settings.spike_drift_mhz / 1e3)
    return np.reshape(spectra, (-1, *ghz.shape)), np.reshape(series, (-1, n_samples))


def build_receiver(settings: Settings, observation: int, feed: int) -> Receiver:
    """Return a feed's Tsys, bandpass and vane error for one observation, counted from 0.

    The Tsys and bandpass come from `settings.database` if it is given, and are otherwise invented.
    """
    if settings.database:
        tsys_k, power_per_k = _measured(settings, min(feed, telescope.SKY_FEEDS[-1]))
    else:
        tsys_k, power_per_k = _invented_tsys(settings, observation, feed), _invented_bandpass(settings.channels, feed)
    rng = generator(settings.seed, "vane error", observation, feed)
    vane_response = tsys_k / mistaken_tsys(tsys_k, channel_ghz(settings.channels), settings.vane_error, rng)
    if settings.channels == NATIVE_CHANNELS:
        tsys_k[:, SPURIOUS_CHANNELS] *= [30, 1, 6]
        power_per_k[:, SPURIOUS_CHANNELS] *= [1e-4, 0.03, 0.3]
    return Receiver(tsys_k, power_per_k, vane_response)


def mistaken_tsys(tsys_k: np.ndarray, ghz: np.ndarray, error: float, rng: np.random.Generator) -> np.ndarray:
    """Return Tsys with `error` times the paper's three faults: moved spikes, white noise and a standing wave."""
    if not error:
        return tsys_k
    channel = np.arange(ghz.shape[-1])
    shift = error * NATIVE_WIDTH_GHZ / np.abs(np.diff(ghz)).mean()
    moved = np.apply_along_axis(lambda row: np.interp(channel - shift, channel, row), -1, tsys_k)
    ripple = np.sin(2 * np.pi * ghz / 0.15 + rng.uniform(0, 2 * np.pi))
    return moved * np.exp(error * (0.01 * rng.standard_normal(ghz.shape) + 0.02 * ripple))


def _invented_tsys(settings: Settings, observation: int, feed: int) -> np.ndarray:
    ghz = channel_ghz(settings.channels)
    rng = generator(_HARDWARE_SEED, "tsys", feed)
    floor = 1 + 0.28 * np.exp(-(ghz - 26) / 1.6) + 0.004 * (ghz - 31) ** 2 + 0.01 * np.sin(9 * ghz + rng.uniform(0, 7))
    floor *= settings.tsys_k * rng.uniform(0.92, 1.08) / np.median(floor)

    place, height, width = rng.standard_normal((3, _SPIKE_GHZ.size))
    moved, grown = settings.tsys_drift * generator(settings.seed, "drift", observation, feed).normal(
        size=(2, place.size)
    )
    centre_ghz = _SPIKE_GHZ + 0.025 * place + 4e-4 * moved
    natural_ghz = _SPIKE_FWHM_GHZ * np.exp(0.3 * width)
    # Coarse channels get spikes that are wide enough to resolve, and lower, so that the gain is known about as well.
    fwhm_ghz = np.maximum(natural_ghz, 1.5 * SIDEBAND_GHZ / settings.channels)
    peak = settings.spike_scale * _SPIKE_HEIGHT * np.exp(0.55 * height + 0.02 * grown) * (natural_ghz / fwhm_ghz) ** 0.6
    return floor * (1 + np.sum(peak / (1 + (2 * (ghz[..., None] - centre_ghz) / fwhm_ghz) ** 2), axis=-1))


def _invented_bandpass(n_channels: int, feed: int) -> np.ndarray:
    ghz = channel_ghz(n_channels)
    phases = generator(_HARDWARE_SEED, "bandpass", feed).uniform(0, 2 * np.pi, 3)
    ripples = np.sin(2 * np.pi * ghz[..., None] / [1.1, 0.43, 0.09] + phases) @ [0.3, 0.15, 0.06]
    return 1e4 * np.exp(ripples - 0.9 * np.abs(ghz - _OSCILLATOR_GHZ))


@lru_cache(maxsize=2)
def _calibration(path: Path, obsid: int | None) -> DatabaseCalibration:
    try:
        obsids = [obsid] if obsid else list_obsids(path)
        if not obsids:
            raise JobError(f"{path} holds no calibrations. Give an Oslo calibration database, or none.")
        return read_calibration(path, obsids[0])
    except DataError as error:
        raise JobError(str(error)) from None


def _measured(settings: Settings, feed: int) -> tuple[np.ndarray, np.ndarray]:
    """A real Tsys and bandpass, with the channels that have none bridged, on the simulation's channels."""
    assert settings.database
    calibration = _calibration(settings.database, settings.database_obsid)
    if feed > len(calibration.tsys_k) or not calibration.successful[feed - 1].any():
        raise JobError(f"{settings.database} has no calibration of feed {feed}. Choose other feeds or another obsid.")
    event = np.argmax(calibration.successful[feed - 1])
    tsys_k, hot_k = calibration.tsys_k[feed - 1], calibration.hot_k[feed - 1, event]
    power_per_k = calibration.hot_power[feed - 1, ..., event] / (tsys_k + hot_k - CMB_K)
    good = np.isfinite(tsys_k * power_per_k) & (tsys_k > 0) & (power_per_k > 0)
    if good.shape[1] == NATIVE_CHANNELS:
        good[:, SPURIOUS_CHANNELS] = False
    if len(good) != 4 or not good.any(axis=1).all():
        raise JobError(f"{settings.database} lacks a sideband of feed {feed}. Choose other feeds or another obsid.")

    def resampled(values: np.ndarray) -> np.ndarray:
        channel = np.arange(values.shape[1] + 1)
        edges = np.linspace(0, channel[-1], settings.channels + 1)
        bridged = (np.interp(channel[:-1], channel[:-1][ok], row[ok]) for row, ok in zip(values, good, strict=True))
        return np.diff([np.interp(edges, channel, np.append(0, row.cumsum())) for row in bridged]) / edges[1]

    return resampled(tsys_k), resampled(power_per_k)
