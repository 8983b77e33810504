"""One feed of a Level-1 file: its power, its pointing, its fixed masks and its hot loads."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsep.calibration import timeline, vane
from hpcsep.calibration.bands import channel_widths_ghz
from hpcsep.calibration.tsys import VaneCalibrator
from hpcsep.calibration.vane import HotLoad
from hpcsep.errors import DataError
from hpcsep.instruments.base import stated_calibrator
from hpcsep.instruments.comap import telescope, thermometers
from hpcsep.instruments.comap.database import read_calibration
from hpcsep.instruments.comap.level1 import Level1File, reading
from hpcsep.instruments.comap.power import power_reader
from hpcsep.job import Job
from hpcsep.model.flags import ChannelFlag
from hpcsep.model.observation import Observation, ScanSpan, VaneEvent
from hpcsep.numerics.buffers import Buffers
from hpcsep.reduction.feed import FeedData, Unusable

_LONGEST_EVENT_SECONDS = 90.0  # a flag that stays set is searched this far from its start
_DATABASE_HOT_SECONDS = 5.0


def fixed_cuts(n_channels: int, aliased_share: float) -> np.ndarray:
    """Return the `ChannelFlag` bits (channel,) that are known without data, at any averaging of the channels.

    They mark the channels that are always bad, and the last `aliased_share` of the sideband.
    """
    flags = np.zeros(n_channels, np.uint16)
    flags[n_channels - round(aliased_share * n_channels) :] = ChannelFlag.ALIASED
    flags[np.array(telescope.BAD_CHANNELS) * n_channels // telescope.NATIVE_CHANNELS] = ChannelFlag.FIXED_CUT
    return flags


class ComapFeed(FeedData):
    """One feed of an open Level-1 file, calibrated by its vane events or by the job's database."""

    hot_tsys_k = telescope.HOT_TSYS_K
    saturation = telescope.SATURATION

    def __init__(self, file: Level1File, observation: Observation, feed: int, job: Job, buffers: Buffers) -> None:
        self._file, self.observation, self.number = file, observation, feed
        with reading(file.path):
            self.mjd = timeline.mend_times(file.mjd())[0]
            self.frequency_ghz = file.frequency_ghz
            self._reader = power_reader(file, feed, buffers)
        self.channel_hz = 1e9 * channel_widths_ghz(self.frequency_ghz, telescope.SIDEBAND_GHZ)
        self.channels_averaged = max(telescope.NATIVE_CHANNELS / observation.n_channels, 1)
        aliased_share = job.flagging.aliased_share * (observation.obsid < telescope.NEW_CLOCK_OBSID)
        self.channel_flags = np.tile(fixed_cuts(observation.n_channels, aliased_share), (observation.n_sidebands, 1))
        database = job.calibration.database
        if job.calibration.tsys_k and not (database or observation.calibration):
            self.calibrator = stated_calibrator(job, self.frequency_ghz.shape)
            return
        self.calibrator = VaneCalibrator(
            self._hot_loads(database),
            self.channel_hz,
            observation.sample_rate_hz,
            least_ratio=telescope.MIN_HOT_RATIO,
            expects_two=bool(database) or len(observation.vanes) > 1,
        )

    def sidebands(self, samples: slice) -> Iterator[np.ndarray]:
        """Yield the raw power of each sideband in turn, as float32 (channel, sample) that the next may reuse."""
        return self._reader.sidebands(samples)

    def recorded_angles_deg(self, samples: slice) -> dict[str, np.ndarray]:
        """Return those of `ra`, `dec`, `az` and `el` that the file has, for these samples."""
        with reading(self._file.path):
            return self._file.pointing_deg(self.number, samples)

    def notes(self, scan: ScanSpan) -> list[str]:
        """Return a note if a chunk of the scan's power could not be decoded."""
        is_damaged = any(start < scan.stop and scan.start < stop for start, stop in self._reader.damaged)
        return ["a damaged chunk of spectrometer/tod could not be decoded, and counts as a dropout"] * is_damaged

    def _hot_loads(self, database: Path | None) -> list[HotLoad]:
        if database:
            return self._loads_from(database)
        # Backwards, so that the chunk left in the reader is the one that the first scan starts in.
        loads = [self._measure(*each) for each in reversed(list(enumerate(self.observation.vanes)))]
        return [load for load in reversed(loads) if load]

    def _measure(self, number: int, event: VaneEvent) -> HotLoad | None:
        if not event.hot_k:
            return None
        rate_hz = self.observation.sample_rate_hz
        power = self._reader.whole(
            slice(event.start, min(event.stop, event.start + round(_LONGEST_EVENT_SECONDS * rate_hz)))
        )
        band = vane.total_power(power)
        if not (hot := vane.hot_samples(band, rate_hz)).size:
            return None
        return HotLoad(
            power=vane.hot_power(power, hot),
            kelvin=event.hot_k,
            kelvin_error=thermometers.UNCERTAINTY_K[event.thermometer],
            mjd=float(self.mjd[event.start + hot].mean()),
            seconds=hot.size / rate_hz,
            contrast=vane.contrast(band, hot),
            event=number,
        )

    def _loads_from(self, database: Path) -> list[HotLoad]:
        try:
            found = read_calibration(database, self.observation.obsid)
        except DataError as error:
            raise Unusable("no calibration", str(error)) from error
        row, (n_sidebands, n_channels) = self.number - 1, self.frequency_ghz.shape
        if row >= len(found.tsys_k) or found.tsys_k.shape[1] != n_sidebands or found.tsys_k.shape[2] % n_channels:
            raise Unusable("no calibration", f"{database} has the shape {found.tsys_k.shape}, which does not fit")
        events = np.flatnonzero(found.successful[row] & (found.hot_k[row] > 100) & np.isfinite(found.mjd[row])).tolist()
        if not events:
            raise Unusable("no calibration", f"{database} has no successful vane event for this feed")
        power = found.hot_power[row].reshape(n_sidebands, n_channels, -1, 2).mean(axis=2)
        with np.errstate(all="ignore"):
            contrast = 1 + found.hot_k[row] / np.median(np.nan_to_num(found.tsys_k[row]))
        kelvin, mjd = found.hot_k[row].tolist(), found.mjd[row].tolist()
        error_k = thermometers.UNCERTAINTY_K["Tvane"]
        return [
            HotLoad(power[..., e], kelvin[e], error_k, mjd[e], _DATABASE_HOT_SECONDS, contrast[e], e) for e in events
        ]
