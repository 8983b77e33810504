"""Adding a FITS sky to raw power as it is read, ahead of all flagging and fitting."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpcsep.io.sky_image import SkyImage, read_sky_image
from hpcsep.io.stamps import identity
from hpcsep.job import Job
from hpcsep.numerics.jit import kernel
from hpcsep.reduction.feed import FeedData
from hpcsep.simulation.fields import from_image

_LEVEL_SAMPLES = 128
_NEAR_ROUNDING = 1e-5  # a hundred times the precision of float32
_PIECE_VALUES = 1 << 20


@lru_cache(maxsize=1)
def _image(path: Path, _version: tuple[int, ...], beam_arcmin: float) -> SkyImage:
    image = read_sky_image(path)
    return image.smoothed(beam_arcmin) if beam_arcmin and image.sides_arcmin is not None else image


def injected_sky(job: Job, around: tuple[np.ndarray, np.ndarray] | None = None) -> SkyImage:
    """Return the job's injected sky as the beam sees it, before `injection.scale`. The last one read is cached.

    A HEALPix or very wide sky is smoothed only about the ICRS positions `around`, which it then needs.
    """
    path = job.injection.file
    assert path
    version = (*identity(path), path.stat().st_ctime_ns)
    image = _image(path, version, job.beam_arcmin * job.injection.smooth)
    return image.smoothed(job.beam_arcmin, around) if job.injection.smooth and image.sides_arcmin is None else image


def _level(power: np.ndarray) -> np.ndarray:
    """Each channel's median over a sample of its sound values; NaN if it has none."""
    some = power[:, :: max(power.shape[1] // _LEVEL_SAMPLES, 1)]
    sound = np.isfinite(some) & (some > 0)
    return np.sort(np.where(sound, some, np.nan))[np.arange(len(some)), sound.sum(axis=1) // 2].astype(float)


@kernel
def _brighten(power: np.ndarray, first: int, fraction: np.ndarray, repeats: np.ndarray) -> None:
    for row in range(len(fraction)):
        target = power[first + row]
        for t in range(target.size):
            added = float(target[t]) * fraction[row, t]
            if 0 < abs(fraction[row, t]) < _NEAR_ROUNDING:
                # Rounding to the nearest float would drop a faint sky, so it is dithered by the last digit's worth.
                added += ((0.7548777 * t + 0.5698403 * (first + row)) % 1 - 0.5) * np.spacing(target[t])
            target[t] = target[t - 1] if repeats[t] else target[t] + added


class Injector:
    """Adds the job's injected sky to one feed's scan.

    `angles_deg` holds the track, as arrays (sample,) under `ra` and `dec`. `has_added` tells whether it has met any
    emission.
    """

    def __init__(self, job: Job, feed: FeedData, angles_deg: dict[str, np.ndarray]) -> None:
        ra_deg, dec_deg, self._feed = angles_deg["ra"], angles_deg["dec"].clip(-90, 90), feed
        image = injected_sky(job, (ra_deg, dec_deg))
        neighbours = image.neighbours(ra_deg, dec_deg)
        self._sky = replace(from_image(image), neighbours=lambda *_: neighbours)
        self.notes = [f"injection.file: {note}" for note in image.notes]
        self._scale, self._track = job.injection.scale, (ra_deg, dec_deg, ra_deg)
        self.has_added = False

    def add(self, power: np.ndarray, sideband: int, tsys_k_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Multiply a sideband's `power` (channel, sample) by 1 + T / Tsys in place.

        That adds T times the calibrated gain, and lets the signal follow the gain's drifts and jumps as real sky does.
        Dropouts stay what they were: zero, NaN, or a repeat of the last spectrum. `tsys_k_of` gives each channel's Tsys
        from its level of power, and 0 where there is none.
        """
        frequency_ghz, half_ghz = self._feed.frequency_ghz[sideband], self._feed.channel_hz[sideband] / 2e9
        level = _level(power)
        if not (tsys_k := tsys_k_of(level)).any():
            return
        per_kelvin = self._scale / np.where(tsys_k > 0, tsys_k, np.inf)
        shares = self._sky.spectra(frequency_ghz - half_ghz, frequency_ghz + half_ghz)
        shares = (shares * per_kelvin[:, None]).astype(np.float32)
        watched = power[np.flatnonzero(np.isfinite(level))[:: max(len(power) // 16, 1)]]
        repeats = np.append(False, np.all(watched[:, 1:] == watched[:, :-1], axis=0))
        step = max(_PIECE_VALUES // power.shape[1], 1)
        for first in range(0, len(power), step):
            if (planes := np.flatnonzero(shares[first : first + step].any(axis=0))).size:
                kelvin = self._sky.images(*self._track, planes).astype(np.float32)
                self.has_added |= bool(kelvin.any())
                _brighten(power, first, np.dot(shares[first : first + step, planes], kelvin), repeats)
