"""What one feed records: gain × temperature × noise, with nothing linearised."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.model.constants import CMB_K
from hpcsep.numerics.astrometry import Angles, displaced, horizontal_to_icrs
from hpcsep.simulation import environment, mishaps
from hpcsep.simulation.draws import generator
from hpcsep.simulation.receiver import (
    SIDEBAND_GHZ,
    build_receiver,
    channel_ghz,
    gain_series,
    radiometer_sigma,
    shaped_drifts,
)
from hpcsep.simulation.recombination import lsrk_per_received
from hpcsep.simulation.ripple import azimuth_ripple
from hpcsep.simulation.sky import build_sky, sky_terms
from hpcsep.simulation.telescope import Schedule, feed_offset_deg, target_deg

BLOCK_SAMPLES = 4000


class FeedObservation:
    """One feed during one observation, made a block at a time so that memory does not grow with its length.

    The atmosphere is as warm as the vane and dims the sky by as much as it emits. The vane's formula then gives the
    system temperature above the atmosphere, and calibrates the sky exactly at any elevation.
    """

    def __init__(self, schedule: Schedule, feed: int) -> None:
        self.schedule, self.feed, self.settings = schedule, feed, schedule.settings
        self.seconds = schedule.seconds
        self.mjd = schedule.mjd(self.seconds)
        self.frequency_ghz = channel_ghz(self.settings.channels)
        self.receiver = build_receiver(self.settings, schedule.index, feed)
        self.vane_cover = schedule.vane_cover(feed, self.seconds)
        self.load_k = environment.air_k(schedule) - CMB_K
        self._sky = build_sky(self.settings, float(self.mjd.mean()))

        offset = feed_offset_deg(feed)
        self.az_deg, self.el_deg = displaced(*schedule.boresight_deg(self.seconds), offset.real, offset.imag)
        self.ra_deg, self.dec_deg = horizontal_to_icrs(self.az_deg, self.el_deg, self.mjd, SITE)
        self._air = list(environment.atmosphere(schedule, self.frequency_ghz, self.el_deg))
        self._air += environment.weather(schedule, self.frequency_ghz, self.az_deg, self.el_deg)
        self._pick_up = list(environment.pick_up(schedule, feed, self.frequency_ghz, self.az_deg))
        self._pick_up += azimuth_ripple(schedule, feed, self.frequency_ghz, self.az_deg)

    @cached_property
    def gain(self) -> np.ndarray:
        """The fractional drift of the gain that is flat in frequency, with shape (sideband, sample)."""
        return gain_series(self.settings, self.schedule.index, self.feed, self.mjd.size, self.schedule.sample_rate)

    @cached_property
    def shaped_drifts(self) -> tuple[np.ndarray, np.ndarray]:
        """Spectra (drift, sideband, channel) and series (drift, sample) of what drifts unequally across the band."""
        index, rate_hz = self.schedule.index, self.schedule.sample_rate
        return shaped_drifts(self.settings, index, self.feed, self.receiver.tsys_k, self.mjd.size, rate_hz)

    @cached_property
    def true_pointing_deg(self) -> Angles:
        """The true RA and Dec of the beam. `ra_deg` and `dec_deg` are what the file says."""
        if self.feed not in self.settings.pointing_offset_arcmin and not self.settings.rising_azimuth_arcsec:
            return self.ra_deg, self.dec_deg
        return self._beam_deg(0.0)

    def _beam_deg(self, delay_seconds: float) -> Angles:
        seconds = self.seconds - delay_seconds
        return horizontal_to_icrs(
            *mishaps.beam_deg(self.schedule, self.feed, seconds), self.schedule.mjd(seconds), SITE
        )

    @cached_property
    def _looks(self) -> list[tuple[Angles, float]]:
        """The earlier places of the beam that make up each sample, with their shares."""
        delays = mishaps.delays(self.schedule)
        return [(self._beam_deg(delay) if delay else self.true_pointing_deg, share) for delay, share in delays]

    @cached_property
    def _doppler(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and at each the LSRK frequency of the target over that received."""
        mjd = np.linspace(self.mjd[0], self.mjd[-1], 8)
        return mjd, lsrk_per_received(*np.broadcast_arrays(*target_deg(self.settings, mjd), mjd))

    def scan_samples(self, scan: int) -> slice:
        """Return the samples of the scan with this number, counted from 1."""
        return slice(*np.searchsorted(self.seconds, self.schedule.scans_s[scan - 1]).tolist())

    def atmosphere_k(self, sideband: int, samples: slice) -> np.ndarray:
        """Return the atmosphere's brightness (channel, sample), over a calm sky at the reference elevation."""
        return _product(*_stacked(self._air, sideband, samples))

    def sky_k(self, sideband: int, samples: slice) -> np.ndarray:
        """Return the sky as this feed sees it, with ground and standing waves, as (channel, sample)."""
        ghz, half_width = self.frequency_ghz[sideband], SIDEBAND_GHZ / self.settings.channels / 2
        if self.settings.is_lsrk:
            factor = float(np.interp(self.mjd[samples].mean(), *self._doppler))
            ghz, half_width = ghz * factor, half_width * factor
        bands_ghz, parts = (ghz - half_width, ghz + half_width), []
        for (ra, dec), share in self._looks:
            spectra, images = sky_terms(self._sky, bands_ghz, ra[samples], dec[samples], self.mjd[samples])
            parts.append(share * images)
        images = np.sum(parts, axis=0)
        if self.schedule.index + 1 in self.settings.sidelobe_k:
            fringes = mishaps.sidelobe_k(self.schedule, self.ra_deg[samples], self.dec_deg[samples])
            spectra, images = np.hstack([spectra, np.ones((ghz.size, 1))]), np.vstack([images, fringes])
        spectra *= self.settings.flux_scale.get(self.feed, 1.0)
        if self._pick_up:
            more_spectra, series = _stacked(self._pick_up, sideband, samples)
            spectra, images = np.hstack([spectra, more_spectra]), np.vstack([images, series])
        return _product(spectra, images)

    def temperature_k(self, sideband: int, samples: slice) -> np.ndarray:
        """Return the total noiseless temperature (channel, sample) of receiver, atmosphere, sky and vane."""
        tsys_k = self.receiver.tsys_k[sideband, :, None].astype(np.float32)
        if self.feed == telescope.BLIND_FEED:
            return tsys_k + np.full(self.mjd[samples].size, self.load_k, np.float32)
        air, kelvin = self.atmosphere_k(sideband, samples), self.sky_k(sideband, samples)
        kelvin *= 1 - air * np.float32(1 / self.load_k)
        kelvin += air
        if (cover := self.vane_cover[samples].astype(np.float32)).any():
            vane_k = (self.load_k * self.receiver.vane_response[sideband, :, None]).astype(np.float32)
            kelvin += cover * (vane_k - kelvin)
        kelvin += tsys_k
        return kelvin

    def tsys_k(self, scan: int) -> np.ndarray:
        """Return the Tsys (sideband, channel) that a faultless vane would give for this scan, counted from 1."""
        samples = self.scan_samples(scan)
        sparse = slice(samples.start, samples.stop, max((samples.stop - samples.start) // 1000, 1))
        cold_k = np.array([self.temperature_k(sideband, sparse).mean(axis=1, dtype=float) for sideband in range(4)])
        return self.load_k * cold_k / (self.receiver.tsys_k + self.load_k - cold_k)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the raw power (sideband, channel, sample) of each run of `BLOCK_SAMPLES` in turn."""
        settings = self.settings
        sigma = np.float32(settings.white_noise * radiometer_sigma(settings.channels, self.schedule.sample_rate))
        for start in range(0, self.mjd.size, BLOCK_SAMPLES):
            samples = slice(start, min(start + BLOCK_SAMPLES, self.mjd.size))
            block = np.empty((4, settings.channels, samples.stop - start), np.float32)
            generator(settings.seed, "noise", self.schedule.index, self.feed, start).standard_normal(
                dtype=np.float32, out=block
            )
            for sideband, power in enumerate(block):
                power *= sigma
                power += 1
                power *= self.temperature_k(sideband, samples)
                power *= (1 + self.gain[sideband, samples]).astype(np.float32)
                spectra, series = self.shaped_drifts
                if len(series):
                    power *= 1 + _product(spectra[:, sideband].T, series[:, samples])
                power *= self.receiver.power_per_k[sideband, :, None].astype(np.float32)
            yield block


def _stacked(terms: list[environment.Term], sideband: int, samples: slice) -> tuple[np.ndarray, np.ndarray]:
    return np.array([spectrum[sideband] for spectrum, _ in terms]).T, np.array([row[samples] for _, row in terms])


def _product(spectra: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.dot(spectra.astype(np.float32), series.astype(np.float32))
